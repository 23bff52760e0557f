//! Putting a purchase on a key, and whether a customer can buy onto one that they have.

use super::billing::Regrant;
use super::provisioning::provision;
use super::{HoldCause, KeyEvent, License, LicenseKey, evolve};
use crate::brand::{Brand, CatalogEntry};
use crate::purchase::{Entitlement, Offer};
use crate::{Email, LicenseId, OrganizationId, Refusal, Status, Timestamp};

/// A purchase that would exceed it gets a new key.
const GRANTS_MAX: usize = 200;

pub(super) fn give(
    key: &LicenseKey,
    new_id: LicenseId,
    entitlement: Entitlement,
    brand: &Brand,
    at: Timestamp,
) -> Result<Vec<KeyEvent>, Refusal> {
    if let Some(license) = key.paid_license_of(&entitlement.product) {
        return Ok(Regrant::of(key, license, brand).add(entitlement, at));
    }
    let (mut events, mut key) = (provision(key, entitlement.order(new_id), at)?, key.clone());
    events.iter().cloned().for_each(|event| evolve(&mut key, event, at));
    let license = key.license_of_product(entitlement.product.id)?;
    events.extend(Regrant::of(&key, license, brand).follow(entitlement, at));
    Ok(events)
}

impl LicenseKey {
    /// The license that a purchase of this product adds to. A trial is converted instead.
    pub fn paid_license_of(&self, product: &CatalogEntry) -> Option<&License> {
        let of_software = self.licenses.iter().filter(|license| product.is_same_software(license.product_id));
        of_software.max_by_key(|license| license.product_id == product.id).filter(|license| !license.is_trial)
    }

    /// Refuses a key on which a purchase of this product could not be used.
    pub fn require_open_to(&self, product: &CatalogEntry) -> Result<(), Refusal> {
        self.require_not_erased()?;
        self.require_no_unredeemed_code()?;
        let problem = match self.paid_license_of(product) {
            Some(license) if license.holds.contains_key(&HoldCause::Brand) => "was put on hold by the vendor",
            Some(license) if license.recorded_grants.len() >= GRANTS_MAX => "has had too many purchases",
            _ => return Ok(()),
        };
        Err(refuse_key(product, problem))
    }

    /// Checks a checkout that the buyer makes for an organization. `address` is the key's. A key that has only trials is
    /// anyone's who knows it.
    pub fn require_buyable(
        &self,
        address: Option<&str>,
        (buyer, organization): (&Email, Option<OrganizationId>),
        brand: &Brand,
        offers: &[Offer],
    ) -> Result<(), Refusal> {
        let is_theirs = match self.organization() {
            Some(holder) => Some(holder) == organization,
            None => self.is_open_to_buyer() || address.map(Email::fold) == Some(buyer.folded()),
        };
        self.require_no_unredeemed_code()?;
        if !is_theirs {
            let problem = "is neither yours nor that of the organization that you buy for";
            return Err(Refusal::invalid("license_key")(problem.to_owned()));
        }
        offers.iter().try_for_each(|offer| {
            let is_lifetime = brand.listing(&offer.price_id).is_some_and(|listing| listing.price.is_lifetime);
            let mut products = brand.products_of(&offer.price_id);
            products.try_for_each(|product| {
                self.require_worth_buying(&brand.entry(product), offer.is_sale, is_lifetime)
            })
        })
    }

    /// Before any money has moved, this also refuses what a customer would pay twice for, or get for too little.
    fn require_worth_buying(
        &self,
        product: &CatalogEntry,
        is_sale: bool,
        is_lifetime: bool,
    ) -> Result<(), Refusal> {
        self.require_open_to(product)?;
        let Some(license) =
            self.paid_license_of(product).filter(|license| license.status() != Status::Cancelled)
        else {
            return Ok(());
        };
        let has_end = !is_sale || !is_lifetime && product.duration.is_some();
        if has_end && license.billing.as_ref().is_some_and(|billing| billing.subscription.auto_renew) {
            return Err(refuse_key(product, "is renewed by a subscription; change that one"));
        }
        if is_sale && has_end && license.expires_at.is_none() && license.product_id != product.id {
            return Err(refuse_key(product, "is for life, and this purchase is not; buy it on a new key"));
        }
        Ok(())
    }
}

fn refuse_key(product: &CatalogEntry, problem: &str) -> Refusal {
    Refusal::invalid("license_key")(format!("cannot take {}: its license {problem}", product.slug))
}
