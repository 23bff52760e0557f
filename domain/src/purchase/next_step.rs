//! What must be done for a purchase's licenses to match its facts.

use super::{Checkout, Entitlement, Fact, Fulfilment, Purchase};
use crate::LicenseId;
use crate::brand::Brand;
use crate::license_key::{License, LicenseKey};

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
    /// The subscription has moved to a bundle with this further product.
    Add(Entitlement),
    /// The subscription has moved away from a bundle that had it.
    End(LicenseId),
    /// The key has this product's software from elsewhere, on a license that does not last as long as is paid for.
    Shortfall {
        product_slug: String,
    },
}

impl Purchase {
    /// `None` while it entitles to nothing. A buyer who was erased gets no new license, but one that they left
    /// behind still follows its payments.
    pub fn next_step(&self, brand: &Brand) -> Option<NextStep> {
        let entitlements = self.entitlements(brand)?;
        match self.fulfilment {
            Some(fulfilment) => Some(NextStep::Sync(fulfilment, entitlements)),
            None => (!self.is_buyer_erased).then_some(NextStep::Issue(entitlements)),
        }
    }

    /// Pairs the licenses that it gave, which are on `key`, with what it pays for now. Each follows the entitlement
    /// for its own software. Of the rest, one that is still paid for changes its plan, so that its seats stay.
    pub fn license_steps(&self, key: &LicenseKey, entitlements: Vec<Entitlement>) -> Vec<LicenseStep> {
        let mut given = Vec::from_iter(self.license_ids().filter_map(|id| key.license(id).ok()));
        let (mut steps, mut unpaired) = (Vec::new(), Vec::new());
        for entitlement in entitlements {
            let is_its = |license: &&License| {
                let billed_for =
                    license.billing.as_ref().map_or(license.product_id, |billing| billing.product_id);
                entitlement.product.is_same_software(billed_for)
            };
            match given.iter().position(is_its) {
                Some(index) => steps.push(LicenseStep::Follow(given.remove(index).id, entitlement)),
                None => unpaired.push(entitlement),
            }
        }
        given.sort_by_key(|license| license.has_left_subscription());
        let mut given = given.into_iter();
        for entitlement in unpaired {
            steps.extend(match given.next() {
                Some(license) => Some(LicenseStep::Follow(license.id, entitlement)),
                // The customer has this software from elsewhere, and a key holds it once.
                None if key.trial_of(&entitlement.product).is_none()
                    && key.require_room_for(&entitlement.product, None).is_err() =>
                {
                    let product_slug = entitlement.product.slug.clone();
                    (!entitlement.is_covered_by(key)).then_some(LicenseStep::Shortfall { product_slug })
                }
                None => Some(LicenseStep::Add(entitlement)),
            });
        }
        steps.into_iter().chain(given.map(|license| LicenseStep::End(license.id))).collect()
    }

    /// Whether one of its facts is about something that the brand does not sell, or not yet.
    pub fn names_unknown_product(&self, fact: &Fact, brand: &Brand) -> bool {
        if let Fact::Checkout(Checkout { sale: Some(_), is_paid, .. }) = fact {
            return *is_paid && self.entitlements(brand).is_none();
        }
        let prices = fact.price_ids();
        !prices.is_empty() && prices.iter().all(|price| brand.listing(price).is_none())
    }
}
