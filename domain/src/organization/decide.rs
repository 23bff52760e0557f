//! The commands on an organization, and the rules that decide them.

use super::{Organization, OrganizationEvent, Role};
use crate::{Refusal, Timestamp, VaultId, VaultRef};

/// Counts former members too, since they stay in the state.
const MEMBERS_MAX: usize = 10_000;

/// `by` is the member who asks; `None` for the brand, which may do anything.
#[derive(Clone, Copy, Debug)]
pub enum OrganizationCommand {
    Create {
        label: VaultRef,
        namesake: Option<VaultId>,
    },
    /// Adds the member, or changes the role of one who is already there. From a member, it is an invitation.
    AddMember {
        member: VaultRef,
        role: Role,
        by: Option<VaultId>,
    },
    AcceptInvitation {
        member_id: VaultId,
    },
    RemoveMember {
        member_id: VaultId,
        by: Option<VaultId>,
    },
    /// Moves a member's role to their right address, unless that is a member's already.
    CorrectAddress {
        member_id: VaultId,
        successor: VaultRef,
        /// Their old address is still on another of the organization's keys. It is then in use, and keeps the role.
        has_other_key: bool,
    },
    EraseMember {
        member_id: VaultId,
    },
}

pub fn decide(
    organization: &Organization,
    command: OrganizationCommand,
    _: Timestamp,
) -> Result<Vec<OrganizationEvent>, Refusal> {
    match command {
        OrganizationCommand::Create { .. } if organization.created_at.is_some() => Ok(Vec::new()),
        OrganizationCommand::Create { label, namesake } => {
            Ok(vec![OrganizationEvent::OrganizationCreated { label, namesake }])
        }
        _ if organization.created_at.is_none() => Err(Refusal::OrganizationNotFound),
        OrganizationCommand::AddMember { member, role, by } => add_member(organization, member, role, by),
        OrganizationCommand::AcceptInvitation { member_id } => accept_invitation(organization, member_id),
        OrganizationCommand::RemoveMember { member_id, by } => remove_member(organization, member_id, by),
        OrganizationCommand::CorrectAddress { has_other_key: true, .. } => Ok(Vec::new()),
        OrganizationCommand::CorrectAddress { member_id, successor, .. } => {
            correct_address(organization, member_id, successor)
        }
        OrganizationCommand::EraseMember { member_id } => Ok(erase_member(organization, member_id)),
    }
}

fn add_member(
    organization: &Organization,
    member: VaultRef,
    role: Role,
    by: Option<VaultId>,
) -> Result<Vec<OrganizationEvent>, Refusal> {
    by.map_or(Ok(()), |by| organization.role_of(by)?.require_owner())?;
    let by_member = by.is_some();
    let event = match organization.members.get(&member.id) {
        Some(known) if known.is_erased => return Err(Refusal::MemberNotFound),
        Some(known) if known.role == Some(role) && by_member => return Ok(Vec::new()),
        Some(known) if known.role == Some(role) => return accept_invitation(organization, member.id),
        Some(known) if known.role.is_some() => {
            require_remaining_owner(organization, member.id, by)?;
            OrganizationEvent::MemberRoleChanged { member_id: member.id, role, by_member }
        }
        None if organization.members.size() >= MEMBERS_MAX => {
            return Err(Refusal::invalid("email")(format!(
                "an organization can have {MEMBERS_MAX} members at most"
            )));
        }
        _ => OrganizationEvent::MemberAdded { member, role, by_member },
    };
    Ok(vec![event])
}

fn accept_invitation(
    organization: &Organization,
    member_id: VaultId,
) -> Result<Vec<OrganizationEvent>, Refusal> {
    let is_accepted =
        organization.role_of(member_id)?.is_accepted(organization.members[&member_id].accepted_role);
    Ok(Vec::from_iter((!is_accepted).then_some(OrganizationEvent::InvitationAccepted { member_id })))
}

/// Only an owner or the brand may remove another member, but any member may leave.
fn remove_member(
    organization: &Organization,
    member_id: VaultId,
    by: Option<VaultId>,
) -> Result<Vec<OrganizationEvent>, Refusal> {
    if let Some(by) = by {
        let role = organization.role_of(by)?;
        if by != member_id {
            role.require_owner()?;
        }
    }
    let member = organization
        .members
        .get(&member_id)
        .filter(|member| !member.is_erased)
        .ok_or(Refusal::MemberNotFound)?;
    // A role that was not accepted can always be declined, or an inviter who left could tie someone to the organization.
    let is_declining =
        by == Some(member_id) && member.role.is_some_and(|role| !role.is_accepted(member.accepted_role));
    if !is_declining {
        require_remaining_owner(organization, member_id, by)?;
    }
    Ok(Vec::from_iter(member.role.map(|_| OrganizationEvent::MemberRemoved { member_id })))
}

fn correct_address(
    organization: &Organization,
    member_id: VaultId,
    successor: VaultRef,
) -> Result<Vec<OrganizationEvent>, Refusal> {
    let joined = organization.members.get(&member_id).filter(|member| member.role == member.accepted_role);
    let role = joined.and_then(|member| member.role).filter(|_| organization.role_of(successor.id).is_err());
    let Some(role) = role else { return Ok(Vec::new()) };
    let mut events = add_member(organization, successor, role, None)?;
    events.push(OrganizationEvent::MemberRemoved { member_id });
    events.push(OrganizationEvent::MemberAddressCorrected { member_id, successor_id: successor.id });
    Ok(events)
}

/// Refuses a member's command that would leave no owner. The brand is exempt, since it can always add one.
fn require_remaining_owner(
    organization: &Organization,
    leaving: VaultId,
    by: Option<VaultId>,
) -> Result<(), Refusal> {
    let mut owners = organization.current_members().filter(|member| member.role == Some(Role::Owner));
    let is_last = owners.next().is_some_and(|owner| owner.record.id == leaving) && owners.next().is_none();
    if is_last && by.is_some() { Err(Refusal::LastOwner) } else { Ok(()) }
}

/// Also erases the addresses that theirs corrected, and the organization's name where it may identify this person: it
/// was made from their name, or they are the only member.
fn erase_member(organization: &Organization, member_id: VaultId) -> Vec<OrganizationEvent> {
    if organization.members.get(&member_id).is_none_or(|member| member.is_erased) {
        return Vec::new();
    }
    let is_alone = !organization.has_other_members(|member| member == member_id);
    let label = organization.label.filter(|_| is_alone || organization.namesake == Some(member_id));
    let name_erased = label.map(|label_id| OrganizationEvent::OrganizationNameErased { label_id });
    let earlier = organization
        .members
        .values()
        .filter(|member| member.successor == Some(member_id) && !member.is_erased);
    let ids = earlier.map(|member| member.record.id).chain([member_id]);
    ids.map(|member_id| OrganizationEvent::MemberErased { member_id }).chain(name_erased).collect()
}
