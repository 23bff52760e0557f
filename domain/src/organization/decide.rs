use super::{Organization, OrganizationEvent, Role};
use crate::{Refusal, Sealed, Timestamp, VaultId};

/// Former members included, since they stay in the state.
const MEMBERS_MAX: usize = 10_000;

/// `by` is the member who asks; `None` for the brand, which may do anything.
#[derive(Clone, Copy, Debug)]
pub enum OrganizationCommand {
    Create {
        label: Sealed,
        namesake: Option<VaultId>,
    },
    /// Adds the member, or gives one the role.
    Admit {
        member: Sealed,
        role: Role,
        by: Option<VaultId>,
    },
    Remove {
        member_id: VaultId,
        by: Option<VaultId>,
    },
    Erase {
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
        OrganizationCommand::Admit { member, role, by } => admit(organization, member, role, by),
        OrganizationCommand::Remove { member_id, by } => remove(organization, member_id, by),
        OrganizationCommand::Erase { member_id } => Ok(erase(organization, member_id)),
    }
}

fn admit(
    organization: &Organization,
    member: Sealed,
    role: Role,
    by: Option<VaultId>,
) -> Result<Vec<OrganizationEvent>, Refusal> {
    by.map_or(Ok(()), |by| organization.role_of(by)?.require_owner())?;
    let event = match organization.members.get(&member.id) {
        Some(known) if known.is_erased => return Err(Refusal::MemberNotFound),
        Some(known) if known.role == Some(role) => return Ok(Vec::new()),
        Some(known) if known.role.is_some() => {
            require_an_owner_without(organization, member.id, by)?;
            OrganizationEvent::MemberRoleChanged { member_id: member.id, role }
        }
        None if organization.members.size() >= MEMBERS_MAX => {
            return Err(Refusal::invalid("email")(format!(
                "an organization can have {MEMBERS_MAX} members at most"
            )));
        }
        _ => OrganizationEvent::MemberAdded { member, role },
    };
    Ok(vec![event])
}

/// Any member may leave.
fn remove(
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
    require_an_owner_without(organization, member_id, by)?;
    Ok(Vec::from_iter(member.role.map(|_| OrganizationEvent::MemberRemoved { member_id })))
}

/// Members must not lock themselves out. The brand can always add an owner, so it is not held to this.
fn require_an_owner_without(
    organization: &Organization,
    leaving: VaultId,
    by: Option<VaultId>,
) -> Result<(), Refusal> {
    let mut owners = organization.current_members().filter(|member| member.role == Some(Role::Owner));
    let is_last = owners.next().is_some_and(|owner| owner.record.id == leaving) && owners.next().is_none();
    if is_last && by.is_some() { Err(Refusal::LastOwner) } else { Ok(()) }
}

/// The name goes too where it may be this person's: it was made from theirs, or nobody else is left.
fn erase(organization: &Organization, member_id: VaultId) -> Vec<OrganizationEvent> {
    if organization.members.get(&member_id).is_none_or(|member| member.is_erased) {
        return Vec::new();
    }
    let is_alone = !organization.has_members_beside(|member| member == member_id);
    let label = organization.label.filter(|_| is_alone || organization.namesake == Some(member_id));
    let name_erased = label.map(|label_id| OrganizationEvent::OrganizationNameErased { label_id });
    [OrganizationEvent::MemberErased { member_id }].into_iter().chain(name_erased).collect()
}
