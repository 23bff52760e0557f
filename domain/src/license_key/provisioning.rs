//! Adding a license to a key, and assigning a key to an organization.

use super::amendment::amend;
use super::{Amendment, KeyEvent, License, LicenseKey, Provenance};
use crate::brand::CatalogEntry;
use crate::{LicenseId, OrganizationId, Refusal, Status, TermsChange, Timestamp};

/// A license to add to a key. What the order leaves open comes from the product.
#[derive(Clone, Debug)]
pub struct Order {
    /// Unused if the order converts a trial, whose license stays.
    pub license_id: LicenseId,
    pub product: CatalogEntry,
    pub terms: OrderTerms,
}

/// `None` takes a value from the product, and `Some(None)` sets no end.
#[derive(Clone, Debug, Default)]
pub struct OrderTerms {
    pub expires_at: Option<Option<Timestamp>>,
    pub updates_until: Option<Option<Timestamp>>,
    pub changes: TermsChange,
}

/// A sale that is made now, which an archived product refuses.
pub(super) fn sell(key: &LicenseKey, order: Order, at: Timestamp) -> Result<Vec<KeyEvent>, Refusal> {
    order.product.require_not_archived()?;
    provision(key, order, at)
}

/// Adds the license or, if the key has a trial of the same software, makes it of that trial.
pub(super) fn provision(key: &LicenseKey, order: Order, at: Timestamp) -> Result<Vec<KeyEvent>, Refusal> {
    key.require_no_unredeemed_code()?;
    let Some(trial) = key.trial_of(&order.product) else { return new_license(key, order, None, at) };
    let OrderTerms { expires_at, updates_until, changes: terms } = order.terms;
    let conversion = Amendment {
        // Whatever the brand held against the trial, what was paid for must work.
        status: Some(Status::Valid),
        is_trial: Some(false),
        product: Some(order.product),
        present_product: None,
        expires_at,
        updates_until,
        terms,
    };
    amend(key, trial, conversion, None, at)
}

pub(super) fn new_license(
    key: &LicenseKey,
    Order { license_id, product, terms }: Order,
    imported: Option<Box<Provenance>>,
    at: Timestamp,
) -> Result<Vec<KeyEvent>, Refusal> {
    key.issued.ok_or(Refusal::LicenseNotFound)?;
    let provisioned = KeyEvent::LicenseProvisioned {
        license_id,
        product_id: product.id,
        product_slug: product.slug.clone(),
        expires_at: terms.expires_at.unwrap_or_else(|| product.expiry_from(at)),
        terms: terms.changes.apply_to(&product.terms, "seat_limit")?,
        imported,
    };
    key.require_room_for(&product, None)?;
    let updates_until = terms.updates_until.unwrap_or_else(|| product.updates_from(at));
    let limited =
        updates_until.map(|_| KeyEvent::LicenseUpdatesChanged { license_id, updates_until, reason: None });
    Ok([provisioned].into_iter().chain(limited).collect())
}

/// A key gives access to all its licenses, so two organizations cannot share one.
pub(super) fn assign(key: &LicenseKey, organization_id: OrganizationId) -> Result<Vec<KeyEvent>, Refusal> {
    match key.issued.ok_or(Refusal::LicenseNotFound)?.organization {
        None => Ok(vec![KeyEvent::LicenseKeyAssigned { organization_id }]),
        Some(holder) if holder == organization_id => Ok(Vec::new()),
        Some(_) => Err(Refusal::invalid("license_key")("belongs to another organization".to_owned())),
    }
}

impl LicenseKey {
    /// A key holds one license for each piece of software. `moving` is the license that would get the product, unless
    /// that is a new one. A key may have got two before they were declared editions, and those can still move.
    pub(crate) fn require_room_for(
        &self,
        product: &CatalogEntry,
        moving: Option<&License>,
    ) -> Result<(), Refusal> {
        let stays_with_software = moving.is_some_and(|license| product.is_same_software(license.product_id));
        let mut others =
            self.licenses.iter().filter(|other| moving.is_none_or(|license| license.id != other.id));
        let is_in_the_way = |other: &&License| {
            other.product_id == product.id
                || !stays_with_software && product.is_same_software(other.product_id)
        };
        match others.find(is_in_the_way) {
            None => Ok(()),
            Some(other) if other.product_id == product.id => {
                Err(Refusal::LicenseAlreadyExists { product_slug: product.slug.clone() })
            }
            Some(_) => Err(Refusal::EditionAlreadyHeld { product_slug: product.slug.clone() }),
        }
    }
}
