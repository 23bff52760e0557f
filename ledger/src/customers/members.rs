use ledger_domain::organization::{Organization, OrganizationCommand, Role};
use ledger_domain::{Email, OrganizationId, Refusal, Timestamp, VaultId, VaultRef};
use ledger_projections::queries::organizations;
use serde::{Deserialize, Serialize};

use super::Customer;
use crate::access::Author;
use crate::error::Claim;
use crate::stream::Stream;
use crate::vault::{Kind, MemberValue};
use crate::write::Unit;
use crate::{Error, Ledger, Manager, Page, PageRequest, Reader, Result};

/// Whoever asks to change an organization's members: its brand, or one of them. The rules judge which may.
#[derive(Clone, Copy)]
pub struct Steward {
    author: Author,
    organization: OrganizationId,
    member: Option<VaultId>,
}

#[derive(Serialize, Deserialize)]
pub struct MemberView {
    pub id: VaultId,
    pub email: String,
    /// `None` once removed.
    pub role: Option<Role>,
    pub added_at: Timestamp,
}

impl Manager {
    pub fn steward_of(&self, organization: OrganizationId) -> Steward {
        Steward { author: self.author(), organization, member: None }
    }
}

impl Customer {
    pub fn steward_of(&self, organization: OrganizationId) -> Result<Steward, Refusal> {
        let membership = self.membership(organization).ok_or(Refusal::OrganizationNotFound)?;
        Ok(Steward { author: self.author(Some(membership)), organization, member: Some(membership.member) })
    }
}

impl Ledger {
    pub async fn members(
        &self,
        reader: &Reader,
        id: OrganizationId,
        page: PageRequest,
    ) -> Result<Page<MemberView>> {
        self.members_of(self.organization(reader.brand.id, id).await?.id, page).await
    }

    pub async fn fellow_members(
        &self,
        customer: &Customer,
        id: OrganizationId,
        page: PageRequest,
    ) -> Result<Page<MemberView>> {
        self.members_of(customer.steward_of(id)?.organization, page).await
    }

    /// Adds a member, or gives one the role.
    pub async fn admit(&self, steward: Steward, email: Email, role: Role) -> Result<MemberView> {
        let Steward { author, organization, member: by } = steward;
        let admit = async || {
            let (known, email) = (self.member_id(organization, &email).await?, email.clone());
            let decide = move |unit: &mut Unit<'_>| {
                let members = &unit.state::<Organization>(organization)?.members;
                let member = match known.and_then(|id| members.get(&id)) {
                    Some(known) => known.record,
                    None => seal_member(unit, organization, &email)?,
                };
                unit.execute::<Organization>(
                    organization,
                    OrganizationCommand::AddMember { member, role, by },
                )?;
                decided(unit, organization, member.id, email.as_str())
            };
            self.write(author, vec![Stream::empty::<Organization>(organization)], decide).await
        };
        let admitted = async {
            self.organization(author.brand, organization).await?;
            match admit().await {
                // Another request added the address at the same moment.
                Err(Error::Taken(Claim::Vault)) => admit().await,
                outcome => outcome,
            }
        };
        self.once(&author, admitted).await
    }

    /// `member` is a member's id or address. A repeat gives the same answer.
    pub async fn remove_member(&self, steward: Steward, member: &str) -> Result<MemberView> {
        let Steward { author, organization, member: by } = steward;
        let removed = async {
            self.organization(author.brand, organization).await?;
            let id = match Email::parse(member) {
                Ok(email) => self.member_id(organization, &email).await?,
                Err(_) => member.parse().ok().map(VaultId),
            };
            let value = self.vault_values(id).await?.into_values().next();
            let decide = move |unit: &mut Unit<'_>| {
                let member_id = id.unwrap_or_default();
                unit.execute::<Organization>(
                    organization,
                    OrganizationCommand::RemoveMember { member_id, by },
                )?;
                let value: MemberValue =
                    serde_json::from_str(value.as_deref().ok_or(Refusal::MemberNotFound)?)?;
                decided(unit, organization, member_id, &value.email)
            };
            self.write(author, vec![Stream::empty::<Organization>(organization)], decide).await
        };
        self.once(&author, removed).await
    }

    async fn members_of(&self, id: OrganizationId, page: PageRequest) -> Result<Page<MemberView>> {
        let found = self
            .0
            .database
            .run("members", async |db| organizations::members(db, id, page.window()).await)
            .await?;
        page.cut(found, |(member, _)| member.id.0).try_map(|(member, value)| {
            let MemberValue { email, .. } = serde_json::from_str(&value)?;
            Ok(MemberView { id: member.id, email, role: member.role, added_at: member.added_at })
        })
    }

    /// Finds former members too.
    async fn member_id(&self, organization: OrganizationId, email: &Email) -> Result<Option<VaultId>> {
        self.claimant(Kind::Member, &member_value(organization, email)?).await
    }
}

fn member_value(organization: OrganizationId, email: &Email) -> Result<String> {
    Ok(serde_json::to_string(&MemberValue { organization, email: email.as_str().to_owned() })?)
}

pub(super) fn seal_member(
    unit: &mut Unit<'_>,
    organization: OrganizationId,
    email: &Email,
) -> Result<VaultRef> {
    unit.seal(organization, Kind::Member, member_value(organization, email)?)
}

fn decided(
    unit: &mut Unit<'_>,
    organization: OrganizationId,
    id: VaultId,
    email: &str,
) -> Result<MemberView> {
    let member = unit.state::<Organization>(organization)?.members.get(&id).ok_or(Refusal::MemberNotFound)?;
    Ok(MemberView { id, email: email.to_owned(), role: member.role, added_at: member.added_at })
}
