//! Creating and finding customers' organizations.

use ledger_domain::organization::{
    Label, Membership, Memberships, Organization, OrganizationCommand, OrganizationSummary, Role,
    check_first_members,
};
use ledger_domain::purchase::label_of;
use ledger_domain::vault::{BuyerValue, Kind, LabelValue, email_lookup};
use ledger_domain::{BrandId, Email, OrganizationId, Refusal};
use ledger_projections::queries::organizations;
use ledger_projections::queries::organizations::LabelledOrganization;
use ledger_store::{
    Command, Constraint, Database, Error, RequestContext, Result, Store, StreamId, UnitOfWork, Vault,
    WriteContext, Writer,
};
use uuid::Uuid;

use super::customer::Customer;
use super::members::put_member_in_vault;
use crate::catalog::Brands;
use crate::identity::{Agent, Reader};
use crate::{Page, Pagination};

/// How many memberships of an address are loaded. It is far more than anyone needs, and bounds the cost when
/// strangers invite the address to their organizations.
const MEMBERSHIPS_MAX: u32 = 1_000;

#[derive(Clone)]
pub struct NewOrganization {
    pub name: String,
    /// Made from the name by default.
    pub slug: Option<String>,
    pub members: Vec<(Email, Role)>,
}

/// Creates organizations, and manages their members.
#[derive(Clone)]
pub struct Organizations {
    pub(super) writer: Writer,
    pub(super) database: Database,
    pub(super) vault: Vault,
    pub(super) brands: Brands,
}

impl Organizations {
    pub(crate) fn new(store: &Store, brands: &Brands) -> Self {
        Self {
            writer: store.writer.clone(),
            database: store.database.clone(),
            vault: store.vault.clone(),
            brands: brands.clone(),
        }
    }

    pub async fn create(&self, agent: &Agent, new: NewOrganization) -> Result<OrganizationSummary> {
        self.create_as(agent.write_context(), new).await
    }

    /// Creates an organization that the customer owns.
    pub async fn register(&self, customer: &Customer, name: String) -> Result<OrganizationSummary> {
        let new = NewOrganization { name, slug: None, members: vec![(customer.email.clone(), Role::Owner)] };
        self.create_as(customer.write_context(None), new).await
    }

    /// Founds an organization for a buyer who is in none. It bears their address, and is erased with them.
    pub async fn found_for(&self, customer: Customer) -> Result<Customer> {
        let label = label_of(&BuyerValue { email: customer.email.clone(), name: None })?
            .with_random_suffix(rand::random());
        let create = CreateOrganization {
            label,
            members: vec![(customer.email.clone(), Role::Owner)],
            is_namesake: true,
        };
        self.writer.write(customer.write_context(None).without_idempotency(), create).await?;
        Ok(Customer {
            memberships: memberships_of(&self.database, customer.brand.id, &customer.email).await?,
            ..customer
        })
    }

    pub async fn list(&self, reader: &Reader, page: Pagination) -> Result<Page<OrganizationSummary>> {
        let read =
            async |db: &mut _| organizations::of_brand(db, reader.brand.id, page.rows_to_fetch()).await;
        let found = self.database.run("organizations", read).await?;
        page.select(found, |found| found.organization.id.0).try_map(summary_of)
    }

    pub async fn get(&self, brand: BrandId, id: OrganizationId) -> Result<OrganizationSummary> {
        find_organization(&self.database, brand, id).await
    }

    /// Loads a signed-in customer. Memberships are never cached, so a removed member is refused at once.
    pub async fn customer(&self, brand: BrandId, email: Email, request: RequestContext) -> Result<Customer> {
        let memberships = memberships_of(&self.database, brand, &email).await?;
        Ok(Customer {
            brand: self.brands.get(brand).await?,
            email,
            memberships,
            includes_own_keys: false,
            request,
        })
    }

    async fn create_as(&self, context: WriteContext, new: NewOrganization) -> Result<OrganizationSummary> {
        let label = Label::new(&new.name, new.slug.as_deref())?;
        check_first_members(&new.members).map_err(Refusal::invalid("members"))?;
        let create = async |label: Label| {
            self.writer
                .write(
                    context,
                    CreateOrganization { label, members: new.members.clone(), is_namesake: false },
                )
                .await
        };
        let created = async {
            // Check the slug first: a taken slug would fail the whole group commit, which then has to be split.
            let is_taken = self
                .vault
                .claimant(Kind::Organization, &label_value(context.brand, &label)?)
                .await?
                .is_some();
            match if is_taken { None } else { Some(create(label.clone()).await) } {
                Some(Err(Error::Taken(Constraint::Vault))) | None => {}
                Some(outcome) => return outcome,
            }
            if new.slug.is_some() {
                // Refuse through the write path: if a concurrent request with the same Idempotency-Key took the
                // slug, its outcome is returned instead.
                return self
                    .writer
                    .store_outcome(context, Err(Refusal::OrganizationAlreadyExists.into()))
                    .await;
            }
            create(label.with_random_suffix(rand::random())).await
        };
        self.writer.idempotent(&context, created).await
    }
}

fn label_value(brand: BrandId, label: &Label) -> Result<String> {
    Ok(serde_json::to_string(&LabelValue { brand, label: label.clone() })?)
}

pub(crate) struct CreateOrganization {
    pub label: Label,
    pub members: Vec<(Email, Role)>,
    /// The name is the first member's own, so erasing them erases it.
    pub is_namesake: bool,
}

impl Command for CreateOrganization {
    type Outcome = OrganizationSummary;

    fn streams(&self) -> Vec<StreamId> {
        Vec::new()
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<OrganizationSummary> {
        let Self { label, members, is_namesake } = self;
        let id = OrganizationId(Uuid::now_v7());
        let label_ref = work.put_in_vault(id, Kind::Organization, label_value(work.brand_id(), label)?)?;
        let members = members
            .iter()
            .map(|(email, role)| Ok((put_member_in_vault(work, id, email)?, *role)))
            .collect::<Result<Vec<_>>>()?;
        let namesake = members.first().filter(|_| *is_namesake).map(|(member, _)| member.id);
        work.execute::<Organization>(id, OrganizationCommand::Create { label: label_ref, namesake })?;
        for (member, role) in members {
            work.execute::<Organization>(id, OrganizationCommand::AddMember { member, role, by: None })?;
        }
        Ok(OrganizationSummary { id, label: label.clone(), created_at: work.instant::<Organization>(id) })
    }
}

pub(crate) async fn find_organization(
    database: &Database,
    brand: BrandId,
    id: OrganizationId,
) -> Result<OrganizationSummary> {
    let found = database.run("organization", async |db| organizations::one(db, brand, id).await).await?;
    summary_of(found.ok_or(Refusal::OrganizationNotFound)?)
}

pub(crate) async fn memberships_of(
    database: &Database,
    brand: BrandId,
    email: &Email,
) -> Result<Memberships> {
    let lookup = email_lookup(email.as_str());
    let read = async |db: &mut _| organizations::with_member(db, brand, &lookup, MEMBERSHIPS_MAX).await;
    let mut memberships = Vec::new();
    for (organization, member) in database.run("memberships", read).await? {
        let (organization, accepted_role) = (summary_of(organization)?, member.accepted_role);
        memberships.extend(member.role.map(|role| Membership {
            organization,
            member: member.id,
            role,
            accepted_role,
        }));
    }
    Ok(Memberships::new(memberships))
}

fn summary_of(found: LabelledOrganization) -> Result<OrganizationSummary> {
    let value = found.label.as_deref().map(serde_json::from_str::<LabelValue>).transpose()?;
    let label = value.map_or_else(Label::erased, |value| value.label);
    Ok(OrganizationSummary { id: found.organization.id, label, created_at: found.organization.created_at })
}
