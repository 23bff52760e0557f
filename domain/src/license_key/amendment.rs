//! A brand's changes to a license: status, expiry, plan and terms.

use super::provisioning::require_no_license_for;
use super::{HoldCause, KeyEvent, License, LicenseKey};
use crate::brand::Product;
use crate::{Refusal, Status, Terms, TermsChange, Timestamp, VaultRef, terms};

/// New values for parts of a license; `None` leaves one as it is.
#[derive(Clone, Debug, Default)]
pub struct Amendment {
    pub status: Option<Status>,
    pub expires_at: Option<Option<Timestamp>>,
    /// A change of plan brings that product's terms, except those named in `terms`.
    pub product: Option<Product>,
    pub terms: TermsChange,
}

pub(super) fn amend(
    key: &LicenseKey,
    license: &License,
    amendment: Amendment,
    reason: Option<VaultRef>,
) -> Result<Vec<KeyEvent>, Refusal> {
    let new_product = amendment.product.filter(|product| product.id != license.product_id);
    let base_terms = new_product.as_ref().map_or(&license.terms, |product| &product.terms);
    let terms = amendment.terms.apply_to(base_terms, "seat_limit")?;

    let mut events = Vec::new();
    if let Some(product) = new_product {
        require_no_license_for(key, &product)?;
        events.push(KeyEvent::LicensePlanChanged {
            license_id: license.id,
            product_id: product.id,
            product_slug: product.slug,
            reason,
        });
    }
    events.extend(change_terms(license, terms, reason));
    events.extend(amendment.expires_at.and_then(|expiry| move_expiry(license, expiry, reason)));
    events.extend(amendment.status.and_then(|status| set_hold(license, HoldCause::Brand, status, reason)));
    Ok(events)
}

pub(super) fn renew(
    license: &License,
    days: u32,
    reason: Option<VaultRef>,
    at: Timestamp,
) -> Result<Vec<KeyEvent>, Refusal> {
    terms::check_days(days, 1).map_err(Refusal::invalid("days"))?;
    let not_renewable = |kind: &str| Refusal::LicenseNotRenewable { kind: kind.to_owned() };
    if license.status() == Status::Cancelled {
        return Err(not_renewable("cancelled"));
    }
    let expiry = license.expires_at.ok_or_else(|| not_renewable("lifetime"))?;
    let renewed = expiry
        .max(at.whole_seconds())
        .checked_add_days(days)
        .ok_or_else(|| Refusal::invalid("days")("would move the expiry past the year 9999".to_owned()))?;
    Ok(Vec::from_iter(move_expiry(license, Some(renewed), reason)))
}

fn move_expiry(
    license: &License,
    expires_at: Option<Timestamp>,
    reason: Option<VaultRef>,
) -> Option<KeyEvent> {
    let license_id = license.id;
    match (license.expires_at, expires_at) {
        (Some(previous_expires_at), new) if new.is_none_or(|new| new > previous_expires_at) => {
            Some(KeyEvent::LicenseRenewed { license_id, previous_expires_at, expires_at, reason })
        }
        (previous_expires_at, Some(expires_at)) if previous_expires_at != Some(expires_at) => {
            Some(KeyEvent::LicenseShortened { license_id, previous_expires_at, expires_at, reason })
        }
        _ => None,
    }
}

pub(super) fn set_hold(
    license: &License,
    cause: HoldCause,
    status: Status,
    reason: Option<VaultRef>,
) -> Option<KeyEvent> {
    let license_id = license.id;
    let held = license.holds.get(&cause).copied().unwrap_or(Status::Valid);
    (held != status).then_some(match (held, status) {
        (_, Status::Suspended) => KeyEvent::LicenseSuspended { license_id, cause, reason },
        (_, Status::Cancelled) => KeyEvent::LicenseCancelled { license_id, cause, reason },
        (Status::Cancelled, Status::Valid) => KeyEvent::LicenseReinstated { license_id, cause, reason },
        (_, Status::Valid) => KeyEvent::LicenseResumed { license_id, cause, reason },
    })
}

fn change_terms(license: &License, new: Terms, reason: Option<VaultRef>) -> impl Iterator<Item = KeyEvent> {
    let (license_id, old) = (license.id, &license.terms);
    let Terms { seat_limit, grace_days, tier, features, allowed_versions } = new;
    [
        (seat_limit != old.seat_limit).then_some(KeyEvent::SeatLimitChanged {
            license_id,
            seat_limit,
            reason,
        }),
        (grace_days != old.grace_days).then_some(KeyEvent::GraceChanged { license_id, grace_days, reason }),
        (tier != old.tier).then_some(KeyEvent::TierChanged { license_id, tier, reason }),
        (features != old.features).then_some(KeyEvent::FeaturesChanged { license_id, features, reason }),
        (allowed_versions != old.allowed_versions).then_some(KeyEvent::AllowedVersionsChanged {
            license_id,
            allowed_versions,
            reason,
        }),
    ]
    .into_iter()
    .flatten()
}
