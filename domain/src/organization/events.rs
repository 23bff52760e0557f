//! The events of an organization's stream, and the vault records that each stores or erases.

use serde::{Deserialize, Serialize};

use super::Role;
use crate::{Actor, Erases, Event, KeyId, StoredEvent, VaultId, VaultRef};

#[derive(
    Clone,
    Debug,
    PartialEq,
    Serialize,
    Deserialize,
    strum::IntoStaticStr,
    strum::VariantNames,
    strum::EnumDiscriminants,
)]
#[strum_discriminants(name(OrganizationEventType), derive(strum::IntoStaticStr, strum::VariantArray))]
#[serde(tag = "type")]
pub enum OrganizationEvent {
    OrganizationCreated {
        /// The name and slug. They are in the vault, since many customers trade under their own name.
        label: VaultRef,
        /// The member whom the organization is named after, if nobody chose a name.
        namesake: Option<VaultId>,
    },
    MemberAdded {
        member: VaultRef,
        role: Role,
        /// Another member added them, so this is an invitation. An event with this field has version 2.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        by_member: bool,
    },
    MemberRoleChanged {
        member_id: VaultId,
        role: Role,
        /// As in `MemberAdded`.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        by_member: bool,
    },
    /// The member, or the brand for them, accepted the role that another member gave them.
    InvitationAccepted {
        member_id: VaultId,
    },
    MemberRemoved {
        member_id: VaultId,
    },
    /// The member who was removed at this same instant is the person who was added, under a corrected address.
    MemberAddressCorrected {
        member_id: VaultId,
        successor_id: VaultId,
    },
    MemberErased {
        member_id: VaultId,
    },
    OrganizationNameErased {
        label_id: VaultId,
    },
}

#[deny(clippy::wildcard_enum_match_arm, clippy::match_wildcard_for_single_variants)]
impl Event for OrganizationEvent {
    fn name(&self) -> &'static str {
        self.into()
    }

    fn version(&self) -> &'static str {
        let is_by_member = matches!(
            self,
            Self::MemberAdded { by_member: true, .. } | Self::MemberRoleChanged { by_member: true, .. }
        );
        if is_by_member { "2" } else { "1" }
    }

    /// In version 1, only the actor says that a member gave the role.
    fn upcast(mut self, stored: StoredEvent<'_>) -> serde_json::Result<Self> {
        if let Self::MemberAdded { by_member, .. } | Self::MemberRoleChanged { by_member, .. } = &mut self {
            *by_member = matches!(Actor::parse(&stored.actor()?, KeyId::default()), Some(Actor::Member(_)));
        }
        Ok(self)
    }

    fn vault_refs(&self) -> Vec<VaultRef> {
        match *self {
            Self::OrganizationCreated { label: record, .. } | Self::MemberAdded { member: record, .. } => {
                vec![record]
            }
            // These name records that an earlier event stored.
            Self::MemberRoleChanged { .. }
            | Self::InvitationAccepted { .. }
            | Self::MemberAddressCorrected { .. }
            | Self::MemberRemoved { .. }
            | Self::MemberErased { .. }
            | Self::OrganizationNameErased { .. } => Vec::new(),
        }
    }

    fn erases(&self) -> Erases<'_> {
        match self {
            Self::MemberErased { member_id: record } | Self::OrganizationNameErased { label_id: record } => {
                Erases::Records(std::slice::from_ref(record))
            }
            // A removed member keeps their record, so that they are the same member if they return.
            Self::OrganizationCreated { .. }
            | Self::MemberAdded { .. }
            | Self::MemberRoleChanged { .. }
            | Self::InvitationAccepted { .. }
            | Self::MemberAddressCorrected { .. }
            | Self::MemberRemoved { .. } => Erases::NOTHING,
        }
    }

    fn is_imported_activation(&self) -> bool {
        false // Only a license key's stream has activations.
    }
}
