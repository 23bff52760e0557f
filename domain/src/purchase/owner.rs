//! Which organization gets a purchase.

use super::{Fulfilment, Purchase};
use crate::license_key::LicenseKey;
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

impl Purchase {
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
    /// A key that the brand has given to someone else no longer follows what Stripe says of the buyer.
    pub fn is_still_buyers(&self, key: &LicenseKey) -> bool {
        !key.was_transferred && key.organization() == Some(self.organization_id)
    }
}

/// Whatever name Stripe has on file, the purchase must go through.
fn label_of(buyer: &BuyerValue) -> Result<Label, Refusal> {
    let mut names = buyer.name.as_deref().into_iter().chain([buyer.email.as_str()]);
    names.find_map(|name| Label::new(name, None).ok()).map_or_else(|| Label::new("Customer", None), Ok)
}
