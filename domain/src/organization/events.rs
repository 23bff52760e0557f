use serde::{Deserialize, Serialize};

use super::Role;
use crate::{Change, Erases, Sealed, VaultId};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, strum::IntoStaticStr, strum::VariantNames)]
#[serde(tag = "type")]
pub enum OrganizationEvent {
    OrganizationCreated {
        /// Its name and slug. Sealed, since many customers trade under their own name.
        label: Sealed,
        /// The member whom it is named after, where nobody chose a name.
        namesake: Option<VaultId>,
    },
    MemberAdded {
        member: Sealed,
        role: Role,
    },
    MemberRoleChanged {
        member_id: VaultId,
        role: Role,
    },
    MemberRemoved {
        member_id: VaultId,
    },
    MemberErased {
        member_id: VaultId,
    },
    OrganizationNameErased {
        label_id: VaultId,
    },
}

impl OrganizationEvent {
    pub fn member_id(&self) -> Option<VaultId> {
        match *self {
            Self::OrganizationCreated { .. } | Self::OrganizationNameErased { .. } => None,
            Self::MemberAdded { member, .. } => Some(member.id),
            Self::MemberRoleChanged { member_id, .. }
            | Self::MemberRemoved { member_id }
            | Self::MemberErased { member_id } => Some(member_id),
        }
    }
}

impl Change for OrganizationEvent {
    fn name(&self) -> &'static str {
        self.into()
    }

    fn sealed(&self) -> Vec<Sealed> {
        match *self {
            Self::OrganizationCreated { label: record, .. } | Self::MemberAdded { member: record, .. } => {
                vec![record]
            }
            _ => Vec::new(),
        }
    }

    fn erases(&self) -> Erases<'_> {
        Erases::Records(match self {
            Self::MemberErased { member_id: record } | Self::OrganizationNameErased { label_id: record } => {
                std::slice::from_ref(record)
            }
            _ => &[],
        })
    }
}
