//! An organization's members.

use ledger_domain::organization::{Organization, OrganizationCommand, Role};
use ledger_domain::vault::{Kind, MemberValue};
use ledger_domain::{Email, OrganizationId, Refusal, Timestamp, VaultId, VaultRef};
use ledger_projections::queries::organizations;
use ledger_store::{Command, Constraint, Error, Result, StreamId, UnitOfWork, Vault, WriteContext};
use serde::{Deserialize, Serialize};

use super::customer::Customer;
use super::organizations::Organizations;
use crate::identity::{Agent, Reader};
use crate::{Page, Pagination};

/// A caller who asks to change an organization's members: its brand, or a member. The domain decides what each may
/// do.
#[derive(Clone, Copy)]
pub struct MemberAdmin {
    context: WriteContext,
    organization: OrganizationId,
    member: Option<VaultId>,
}

#[derive(Serialize, Deserialize)]
pub struct MemberView {
    pub id: VaultId,
    pub email: String,
    /// `None` once removed.
    pub role: Option<Role>,
    /// Another member gave them their role, and they have not accepted it.
    #[serde(default)]
    pub is_invited: bool,
    pub added_at: Timestamp,
}

impl MemberView {
    fn of(
        id: VaultId,
        email: String,
        role: Option<Role>,
        accepted_role: Option<Role>,
        added_at: Timestamp,
    ) -> Self {
        Self {
            id,
            email,
            role,
            is_invited: role.is_some_and(|role| !role.is_accepted(accepted_role)),
            added_at,
        }
    }
}

impl Agent {
    pub fn member_admin_of(&self, organization: OrganizationId) -> MemberAdmin {
        MemberAdmin { context: self.write_context(), organization, member: None }
    }
}

impl Customer {
    pub fn member_admin_of(&self, organization: OrganizationId) -> Result<MemberAdmin, Refusal> {
        let membership = self.membership(organization).ok_or(Refusal::OrganizationNotFound)?;
        Ok(MemberAdmin {
            context: self.write_context(Some(membership)),
            organization,
            member: Some(membership.member),
        })
    }
}

impl Organizations {
    pub async fn members(
        &self,
        reader: &Reader,
        id: OrganizationId,
        page: Pagination,
    ) -> Result<Page<MemberView>> {
        self.members_of(self.get(reader.brand.id, id).await?.id, page).await
    }

    pub async fn fellow_members(
        &self,
        customer: &Customer,
        id: OrganizationId,
        page: Pagination,
    ) -> Result<Page<MemberView>> {
        self.members_of(customer.member_admin_of(id)?.organization, page).await
    }

    /// Adds a member, or changes the role of an existing one. From a member, that is an invitation.
    pub async fn add_member(&self, admin: MemberAdmin, email: Email, role: Role) -> Result<MemberView> {
        let add = async || {
            let known = member_id(&self.vault, admin.organization, &email).await?;
            self.writer.write(admin.context, AddMember { admin, email: email.clone(), role, known }).await
        };
        let added = async {
            self.get(admin.context.brand, admin.organization).await?;
            match add().await {
                // Another request added the address at the same moment.
                Err(Error::Taken(Constraint::Vault)) => add().await,
                outcome => outcome,
            }
        };
        self.writer.idempotent(&admin.context, added).await
    }

    /// Accepts the role that another member gave the customer. A repeat gives the same answer.
    pub async fn accept_invitation(&self, customer: &Customer, id: OrganizationId) -> Result<MemberView> {
        let membership = customer.membership(id).ok_or(Refusal::OrganizationNotFound)?;
        let accept = AcceptInvitation {
            organization: id,
            member_id: membership.member,
            email: customer.email.clone(),
        };
        self.writer.write_idempotent(customer.write_context(Some(membership)), accept).await
    }

    /// `member` is a member's id or address. A repeat gives the same answer.
    pub async fn remove_member(&self, admin: MemberAdmin, member: &str) -> Result<MemberView> {
        let MemberAdmin { context, organization, .. } = admin;
        let removed = async {
            self.get(context.brand, organization).await?;
            let id = match Email::parse(member) {
                Ok(email) => member_id(&self.vault, organization, &email).await?,
                Err(_) => member.parse().ok().map(VaultId),
            };
            let value = self.vault.value(id).await?;
            self.writer.write(context, RemoveMember { admin, member_id: id.unwrap_or_default(), value }).await
        };
        self.writer.idempotent(&context, removed).await
    }

    async fn members_of(&self, id: OrganizationId, page: Pagination) -> Result<Page<MemberView>> {
        let found = self
            .database
            .run("members", async |db| organizations::members(db, id, page.rows_to_fetch()).await)
            .await?;
        page.select(found, |(member, _)| member.id.0).try_map(|(member, value)| {
            let MemberValue { email, .. } = serde_json::from_str(&value)?;
            Ok(MemberView::of(member.id, email, member.role, member.accepted_role, member.added_at))
        })
    }
}

/// The id of the member, or former member, who has this address.
pub(crate) async fn member_id(
    vault: &Vault,
    organization: OrganizationId,
    email: &Email,
) -> Result<Option<VaultId>> {
    vault.claimant(Kind::Member, &member_value(organization, email)?).await
}

/// The address of [`Organization::oldest_owner`].
pub(crate) async fn oldest_owner(vault: &Vault, organization: &Organization) -> Result<Option<Email>> {
    let value = vault.value(organization.oldest_owner()).await?;
    let member = value.as_deref().map(serde_json::from_str::<MemberValue>).transpose()?;
    member.map(|member| Email::parse(&member.email).map_err(Error::Internal)).transpose()
}

struct AddMember {
    admin: MemberAdmin,
    email: Email,
    role: Role,
    /// The id that the address has, or once had, in the organization.
    known: Option<VaultId>,
}

impl Command for AddMember {
    type Outcome = MemberView;

    fn streams(&self) -> Vec<StreamId> {
        vec![StreamId::of::<Organization>(self.admin.organization)]
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<MemberView> {
        let MemberAdmin { organization, member: by, .. } = self.admin;
        let member = member_record(work, organization, &self.email, self.known)?;
        work.execute::<Organization>(
            organization,
            OrganizationCommand::AddMember { member, role: self.role, by },
        )?;
        view_after_command(work, organization, member.id, self.email.as_str())
    }
}

struct AcceptInvitation {
    organization: OrganizationId,
    member_id: VaultId,
    email: Email,
}

impl Command for AcceptInvitation {
    type Outcome = MemberView;

    fn streams(&self) -> Vec<StreamId> {
        vec![StreamId::of::<Organization>(self.organization)]
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<MemberView> {
        let Self { organization, member_id, .. } = *self;
        work.execute::<Organization>(organization, OrganizationCommand::AcceptInvitation { member_id })?;
        view_after_command(work, organization, member_id, self.email.as_str())
    }
}

struct RemoveMember {
    admin: MemberAdmin,
    member_id: VaultId,
    /// The value of the member's vault record, from which the outcome takes the address.
    value: Option<String>,
}

impl Command for RemoveMember {
    type Outcome = MemberView;

    fn streams(&self) -> Vec<StreamId> {
        vec![StreamId::of::<Organization>(self.admin.organization)]
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<MemberView> {
        let (MemberAdmin { organization, member: by, .. }, member_id) = (self.admin, self.member_id);
        work.execute::<Organization>(organization, OrganizationCommand::RemoveMember { member_id, by })?;
        let value: MemberValue = serde_json::from_str(self.value.as_deref().ok_or(Refusal::MemberNotFound)?)?;
        view_after_command(work, organization, member_id, &value.email)
    }
}

fn member_value(organization: OrganizationId, email: &Email) -> Result<String> {
    Ok(serde_json::to_string(&MemberValue { organization, email: email.as_str().to_owned() })?)
}

/// The record of the member or former member who is `known` to have this address, or else a new one.
pub(crate) fn member_record(
    work: &mut UnitOfWork,
    organization: OrganizationId,
    email: &Email,
    known: Option<VaultId>,
) -> Result<VaultRef> {
    let members = &work.state::<Organization>(organization)?.members;
    match known.and_then(|id| members.get(&id)) {
        Some(known) => Ok(known.record),
        None => put_member_in_vault(work, organization, email),
    }
}

pub(super) fn put_member_in_vault(
    work: &mut UnitOfWork,
    organization: OrganizationId,
    email: &Email,
) -> Result<VaultRef> {
    work.put_in_vault(organization, Kind::Member, member_value(organization, email)?)
}

fn view_after_command(
    work: &mut UnitOfWork,
    organization: OrganizationId,
    id: VaultId,
    email: &str,
) -> Result<MemberView> {
    let member = work.state::<Organization>(organization)?.members.get(&id).ok_or(Refusal::MemberNotFound)?;
    Ok(MemberView::of(id, email.to_owned(), member.role, member.accepted_role, member.added_at))
}
