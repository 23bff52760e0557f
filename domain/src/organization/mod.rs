//! A customer's organization: who belongs to it, and who may manage it.

mod decide;
mod events;
mod label;
mod license_priority;
mod membership;

use rpds::RedBlackTreeMapSync;
use serde::{Deserialize, Serialize};

pub use decide::{OrganizationCommand, decide};
pub use events::{OrganizationEvent, OrganizationEventType};
pub use label::Label;
pub use license_priority::LicensePriority;
pub use membership::{Membership, Memberships, OrganizationSummary, check_first_members};

use crate::event::aggregate;
use crate::{Refusal, Timestamp, VaultId, VaultRef, Violation};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Organization {
    /// `None` until it is created.
    pub created_at: Option<Timestamp>,
    /// The record with its name and slug, until that is erased.
    pub label: Option<VaultId>,
    /// The member whom it is named after.
    namesake: Option<VaultId>,
    /// Keyed by the vault record with the member's email. Former members stay, so that one who returns keeps their
    /// id.
    pub members: RedBlackTreeMapSync<VaultId, Member>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Member {
    pub record: VaultRef,
    /// `None` for a former member.
    pub role: Option<Role>,
    /// The last role that they took on themselves, or that the brand gave them. `None` while they are only invited.
    pub accepted_role: Option<Role>,
    pub added_at: Timestamp,
    pub is_erased: bool,
    /// The member that this person became when their address was corrected.
    pub successor: Option<VaultId>,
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
    /// Whether someone who has accepted `accepted` need not be asked again for this role.
    pub fn is_accepted(self, accepted: Option<Self>) -> bool {
        accepted == Some(Self::Owner) || accepted == Some(self)
    }

    pub fn require_owner(self) -> Result<(), Refusal> {
        match self {
            Self::Owner => Ok(()),
            Self::Member => Err(Refusal::forbidden("Only an owner of the organization can do this")),
        }
    }
}

aggregate!(Organization, "organization", OrganizationCommand, OrganizationEvent);

impl Organization {
    /// Refuses a non-member with "not found", so that they do not learn that the organization exists.
    pub fn role_of(&self, member: VaultId) -> Result<Role, Refusal> {
        self.members.get(&member).and_then(|member| member.role).ok_or(Refusal::OrganizationNotFound)
    }

    pub fn current_members(&self) -> impl Iterator<Item = &Member> {
        self.members.values().filter(|member| member.role.is_some())
    }

    /// Leaves out those who are only invited.
    pub fn oldest_owner(&self) -> Option<VaultId> {
        let has_joined_as_owner =
            |member: &&Member| member.role == Some(Role::Owner) && member.accepted_role.is_some();
        self.members.values().find(has_joined_as_owner).map(|owner| owner.record.id)
    }

    /// Whether any current member remains when those that `is_excluded` picks are left out.
    pub fn has_other_members(&self, is_excluded: impl Fn(VaultId) -> bool) -> bool {
        self.current_members().any(|member| !is_excluded(member.record.id))
    }

    #[deny(clippy::wildcard_enum_match_arm, clippy::match_wildcard_for_single_variants)]
    fn find_violation(&self, event: &OrganizationEvent, _: Timestamp) -> Option<Violation> {
        let is_out_of_order = match event {
            OrganizationEvent::OrganizationCreated { .. } => self.created_at.is_some(),
            // These need only that the organization exists.
            OrganizationEvent::MemberAdded { .. }
            | OrganizationEvent::MemberRoleChanged { .. }
            | OrganizationEvent::InvitationAccepted { .. }
            | OrganizationEvent::MemberRemoved { .. }
            | OrganizationEvent::MemberAddressCorrected { .. }
            | OrganizationEvent::MemberErased { .. }
            | OrganizationEvent::OrganizationNameErased { .. } => self.created_at.is_none(),
        };
        let rule = "an organization must be created once, before all else";
        is_out_of_order.then(|| Violation { license_id: None, rule: rule.to_owned() })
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

#[deny(clippy::wildcard_enum_match_arm, clippy::match_wildcard_for_single_variants)]
pub fn evolve(organization: &mut Organization, event: OrganizationEvent, at: Timestamp) {
    match event {
        OrganizationEvent::OrganizationCreated { label, namesake } => {
            *organization =
                Organization { created_at: Some(at), label: Some(label.id), namesake, ..Default::default() };
        }
        OrganizationEvent::MemberAdded { member: record, role, by_member } => {
            let (role, accepted_role) = (Some(role), (!by_member).then_some(role));
            let member =
                Member { record, role, accepted_role, added_at: at, is_erased: false, successor: None };
            organization.members.insert_mut(record.id, member);
        }
        OrganizationEvent::MemberRoleChanged { member_id, role, by_member } => {
            organization.change_member(member_id, |member| {
                member.role = Some(role);
                if !by_member {
                    member.accepted_role = Some(role);
                }
            });
        }
        OrganizationEvent::InvitationAccepted { member_id } => {
            organization.change_member(member_id, |member| member.accepted_role = member.role);
        }
        OrganizationEvent::MemberRemoved { member_id } => {
            organization.change_member(member_id, |member| (member.role, member.accepted_role) = (None, None))
        }
        OrganizationEvent::MemberAddressCorrected { member_id, successor_id } => {
            let earlier = organization.members.values().filter(|member| member.successor == Some(member_id));
            for id in Vec::from_iter(earlier.map(|member| member.record.id).chain([member_id])) {
                organization.change_member(id, |member| member.successor = Some(successor_id));
            }
            if organization.namesake == Some(member_id) {
                organization.namesake = Some(successor_id);
            }
        }
        OrganizationEvent::MemberErased { member_id } => {
            organization.change_member(member_id, |member| {
                (member.role, member.accepted_role, member.is_erased) = (None, None, true);
            });
        }
        OrganizationEvent::OrganizationNameErased { .. } => organization.label = None,
    }
}
