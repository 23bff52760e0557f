//! A brand's changes to a license: status, expiry, updates, plan and terms.

use serde::{Deserialize, Serialize};

use super::{HoldCause, KeyEvent, License, LicenseKey};
use crate::brand::{CatalogEntry, Product};
use crate::{Period, Refusal, Status, Terms, TermsChange, Timestamp, VaultRef};

/// New values for parts of a license; `None` leaves one as it is.
#[derive(Clone, Debug, Default)]
pub struct Amendment {
    pub status: Option<Status>,
    pub expires_at: Option<Option<Timestamp>>,
    pub updates_until: Option<Option<Timestamp>>,
    /// Unless this says otherwise, a trial that is given a product or loses its expiry becomes a paid license.
    pub is_trial: Option<bool>,
    /// A change of plan brings that product's terms, except those named here.
    pub product: Option<CatalogEntry>,
    /// The license's product before the change. It is needed to change the plan or to convert a trial.
    pub present_product: Option<Product>,
    pub terms: TermsChange,
}

/// Where a license's expiry comes from after a change of plan.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ExpirySource {
    Kept,
    AsRequested,
    FromProduct,
}

impl Amendment {
    /// `None` unless it changes the license's plan or converts its trial.
    ///
    /// An expiry is time that was paid for, so it is kept. The exception is a move from a product with a duration to
    /// one without, which buys a lifetime, unless a subscription pays for the license.
    pub fn expiry_source(&self, license: &License) -> Option<ExpirySource> {
        let product = self.new_terms_from(license)?;
        let had_duration = self.present_product.as_ref().is_some_and(|present| present.duration.is_some());
        let buys_lifetime =
            had_duration && product.duration.is_none() && license.billing.is_none() && !license.is_trial;
        Some(match self.expires_at {
            Some(_) => ExpirySource::AsRequested,
            None if self.converts(license) || buys_lifetime => ExpirySource::FromProduct,
            None => ExpirySource::Kept,
        })
    }

    pub(super) fn new_plan(&self, license: &License) -> Option<&CatalogEntry> {
        self.product.as_ref().filter(|product| product.id != license.product_id)
    }

    pub(super) fn converts(&self, license: &License) -> bool {
        let implied = self.product.is_some() || self.expires_at == Some(None);
        license.is_trial && self.is_trial.map_or(implied, |stays| !stays)
    }

    /// The product whose terms the license gets anew, if any.
    pub(super) fn new_terms_from(&self, license: &License) -> Option<&Product> {
        let named = self
            .product
            .as_deref()
            .filter(|product| product.id != license.product_id || self.converts(license));
        named.or(self.present_product.as_ref().filter(|_| self.converts(license)))
    }
}

pub(super) fn amend(
    key: &LicenseKey,
    license: &License,
    amendment: Amendment,
    reason: Option<VaultRef>,
    at: Timestamp,
) -> Result<Vec<KeyEvent>, Refusal> {
    let (license_id, converts, product) =
        (license.id, amendment.converts(license), amendment.new_terms_from(license));
    let is_trial = license.is_trial && !converts;
    if amendment.is_trial == Some(true) && (!is_trial || amendment.expires_at == Some(None)) {
        let problem = if is_trial {
            "contradicts a lifetime: a trial ends"
        } else {
            "cannot be turned on for a license that is no trial"
        };
        return Err(Refusal::invalid("is_trial")(problem.to_owned()));
    }
    let mut terms =
        amendment.terms.apply_to(product.map_or(&license.terms, |product| &product.terms), "seat_limit")?;
    if is_trial {
        terms.grace_days = 0;
    }
    let expires_at = match (amendment.expiry_source(license), product) {
        (Some(ExpirySource::FromProduct), Some(product)) => product.expiry_from(at),
        _ => amendment.expires_at.unwrap_or(license.expires_at),
    };
    let updates_until = amendment.updates_until.unwrap_or(match product.filter(|_| !is_trial) {
        Some(product) => updates_on_plan(license, product, at),
        None => license.updates_until,
    });

    let mut events =
        Vec::from_iter(converts.then_some(KeyEvent::TrialConverted { license_id, expires_at, reason }));
    if let Some(product) = amendment.new_plan(license) {
        key.require_room_for(product, Some(license))?;
        let (product_id, product_slug) = (product.id, product.slug.clone());
        events.push(KeyEvent::LicensePlanChanged { license_id, product_id, product_slug, reason });
    }
    events.extend(change_terms(license, terms, reason));
    events.extend(move_expiry(license, expires_at, reason).filter(|_| !converts));
    events.extend(move_updates(license, updates_until, reason));
    events.extend(amendment.status.and_then(|status| set_hold(license, HoldCause::Brand, status, reason)));
    Ok(events)
}

/// Refuses to call a license valid when that would change nothing, since only Stripe's holds are on it.
pub(super) fn require_effect(license: &License, amendment: &Amendment) -> Result<(), Refusal> {
    if amendment.status != Some(Status::Valid)
        || license.holds.is_empty()
        || license.holds.contains_key(&HoldCause::Brand)
    {
        return Ok(());
    }
    Err(Refusal::LicenseOnHold {
        causes: Vec::from_iter(license.holds.keys().map(<&str>::from)).join(" and "),
    })
}

/// Lifts a hold of Stripe's. It stays lifted until Stripe's side of that cause changes.
pub(super) fn override_hold(
    license: &License,
    cause: HoldCause,
    reason: Option<VaultRef>,
) -> Result<KeyEvent, Refusal> {
    let reason = reason.ok_or_else(|| Refusal::invalid("reason")("must not be empty".to_owned()))?;
    let lifted = set_hold(license, cause, Status::Valid, Some(reason)).filter(|_| cause.is_from_stripe());
    lifted
        .ok_or_else(|| Refusal::invalid("hold")("is not one that Stripe has put on this license".to_owned()))
}

/// The end of updates after a move to `product`, which never takes away updates that were paid for.
fn updates_on_plan(license: &License, product: &Product, at: Timestamp) -> Option<Timestamp> {
    let anew = product.updates_from(at)?;
    if license.is_trial {
        return Some(anew);
    }
    // Without an end of their own, its updates last as long as it does.
    license.updates_until.or(license.expires_at.map(|expiry| expiry.max(anew)))
}

/// Extends the expiry and the updates, whichever of them end, each from now if it has passed.
pub(super) fn renew(
    license: &License,
    period: Period,
    reason: Option<VaultRef>,
    at: Timestamp,
) -> Result<Vec<KeyEvent>, Refusal> {
    period.check("")?;
    let not_renewable = |kind: &str| Err(Refusal::LicenseNotRenewable { kind: kind.to_owned() });
    if license.status() == Status::Cancelled {
        return not_renewable("cancelled");
    }
    if license.expires_at.or(license.updates_until).is_none() {
        return not_renewable("lifetime");
    }
    let extend = |end: Timestamp| {
        let extended = period.after(end.max(at.whole_seconds()), license.anniversary);
        extended.ok_or_else(|| period.refusal("", "would move the expiry past the year 9999".to_owned()))
    };
    let expiry = move_expiry(license, license.expires_at.map(extend).transpose()?, reason);
    let updates = move_updates(license, license.updates_until.map(extend).transpose()?, reason);
    Ok(expiry.into_iter().chain(updates).collect())
}

pub(super) fn move_updates(
    license: &License,
    updates_until: Option<Timestamp>,
    reason: Option<VaultRef>,
) -> Option<KeyEvent> {
    let changed = KeyEvent::LicenseUpdatesChanged { license_id: license.id, updates_until, reason };
    (updates_until != license.updates_until).then_some(changed)
}

pub(super) fn move_expiry(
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

pub(super) fn change_terms(
    license: &License,
    new: Terms,
    reason: Option<VaultRef>,
) -> impl Iterator<Item = KeyEvent> {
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
