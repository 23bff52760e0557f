//! A key's trials. [`crate::trial`] says who may have one, and `amendment` how one becomes a paid license.

use super::provisioning::new_license;
use super::{KeyEvent, License, LicenseKey, Order, OrderTerms};
use crate::brand::CatalogEntry;
use crate::{LicenseId, Period, Refusal, TermsChange, Timestamp, VaultRef};

/// A trial has the product's terms, but no grace period and no end of updates of its own.
pub(super) fn start(
    key: &LicenseKey,
    license_id: LicenseId,
    product: CatalogEntry,
    marks: Vec<VaultRef>,
    at: Timestamp,
) -> Result<Vec<KeyEvent>, Refusal> {
    product.require_not_archived()?;
    key.require_no_unredeemed_code()?;
    let terms = OrderTerms {
        expires_at: Some(Some(
            Period::Days(product.trial_days.ok_or(Refusal::TrialNotOffered)?).end_from(at),
        )),
        updates_until: Some(None),
        changes: TermsChange { grace_days: Some(0), ..TermsChange::default() },
    };
    let mut events = new_license(key, Order { license_id, product, terms }, None, at)?;
    events.push(KeyEvent::TrialStarted { license_id, marks });
    Ok(events)
}

impl LicenseKey {
    pub fn trial_of(&self, product: &CatalogEntry) -> Option<&License> {
        self.licenses.iter().find(|license| license.is_trial && product.is_same_software(license.product_id))
    }

    /// Whether a purchase may take it over. Nobody has proven a trial's address, so whoever knows the key's text has as
    /// much claim to it as anyone.
    pub fn is_open_to_buyer(&self) -> bool {
        let has_only_trials =
            !self.licenses.is_empty() && self.licenses.iter().all(|license| license.is_trial);
        !self.is_erased() && self.organization().is_none() && has_only_trials
    }
}
