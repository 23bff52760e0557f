//! Adding a license to a key, and assigning a key to an organization.

use super::{KeyEvent, LicenseKey, Provenance};
use crate::brand::Product;
use crate::{LicenseId, OrganizationId, Refusal, TermsChange, Timestamp};

/// A license to add to a key. What the order leaves open comes from the product.
#[derive(Clone, Debug)]
pub struct Order {
    pub license_id: LicenseId,
    pub product: Product,
    pub expires_at: Option<Timestamp>,
    pub terms: TermsChange,
}

pub(super) fn provision(
    key: &LicenseKey,
    order: Order,
    imported: Option<Box<Provenance>>,
    at: Timestamp,
) -> Result<KeyEvent, Refusal> {
    let Order { license_id, product, expires_at, terms } = order;
    key.issued.ok_or(Refusal::LicenseNotFound)?;
    let terms = terms.apply_to(&product.terms, "seat_limit")?;
    require_no_license_for(key, &product)?;
    let after_duration = |days| at.whole_seconds().checked_add_days(days).unwrap_or(Timestamp::MAX);
    Ok(KeyEvent::LicenseProvisioned {
        license_id,
        product_id: product.id,
        product_slug: product.slug,
        expires_at: expires_at.or(product.duration_days.map(after_duration)),
        terms,
        imported,
    })
}

/// A key gives access to all its licenses, so two organizations cannot share one.
pub(super) fn assign(key: &LicenseKey, organization_id: OrganizationId) -> Result<Vec<KeyEvent>, Refusal> {
    match key.issued.ok_or(Refusal::LicenseNotFound)?.organization {
        None => Ok(vec![KeyEvent::LicenseKeyAssigned { organization_id }]),
        Some(holder) if holder == organization_id => Ok(Vec::new()),
        Some(_) => Err(Refusal::invalid("license_key")("belongs to another organization".to_owned())),
    }
}

pub(super) fn require_no_license_for(key: &LicenseKey, product: &Product) -> Result<(), Refusal> {
    if key.licenses.iter().any(|license| license.product_id == product.id) {
        return Err(Refusal::LicenseAlreadyExists { product_slug: product.slug.clone() });
    }
    Ok(())
}
