//! A customer who has signed in.

use std::sync::Arc;

use ledger_domain::brand::Brand;
use ledger_domain::license_key::{KeyAccess, KeyOwner};
use ledger_domain::organization::{Membership, Memberships};
use ledger_domain::vault::email_lookup;
use ledger_domain::{Actor, Email, OrganizationId, Refusal};
use ledger_projections::queries::licenses::OwnedLicense;
use ledger_store::{RequestContext, Result, WriteContext};
use uuid::Uuid;

use crate::identity::Holder;
use crate::{Page, Pagination};

/// Someone who has proven an email address to a brand, with the organizations that it belongs to now.
#[derive(Clone)]
pub struct Customer {
    pub(super) brand: Arc<Brand>,
    pub(super) email: Email,
    pub(crate) memberships: Memberships,
    pub(super) includes_own_keys: bool,
    pub(super) request: RequestContext,
}

impl Customer {
    /// Lets the customer also reach keys that were issued to their address and that no organization holds.
    pub fn with_own_keys(self) -> Self {
        Self { includes_own_keys: true, ..self }
    }

    pub fn brand(&self) -> &Brand {
        &self.brand
    }

    pub fn email(&self) -> &Email {
        &self.email
    }

    /// The customer as anyone who has typed a key of this brand.
    pub fn holder(&self) -> Holder {
        Holder::anonymous(self.request).at_brand(self.brand.id)
    }

    pub fn memberships(&self) -> &Memberships {
        &self.memberships
    }

    pub fn page_of_memberships(&self, page: Pagination) -> Page<Membership> {
        // Invitations come last, so their cursors get the top bit, which no time-ordered id has.
        let cursor = |membership: &Membership| {
            Uuid::from_u128(
                u128::from(!membership.has_joined()) << 127 | membership.organization.id.0.as_u128(),
            )
        };
        page.select(self.memberships.iter().cloned(), cursor)
    }

    /// See [`Memberships::acting_in`].
    pub fn acting_in(&self, picked: Option<OrganizationId>) -> Result<&Membership, Refusal> {
        self.memberships.acting_in(picked)
    }

    pub fn membership(&self, organization: OrganizationId) -> Option<&Membership> {
        self.memberships.of(organization)
    }

    /// The customer's access to a license's key, and the membership that grants it, if one does. `owned` is `None`
    /// for a license that does not exist.
    pub(super) fn access_to(
        &self,
        owned: Option<&OwnedLicense>,
    ) -> Result<(KeyAccess, Option<&Membership>), Refusal> {
        let owner = owned.map_or_else(KeyOwner::default, |owned| KeyOwner {
            organization: owned.organization_id,
            customer: owned.customer_record.zip(owned.customer_email.as_deref()),
        });
        let access = match self.includes_own_keys {
            true => KeyAccess::find(owner, &self.email, &self.memberships)?,
            false => KeyAccess::of_member(self.memberships.holding(owner.organization)?),
        };
        Ok((access, access.organization().and_then(|id| self.membership(id))))
    }

    pub(crate) fn write_context(&self, membership: Option<&Membership>) -> WriteContext {
        let address = email_lookup(self.email.as_str());
        let actor = match membership {
            Some(membership) => Actor::Member(membership.member),
            None => Actor::Customer(Uuid::from_bytes(address)),
        };
        // One budget for all their memberships, which no other brand's sign-in can spend.
        let spender = Uuid::from_u128(u128::from_be_bytes(address) ^ self.brand.id.0.as_u128());
        let idempotency = self.request.idempotency.map(|idempotency| idempotency.charged_to(spender));
        WriteContext { brand: self.brand.id, actor, request: RequestContext { idempotency, ..self.request } }
    }
}
