//! Erasing a key's customer.

use serde::{Deserialize, Serialize};

use super::{HoldCause, KeyEvent, LicenseKey};
use crate::Refusal;

/// Why a customer was erased. It is a fixed list, since free text would outlive the erasure and could name them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, strum::IntoStaticStr)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum ErasureGround {
    CustomerRequest,
    RetentionEnded,
    LegalOrder,
    EnteredInError,
}

impl ErasureGround {
    pub const ALL: [Self; 4] =
        [Self::CustomerRequest, Self::RetentionEnded, Self::LegalOrder, Self::EnteredInError];

    pub fn description(self) -> &'static str {
        match self {
            Self::CustomerRequest => "The customer asked for it",
            Self::RetentionEnded => "The retention period has ended",
            Self::LegalOrder => "A court or an authority ordered it",
            Self::EnteredInError => "Test data, or entered in error",
        }
    }
}

impl LicenseKey {
    pub fn is_erased(&self) -> bool {
        self.issued.is_some_and(|issued| issued.key.is_none())
    }

    /// A key that has had a customer is erased with all else of theirs, and so by their address.
    pub fn require_erasable_alone(&self) -> Result<(), Refusal> {
        if self.has_had_customer() {
            return Err(Refusal::invalid("license_key")(
                "has had a customer; erase them by their address".to_owned(),
            ));
        }
        self.require_no_unredeemed_code()
    }

    /// An erased key takes no more events: a reason, or a stored answer, could name the customer again.
    pub fn require_not_erased(&self) -> Result<(), Refusal> {
        if self.is_erased() {
            return Err(Refusal::erased("The customer was erased, so this license can no longer change"));
        }
        Ok(())
    }
}

/// Activations are left in place as history. Without the key's secret, their digests identify no site.
pub(super) fn erase(key: &LicenseKey, ground: Option<ErasureGround>) -> Vec<KeyEvent> {
    if key.issued.is_none() || key.is_erased() {
        return Vec::new();
    }
    let cancellations = key.licenses.iter().map(|license| KeyEvent::LicenseCancelled {
        license_id: license.id,
        cause: HoldCause::Erasure,
        reason: None,
    });
    cancellations.chain([KeyEvent::CustomerErased { ground }]).collect()
}
