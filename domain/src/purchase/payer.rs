//! Who pays for a purchase. Once its key is transferred, that is not who holds the key.

use super::{FirstPayment, Purchase};
use crate::brand::Brand;
use crate::license_key::{LicenseKey, SubscriptionTerm};
use crate::organization::Organization;
use crate::{OrganizationId, Refusal, VaultId};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PaidBy {
    /// The buyer whom Stripe named, in this record of the purchase.
    Buyer(VaultId),
    /// Stripe named nobody, so this organization's oldest owner stands for the payer.
    Organization(OrganizationId),
}

/// How a person's address is tied to a purchase.
#[derive(Clone, Copy, Debug)]
pub enum Involvement<'state> {
    /// Stripe has named them as its buyer in this record, and may since have named another.
    Buyer(VaultId),
    /// Its key has, or once had, their address in this record.
    Holder(&'state LicenseKey, VaultId),
    /// They are, or once were, this member of its organization.
    Member(&'state Organization, VaultId),
}

impl Purchase {
    /// `None` while nobody is known, and once the payer is erased.
    pub fn paid_by(&self) -> Option<PaidBy> {
        match self.buyer {
            _ if self.is_buyer_erased => None,
            Some((_, record)) => Some(PaidBy::Buyer(record)),
            None => self.fulfilment.map(|fulfilment| PaidBy::Organization(fulfilment.organization_id)),
        }
    }

    /// Taken from Stripe's facts, since the license of a key that was erased no longer follows them.
    pub fn will_bill_again(&self, brand: &Brand) -> bool {
        let renews = |term: SubscriptionTerm| term.subscription.auto_renew;
        self.entitlements(brand).into_iter().filter_map(|entitlement| entitlement.subscription).any(renews)
            || self.first_payment() == Some(FirstPayment::Pending) && self.may_be_for(brand)
    }

    pub fn is_paid_by(&self, person: Involvement<'_>) -> bool {
        match (person, self.paid_by()) {
            (Involvement::Buyer(record), paid_by) => paid_by == Some(PaidBy::Buyer(record)),
            // Stripe's buyer is found by their own address, unless staff have since corrected that on the key.
            (Involvement::Holder(key, _), Some(PaidBy::Buyer(_))) if !key.was_corrected() => false,
            (Involvement::Holder(key, record), _) => {
                let is_anothers =
                    key.was_transferred || self.fulfilment.is_some_and(|given| given.keeps_holder);
                !is_anothers && key.issued.and_then(|issued| issued.customer) == Some(record)
            }
            (Involvement::Member(organization, member), paid_by) => {
                matches!(paid_by, Some(PaidBy::Organization(_)))
                    && organization.oldest_owner() == Some(member)
            }
        }
    }

    /// Whether erasing this person erases the purchase's buyer. A payer who is still billed cannot be erased.
    pub fn is_erased_with(&self, person: Involvement<'_>, brand: &Brand) -> Result<bool, Refusal> {
        match self.is_paid_by(person) {
            true if self.will_bill_again(brand) => Err(Refusal::SubscriptionStillBills),
            is_payer => Ok(is_payer),
        }
    }
}
