//! Forgetting a key's customer.

use super::{Cause, KeyEvent, LicenseKey};
use crate::Refusal;

impl LicenseKey {
    pub fn is_erased(&self) -> bool {
        self.issued.is_some_and(|issued| issued.key.is_none())
    }

    /// An erased key takes no more events: a reason, or a stored answer, could name the customer again.
    pub(super) fn require_not_erased(&self) -> Result<(), Refusal> {
        if self.is_erased() {
            return Err(Refusal::erased("The customer was erased, so this license can no longer change"));
        }
        Ok(())
    }
}

/// Seats stay taken: they are history, and without the key's secret they name no site.
pub(super) fn erase(key: &LicenseKey) -> Vec<KeyEvent> {
    if key.issued.is_none() || key.is_erased() {
        return Vec::new();
    }
    let cancellations = key.licenses.iter().map(|license| KeyEvent::LicenseCancelled {
        license_id: license.id,
        cause: Cause::Erasure,
        reason: None,
    });
    cancellations.chain([KeyEvent::CustomerErased]).collect()
}
