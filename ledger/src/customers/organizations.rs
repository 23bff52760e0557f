use std::collections::HashSet;

use ledger_domain::organization::{Label, Organization, OrganizationCommand, Role};
use ledger_domain::{BrandId, Email, OrganizationId, Refusal, Timestamp};
use ledger_projections::queries::organizations::{self, LabelledOrganization};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::Customer;
use super::members::seal_member;
use crate::access::Author;
use crate::error::Claim;
use crate::vault::{Kind, LabelValue};
use crate::write::Unit;
use crate::{Error, Ledger, Manager, Page, PageRequest, Reader, Result};

const FIRST_MEMBERS_MAX: usize = 1_000;

#[derive(Clone)]
pub struct NewOrganization {
    pub name: String,
    /// Made from the name by default.
    pub slug: Option<String>,
    pub members: Vec<(Email, Role)>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct OrganizationView {
    pub id: OrganizationId,
    pub label: Label,
    pub created_at: Timestamp,
}

impl OrganizationView {
    pub(super) fn of(found: LabelledOrganization) -> Result<Self> {
        let value = found.label.as_deref().map(serde_json::from_str::<LabelValue>).transpose()?;
        let label = value.map_or_else(Label::erased, |value| value.label);
        Ok(Self { id: found.organization.id, label, created_at: found.organization.created_at })
    }
}

impl Ledger {
    pub async fn create_organization(
        &self,
        manager: &Manager,
        new: NewOrganization,
    ) -> Result<OrganizationView> {
        self.found_organization(manager.author(), new).await
    }

    /// The customer becomes its owner.
    pub async fn register_organization(&self, customer: &Customer, name: String) -> Result<OrganizationView> {
        let new = NewOrganization { name, slug: None, members: vec![(customer.email.clone(), Role::Owner)] };
        self.found_organization(customer.author(None), new).await
    }

    pub async fn organizations(&self, reader: &Reader, page: PageRequest) -> Result<Page<OrganizationView>> {
        let read = async |db: &mut _| organizations::of_brand(db, reader.brand.id, page.window()).await;
        let found = self.0.database.run("organizations", read).await?;
        page.cut(found, |found| found.organization.id.0).try_map(OrganizationView::of)
    }

    pub async fn organization(&self, brand: BrandId, id: OrganizationId) -> Result<OrganizationView> {
        let found =
            self.0.database.run("organization", async |db| organizations::one(db, brand, id).await).await?;
        OrganizationView::of(found.ok_or(Refusal::OrganizationNotFound)?)
    }

    async fn found_organization(&self, author: Author, new: NewOrganization) -> Result<OrganizationView> {
        let label = Label::new(&new.name, new.slug.as_deref())?;
        check_first_members(&new.members).map_err(Refusal::invalid("members"))?;
        let create = async |label: Label| {
            let members = new.members.clone();
            self.write(author, Vec::new(), move |unit| create_organization(unit, &label, &members, false))
                .await
        };
        let created = async {
            // Asking first keeps a slug that is plainly taken from disturbing the batch.
            let is_taken =
                self.claimant(Kind::Organization, &label_value(author.brand, &label)?).await?.is_some();
            match if is_taken { None } else { Some(create(label.clone()).await) } {
                Some(Err(Error::Taken(Claim::Vault))) | None => {}
                Some(outcome) => return outcome,
            }
            if new.slug.is_some() {
                // Through the write path, where the winner of a race on one Idempotency-Key is found.
                return self
                    .write(author, Vec::new(), |_| Err(Refusal::OrganizationAlreadyExists.into()))
                    .await;
            }
            create(label.with_random_suffix(rand::random())).await
        };
        self.once(&author, created).await
    }
}

fn check_first_members(members: &[(Email, Role)]) -> Result<(), String> {
    let mut seen = HashSet::new();
    if members.len() > FIRST_MEMBERS_MAX {
        Err(format!("must have at most {FIRST_MEMBERS_MAX} items; add the rest one by one"))
    } else if let Some(index) = members.iter().position(|(email, _)| !seen.insert(email.folded())) {
        Err(format!("item {index} repeats an earlier address"))
    } else {
        Ok(())
    }
}

fn label_value(brand: BrandId, label: &Label) -> Result<String> {
    Ok(serde_json::to_string(&LabelValue { brand, label: label.clone() })?)
}

/// `is_namesake` says that the name is the first member's own.
pub(crate) fn create_organization(
    unit: &mut Unit<'_>,
    label: &Label,
    members: &[(Email, Role)],
    is_namesake: bool,
) -> Result<OrganizationView> {
    let id = OrganizationId(Uuid::now_v7());
    let sealed = unit.seal(id, Kind::Organization, label_value(unit.brand_id(), label)?)?;
    let members = members
        .iter()
        .map(|(email, role)| Ok((seal_member(unit, id, email)?, *role)))
        .collect::<Result<Vec<_>>>()?;
    let namesake = members.first().filter(|_| is_namesake).map(|(member, _)| member.id);
    unit.execute::<Organization>(id, OrganizationCommand::Create { label: sealed, namesake })?;
    for (member, role) in members {
        unit.execute::<Organization>(id, OrganizationCommand::AddMember { member, role, by: None })?;
    }
    Ok(OrganizationView { id, label: label.clone(), created_at: unit.instant::<Organization>(id) })
}
