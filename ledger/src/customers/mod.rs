//! The customer's side of the same licenses: organizations, delivery and devices.

mod delivery;
mod devices;
mod members;
mod organizations;
mod title;

use std::sync::Arc;

use ledger_domain::brand::Brand;
use ledger_domain::organization::Role;
use ledger_domain::{BrandId, Email, OrganizationId, Refusal, VaultId};
use ledger_projections::queries::organizations::with_member;
use uuid::Uuid;

pub use delivery::{DeliveredLicense, Holdings, HoldingsFilter, LicenseDetail};
pub(crate) use devices::sweep_sessions;
pub use devices::{DeviceRequest, Grant};
pub use members::{MemberView, Steward};
pub(crate) use organizations::create_organization;
pub use organizations::{NewOrganization, OrganizationView};

use crate::access::{Actor, Author};
use crate::{Ledger, Origin, Page, PageRequest, Result, vault};

/// Far more than anyone has, and a bound on what strangers can add an address to. The oldest count.
const MEMBERSHIPS_MAX: u32 = 1_000;

/// Someone who has proven an email address to a brand, with the organizations that it belongs to now.
#[derive(Clone)]
pub struct Customer {
    brand: Arc<Brand>,
    email: Email,
    memberships: Vec<Membership>,
    reaches_own_keys: bool,
    origin: Origin,
}

#[derive(Clone)]
pub struct Membership {
    pub organization: OrganizationView,
    pub role: Role,
    /// As opposed to one who was added later, which needs no consent.
    pub(crate) is_founder: bool,
    member: VaultId,
}

impl Ledger {
    /// Never cached, so that a removed member is refused at once.
    pub async fn customer(&self, brand: BrandId, email: Email, origin: Origin) -> Result<Customer> {
        let lookup = vault::email_lookup(email.as_str());
        let read = async |db: &mut _| with_member(db, brand, &lookup, MEMBERSHIPS_MAX).await;
        let mut memberships = Vec::new();
        for (organization, member) in self.0.database.run("memberships", read).await? {
            let organization = OrganizationView::of(organization)?;
            let is_founder = member.added_at == organization.created_at;
            memberships.extend(member.role.map(|role| Membership {
                organization,
                role,
                is_founder,
                member: member.id,
            }));
        }
        Ok(Customer {
            brand: self.brand_with(brand, []).await?,
            email,
            memberships,
            reaches_own_keys: false,
            origin,
        })
    }
}

impl Customer {
    /// Lets the customer also reach keys that were issued to their address and that no organization holds.
    pub fn reaching_own_keys(self) -> Self {
        Self { reaches_own_keys: true, ..self }
    }

    pub fn brand(&self) -> &Brand {
        &self.brand
    }

    pub fn email(&self) -> &Email {
        &self.email
    }

    /// Oldest first.
    pub fn memberships(&self) -> &[Membership] {
        &self.memberships
    }

    pub fn page_of_memberships(&self, page: PageRequest) -> Page<Membership> {
        page.cut(self.memberships.iter().cloned(), |membership| membership.organization.id.0)
    }

    /// The organization that a request is about: the one it picks, or the oldest.
    pub fn acting_in(&self, picked: Option<OrganizationId>) -> Result<&Membership, Refusal> {
        match picked {
            Some(id) => self
                .membership(id)
                .ok_or_else(|| Refusal::forbidden("You are not a member of that organization")),
            None => self
                .memberships
                .first()
                .ok_or_else(|| Refusal::forbidden("You are not a member of any organization")),
        }
    }

    pub fn membership(&self, organization: OrganizationId) -> Option<&Membership> {
        self.memberships.iter().find(|membership| membership.organization.id == organization)
    }

    /// The caller's place in the organization that holds a key. Any other key does not exist.
    fn holding(&self, organization: Option<OrganizationId>) -> Result<&Membership, Refusal> {
        self.acting_in(None)?;
        organization.and_then(|id| self.membership(id)).ok_or(Refusal::LicenseNotFound)
    }

    pub(crate) fn author(&self, membership: Option<&Membership>) -> Author {
        let actor = match membership {
            Some(membership) => Actor::Member(membership.member),
            None => Actor::Customer(Uuid::from_bytes(vault::email_lookup(self.email.as_str()))),
        };
        Author { brand: self.brand.id, actor, origin: self.origin }
    }
}
