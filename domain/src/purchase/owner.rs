//! Which organization gets a purchase.

use super::{Entitlement, Fulfilment, Purchase};
use crate::license_key::{Addition, LicenseKey};
use crate::organization::{Label, Member, Memberships};
use crate::vault::BuyerValue;
use crate::{Email, OrganizationId, Refusal};

/// What is known outside a purchase's own stream about whose it may be.
#[derive(Default)]
pub struct OwnerEvidence {
    /// The value of the purchase's [`buyer`](Purchase::buyer) record.
    pub buyer: Option<BuyerValue>,
    pub buyers_memberships: Memberships,
    /// The purchase's [named organization](Purchase::named_organization), if the brand has it.
    pub named_organization: Option<OrganizationId>,
    /// The organization that got another purchase of the same Stripe customer.
    pub organization_of_stripe_customer: Option<OrganizationId>,
    /// The buyer's place in that organization, if they were ever added to it. While the buyer is unknown, it is that of
    /// the other purchase's buyer.
    pub buyer_as_member: Option<Member>,
    /// The address on the key that the purchase has given, if it has.
    pub key_address: Option<String>,
}

impl OwnerEvidence {
    /// The organization that the Stripe customer already pays for, unless the buyer has left it or is only invited.
    fn organization_paid_for(&self) -> Option<OrganizationId> {
        let is_barred = self.buyer_as_member.is_some_and(|member| member.accepted_role.is_none());
        self.organization_of_stripe_customer.filter(|_| !is_barred)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Owner {
    Existing(OrganizationId),
    /// One that is founded for the buyer.
    New(Label),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyUse {
    /// It has only trials, and becomes the buyer's.
    TakeOver,
    /// It stays its holder's, whoever pays.
    AddTo,
}

impl Purchase {
    /// The organization that Stripe's metadata names. The caller must check that it belongs to the brand.
    pub fn named_organization(&self) -> Option<OrganizationId> {
        let subscribed =
            self.ordered_snapshots().into_iter().rev().find_map(|snapshot| snapshot.organization_id);
        subscribed
            .or_else(|| self.invoices().find_map(|invoice| invoice.organization_id))
            .or_else(|| self.checkouts().find_map(|checkout| checkout.organization_id))
    }

    /// How the key that Stripe's metadata names can take these entitlements; `None` if they need a new key.
    pub fn use_of_key(&self, key: &LicenseKey, entitlements: &[Entitlement]) -> Option<KeyUse> {
        if key.is_open_to_buyer() {
            return Some(KeyUse::TakeOver);
        }
        // The key may have changed hands since the checkout began.
        let is_anothers =
            key.organization().zip(self.named_organization()).is_some_and(|(holder, named)| holder != named);
        let has_room = entitlements.iter().all(|entitlement| {
            let Entitlement { ref product, seats, is_lifetime, .. } = *entitlement;
            let new = Addition { product, seats, is_sale: entitlement.subscription.is_none(), is_lifetime };
            key.require_fit_for(&new, self.opened_at).is_ok()
        });
        (has_room && !is_anothers).then_some(KeyUse::AddTo)
    }

    /// `None` while nothing says who bought.
    pub fn owner(&self, evidence: &OwnerEvidence) -> Result<Option<Owner>, Refusal> {
        let existing = evidence
            .named_organization
            .or(self.kept_organization(evidence))
            .or(evidence.organization_paid_for())
            .or(evidence.buyers_memberships.default_buyer().map(|owned| owned.organization.id));
        match existing {
            Some(id) => Ok(Some(Owner::Existing(id))),
            None => evidence.buyer.as_ref().map(|buyer| label_of(buyer).map(Owner::New)).transpose(),
        }
    }

    /// Whether the key went to the buyer and the organization that the purchase still names, as at a renewal.
    pub fn has_no_news_of_owner(&self) -> bool {
        self.fulfilment.is_some_and(|given| {
            given.buyer == self.buyer.map(|(_, record)| record)
                && self.named_organization().is_none_or(|named| named == given.organization_id)
        })
    }

    /// A fulfilled purchase stays where it is, unless a more reliable source has since named another buyer.
    fn kept_organization(&self, evidence: &OwnerEvidence) -> Option<OrganizationId> {
        let fulfilment = self.fulfilment?;
        let has_same_record = fulfilment.buyer == self.buyer.map(|(_, record)| record);
        let has_the_key = |buyer: &BuyerValue| {
            Some(buyer.email.folded()) == evidence.key_address.as_deref().map(Email::fold)
        };
        (has_same_record || evidence.buyer.as_ref().is_none_or(has_the_key))
            .then_some(fulfilment.organization_id)
    }
}

impl Fulfilment {
    /// Whether the key follows what Stripe says of the buyer. One that was there before does not, and nor does one that
    /// the brand has given to someone else.
    pub fn is_still_buyers(&self, key: &LicenseKey) -> bool {
        !self.keeps_holder
            && !key.was_transferred
            && !key.was_corrected()
            && key.organization() == Some(self.organization_id)
    }
}

/// The label of an organization that is founded for a buyer. Whatever their name, the purchase must go through.
pub fn label_of(buyer: &BuyerValue) -> Result<Label, Refusal> {
    let mut names = buyer.name.as_deref().into_iter().chain([buyer.email.as_str()]);
    names.find_map(|name| Label::new(name, None).ok()).map_or_else(|| Label::new("Customer", None), Ok)
}
