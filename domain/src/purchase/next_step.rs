//! What must be done for a purchase's licenses to match its facts.

use super::history::History;
use super::{Checkout, Entitlement, Fact, Fulfilment, InvoiceState, Purchase};
use crate::LicenseId;
use crate::brand::Brand;
use crate::license_key::{Grant, HoldCause, LicenseKey};

#[derive(Clone, Debug)]
pub enum NextStep {
    /// It has given no license yet, and is owed these.
    Issue(Vec<Entitlement>),
    /// Its licenses must follow these entitlements.
    Sync(Fulfilment, Vec<Entitlement>),
}

/// What becomes of one license when its purchase is synced.
#[derive(Clone, Debug)]
pub enum LicenseStep {
    Follow(LicenseId, Entitlement),
    /// The purchase has given nothing of this software yet.
    Give(Entitlement),
    /// The subscription gives it nothing: its item was removed, or was added and not paid for.
    Hold(LicenseId, HoldCause),
}

impl Purchase {
    /// `None` while it entitles to nothing. A buyer who was erased gets no new license, but one that they left
    /// behind still follows its payments.
    pub fn next_step(&self, brand: &Brand) -> Option<NextStep> {
        let entitlements = Some(self.entitlements(brand)).filter(|all| !all.is_empty())?;
        match self.fulfilment {
            Some(fulfilment) => Some(NextStep::Sync(fulfilment, entitlements)),
            None => (!self.is_buyer_erased).then_some(NextStep::Issue(entitlements)),
        }
    }

    /// Pairs what it has given, which is on `key`, with what it pays for now.
    pub fn license_steps(
        &self,
        key: &LicenseKey,
        entitlements: &[Entitlement],
        brand: &Brand,
    ) -> Vec<LicenseStep> {
        let history = History::of(self, brand);
        let of_source = |same: &[Entitlement]| self.steps_of_source(key, same, &history);
        entitlements.chunk_by(|one, other| one.source == other.source).flat_map(of_source).collect()
    }

    /// Each license follows the entitlement for its own software. Of the rest, one whose item has a new price changes
    /// its plan, so that its seats stay.
    fn steps_of_source(
        &self,
        key: &LicenseKey,
        entitlements: &[Entitlement],
        history: &History,
    ) -> Vec<LicenseStep> {
        let (source, brand) = (&entitlements[0].source, history.brand);
        let licenses = self.license_ids().filter_map(|id| key.license(id).ok());
        let mut given = Vec::from_iter(licenses.filter_map(|license| {
            let grants = license.grants(brand);
            let own = grants.iter().find(|grant| grant.source.as_ref() == Some(source));
            // A license that only a sale has paid for does not say which.
            let grant = own.or(grants.first().filter(|first| first.source.is_none() && self.is_sale()))?;
            Some((license, grant.clone()))
        }));
        let (mut steps, mut unpaired) = (Vec::new(), Vec::new());
        for entitlement in entitlements.iter().cloned() {
            match given.iter().position(|(_, grant)| entitlement.product.is_same_software(grant.product_id)) {
                Some(index) => steps.push(LicenseStep::Follow(given.remove(index).0.id, entitlement)),
                None => unpaired.push(entitlement),
            }
        }
        for entitlement in unpaired {
            let spare = given.iter().position(|(license, grant)| {
                let Some(new) = &entitlement.subscription else { return true };
                let is_replaced = grant.subscription().is_some_and(|old| {
                    history.has_replaced(&old.subscription.stripe_price_id, &new.subscription.stripe_price_id)
                });
                is_replaced
                    && !grant.holds.contains_key(&HoldCause::SubscriptionEnded)
                    && license.has_one_grant()
                    && key.require_room_for(&entitlement.product, Some(license)).is_ok()
            });
            steps.push(match spare {
                Some(index) => LicenseStep::Follow(given.remove(index).0.id, entitlement),
                None => LicenseStep::Give(entitlement),
            });
        }
        let left = given.into_iter().filter(|_| entitlements[0].subscription.is_some());
        let cause = |grant: &Grant| {
            let present = history.present_items();
            let mut products = present
                .iter()
                .filter(|item| item.quantity > 0)
                .flat_map(|item| brand.products_of(&item.price_id));
            let is_unpaid = !self.has_ended() && products.any(|product| product.id == grant.product_id);
            if is_unpaid { HoldCause::NonPayment } else { HoldCause::SubscriptionEnded }
        };
        steps
            .into_iter()
            .chain(left.map(|(license, grant)| LicenseStep::Hold(license.id, cause(&grant))))
            .collect()
    }

    /// Whether one of its facts is only about things that the brand does not sell, or not yet.
    pub fn names_unknown_product(&self, fact: &Fact, brand: &Brand) -> bool {
        let is_paid_sale = match fact {
            Fact::Checkout(Checkout { sale: Some(_), is_paid, .. }) => *is_paid,
            Fact::Invoice(invoice) if invoice.is_one_off() => invoice.state == InvoiceState::Paid,
            // An invoice of one-time items alone says nothing of the subscription's.
            Fact::Invoice(invoice) if invoice.lines.is_empty() => return false,
            _ => {
                let prices = fact.price_ids();
                if prices.iter().any(|price| brand.listing(price).is_some()) {
                    return false;
                }
                let history = History::of(self, brand);
                return !prices.iter().all(|price| history.stood_beside_ours(price));
            }
        };
        is_paid_sale && self.items(brand).iter().all(|item| item.listing.is_none())
    }
}
