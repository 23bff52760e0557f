//! A customer's organization: who belongs to it, and who may manage it.

mod decide;
mod events;
mod label;
mod prominence;

use rpds::RedBlackTreeMapSync;
use serde::{Deserialize, Serialize};

pub use decide::{OrganizationCommand, decide};
pub use events::OrganizationEvent;
pub use label::Label;
pub use prominence::Prominence;

use crate::event::aggregate;
use crate::{Breach, Refusal, Sealed, Timestamp, VaultId};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Organization {
    /// `None` until it is created.
    pub created_at: Option<Timestamp>,
    /// The record with its name and slug, until that is erased.
    pub label: Option<VaultId>,
    /// The member whom it is named after.
    namesake: Option<VaultId>,
    /// By the record with their address. Former members stay, so that one who returns is the same member.
    pub members: RedBlackTreeMapSync<VaultId, Member>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Member {
    pub record: Sealed,
    /// `None` for a former member.
    pub role: Option<Role>,
    pub added_at: Timestamp,
    pub is_erased: bool,
}

#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, strum::Display, strum::EnumString,
)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum Role {
    /// Also manages members, seats and billing.
    Owner,
    #[default]
    Member,
}

impl Role {
    pub fn require_owner(self) -> Result<(), Refusal> {
        match self {
            Self::Owner => Ok(()),
            Self::Member => Err(Refusal::forbidden("Only an owner of the organization can do this")),
        }
    }
}

aggregate!(Organization, "organization", OrganizationCommand, OrganizationEvent, Organization::breach_by);

impl Organization {
    /// To someone who is no member, the organization does not exist.
    pub fn role_of(&self, member: VaultId) -> Result<Role, Refusal> {
        self.members.get(&member).and_then(|member| member.role).ok_or(Refusal::OrganizationNotFound)
    }

    pub fn current_members(&self) -> impl Iterator<Item = &Member> {
        self.members.values().filter(|member| member.role.is_some())
    }

    /// Whether others than one person, whose member ids these are, still use what the organization holds.
    pub fn has_members_beside(&self, is_theirs: impl Fn(VaultId) -> bool) -> bool {
        self.current_members().any(|member| !is_theirs(member.record.id))
    }

    fn breach_by(&self, event: &OrganizationEvent, _: Timestamp) -> Option<Breach> {
        let is_out_of_turn =
            self.created_at.is_some() == matches!(event, OrganizationEvent::OrganizationCreated { .. });
        let rule = "an organization must be created once, before all else";
        is_out_of_turn.then(|| Breach { license_id: None, rule: rule.to_owned() })
    }

    fn heap_bytes(&self) -> usize {
        self.members.size() * 192
    }

    fn change_member(&mut self, id: VaultId, change: impl FnOnce(&mut Member)) {
        if let Some(member) = self.members.get_mut(&id) {
            change(member);
        }
    }
}

pub fn evolve(organization: &mut Organization, event: OrganizationEvent, at: Timestamp) {
    match event {
        OrganizationEvent::OrganizationCreated { label, namesake } => {
            *organization =
                Organization { created_at: Some(at), label: Some(label.id), namesake, ..Default::default() };
        }
        OrganizationEvent::MemberAdded { member: record, role } => {
            organization
                .members
                .insert_mut(record.id, Member { record, role: Some(role), added_at: at, is_erased: false });
        }
        OrganizationEvent::MemberRoleChanged { member_id, role } => {
            organization.change_member(member_id, |member| member.role = Some(role));
        }
        OrganizationEvent::MemberRemoved { member_id } => {
            organization.change_member(member_id, |member| member.role = None)
        }
        OrganizationEvent::MemberErased { member_id } => {
            organization.change_member(member_id, |member| (member.role, member.is_erased) = (None, true));
        }
        OrganizationEvent::OrganizationNameErased { .. } => organization.label = None,
    }
}
