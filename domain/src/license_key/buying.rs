//! Putting a purchase on a key, and whether a customer can buy onto one that they have.

use super::billing::Regrant;
use super::grant::{Total, has_more_seats};
use super::provisioning::provision;
use super::{HoldCause, KeyEvent, License, LicenseKey, evolve};
use crate::brand::{Brand, CatalogEntry};
use crate::purchase::{Entitlement, Offer};
use crate::{Email, LicenseId, OrganizationId, ProductId, Refusal, Status, Timestamp};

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
        now: Timestamp,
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
            let Some(listing) = brand.listing(&offer.price_id) else { return Ok(()) };
            brand.products_of(&offer.price_id).try_for_each(|product| {
                let seats = listing.seats_per_unit(product, offer.is_sale).times(offer.quantity);
                let (is_sale, is_lifetime) = (offer.is_sale, listing.price.is_lifetime);
                self.require_worth_buying(
                    &Addition { product: &brand.entry(product), seats, is_sale, is_lifetime },
                    now,
                )
            })
        })
    }

    /// Refuses a purchase that would give nothing on this key, take seats for good, or ride on time that it did not buy.
    pub(crate) fn require_fit_for(&self, new: &Addition, now: Timestamp) -> Result<(), Refusal> {
        self.require_open_to(new.product)?;
        let owned = self.paid_license_of(new.product).and_then(Owned::of);
        owned.and_then(|owned| owned.misfit(new, now)).map_or(Ok(()), |problem| {
            Err(refuse_key(new.product, &format!("{problem}; buy this on a new key")))
        })
    }

    /// Before any money has moved, this also refuses what a customer would pay twice for, or lose seats by.
    fn require_worth_buying(&self, new: &Addition, now: Timestamp) -> Result<(), Refusal> {
        self.require_fit_for(new, now)?;
        let Some(license) =
            self.paid_license_of(new.product).filter(|license| license.status() != Status::Cancelled)
        else {
            return Ok(());
        };
        let has_end = !new.is_sale || new.end_from(now).is_some();
        if has_end && license.billing.as_ref().is_some_and(|billing| billing.subscription.auto_renew) {
            return Err(refuse_key(new.product, "is renewed by a subscription; change that one"));
        }
        let running =
            Owned::of(license).filter(|owned| owned.expires_at.map_or(!new.is_sale, |end| end > now));
        if running.is_some_and(|owned| has_more_seats(owned.seats, new.seats)) {
            return Err(refuse_key(
                new.product,
                "has more seats than this gives; buy as many, or use a new key",
            ));
        }
        Ok(())
    }
}

/// What a purchase would add to a key, of one product.
pub(crate) struct Addition<'product> {
    pub product: &'product CatalogEntry,
    pub seats: Option<u32>,
    pub is_sale: bool,
    pub is_lifetime: bool,
}

impl Addition<'_> {
    /// `None` for a subscription, and for a sale that has no end.
    fn end_from(&self, now: Timestamp) -> Option<Timestamp> {
        self.product.expiry_from(now).filter(|_| self.is_sale && !self.is_lifetime)
    }
}

/// What a license has apart from any subscription.
struct Owned {
    product_id: ProductId,
    seats: Option<u32>,
    expires_at: Option<Timestamp>,
    updates_until: Option<Timestamp>,
}

impl Owned {
    fn of(license: &License) -> Option<Self> {
        if license.billing.is_none() {
            let License { product_id, expires_at, updates_until, .. } = *license;
            let owned = Self { product_id, seats: license.terms.seat_limit, expires_at, updates_until };
            return (license.status() != Status::Cancelled).then_some(owned);
        }
        let Total { leader, seats, expires_at, updates_until, .. } = Total::owned(&license.recorded_grants)?;
        Some(Self { product_id: leader.product_id, seats, expires_at, updates_until })
    }

    fn misfit(&self, new: &Addition, now: Timestamp) -> Option<&'static str> {
        let (is_same, gives_more) =
            (self.product_id == new.product.id, has_more_seats(new.seats, self.seats));
        let is_complete = is_same && self.updates_until.is_none();
        let (misfits, problem) = match (self.expires_at, new.end_from(now)) {
            (Some(owned), Some(end)) => {
                (owned > end && (!is_same || gives_more), "lasts longer than this purchase")
            }
            (Some(_), None) => return None,
            (None, Some(_)) => {
                (!is_same || is_complete || new.seats != self.seats, "is for life, and this purchase is not")
            }
            (None, None) if !new.is_sale => (is_complete && !gives_more, "has as much for life"),
            (None, None) if is_complete => (self.seats.is_none(), "has unlimited seats for life"),
            (None, None) => (has_more_seats(self.seats, new.seats), "has more seats for life"),
        };
        misfits.then_some(problem)
    }
}

fn refuse_key(product: &CatalogEntry, problem: &str) -> Refusal {
    Refusal::invalid("license_key")(format!("cannot take {}: its license {problem}", product.slug))
}
