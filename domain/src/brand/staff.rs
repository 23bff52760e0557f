//! The people who work for a brand.

use serde::{Deserialize, Serialize};

use super::{Brand, BrandEvent, Permission, Scope};
use crate::{Refusal, Timestamp, VaultId, VaultRef};

/// Counts former staff too, since they stay in the state.
const STAFF_MAX: usize = 10_000;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct StaffMember {
    /// Their address. The record's id is theirs, also if they leave and return.
    pub record: VaultRef,
    /// `None` once they are removed.
    pub role: Option<StaffRole>,
    /// When they last joined.
    pub added_at: Timestamp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, strum::Display, strum::EnumString)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum StaffRole {
    Admin,
    Support,
    Auditor,
}

impl StaffRole {
    pub fn scope(self) -> Scope {
        match self {
            Self::Admin => Scope::Brand,
            Self::Support => Scope::Support,
            Self::Auditor => Scope::Auditor,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub enum StaffCommand {
    Add {
        record: VaultRef,
        role: StaffRole,
    },
    ChangeRole {
        staff_id: VaultId,
        role: StaffRole,
    },
    Remove {
        staff_id: VaultId,
    },
    /// Deletes the address of someone who has left. Current staff keep theirs, since they sign in with it.
    EraseIfRemoved {
        staff_id: VaultId,
    },
}

pub(super) fn decide(brand: &Brand, command: StaffCommand) -> Result<Option<BrandEvent>, Refusal> {
    Ok(match command {
        StaffCommand::Add { record, role } => match brand.staff.get(&record.id) {
            Some(StaffMember { role: Some(_), .. }) => return Err(Refusal::StaffAlreadyExists),
            None if brand.staff.size() >= STAFF_MAX => {
                let problem =
                    format!("would be one more than the {STAFF_MAX} people that a brand may have had");
                return Err(Refusal::invalid("email")(problem));
            }
            _ => Some(BrandEvent::StaffAdded { staff: record, role }),
        },
        StaffCommand::ChangeRole { staff_id, role } => {
            (brand.role_of(staff_id)? != role).then_some(BrandEvent::StaffRoleChanged { staff_id, role })
        }
        StaffCommand::Remove { staff_id } => {
            brand.staff_member(staff_id)?.role.map(|_| BrandEvent::StaffRemoved { staff_id })
        }
        StaffCommand::EraseIfRemoved { staff_id } => {
            let is_removed = brand.staff.get(&staff_id).is_some_and(|member| member.role.is_none());
            is_removed.then_some(BrandEvent::StaffErased { staff_id })
        }
    })
}

impl Brand {
    /// Finds former staff too.
    pub fn staff_member(&self, id: VaultId) -> Result<&StaffMember, Refusal> {
        self.staff.get(&id).ok_or(Refusal::StaffNotFound)
    }

    pub fn role_of(&self, staff_id: VaultId) -> Result<StaffRole, Refusal> {
        self.staff_member(staff_id)?.role.ok_or(Refusal::StaffNotFound)
    }

    /// How many usable API keys, and how many people, may manage the brand.
    pub fn count_managers(&self, now: Timestamp) -> (usize, usize) {
        let keys = self.api_keys.values().filter(|key| key.require_usable(now).is_ok()).map(|key| key.scope);
        let people = self.staff.values().filter_map(|member| member.role).map(StaffRole::scope);
        let may_manage = |scope: &Scope| scope.may(Permission::Manage);
        (keys.filter(may_manage).count(), people.filter(may_manage).count())
    }
}
