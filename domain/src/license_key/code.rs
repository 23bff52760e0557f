//! Codes: keys that are issued in a [batch](crate::key_batch), and get their customer and license when redeemed.

use serde::{Deserialize, Serialize};

use super::provisioning::new_license;
use super::{KeyEvent, LicenseKey, Order};
use crate::{BatchId, Refusal, Timestamp, VaultRef};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Code {
    pub batch_id: BatchId,
    pub is_redeemed: bool,
}

/// The code was sold when its batch went out, so it is honored even if the product has since been archived.
pub(super) fn redeem(
    key: &LicenseKey,
    customer: VaultRef,
    order: Order,
    at: Timestamp,
) -> Result<Vec<KeyEvent>, Refusal> {
    key.require_redeemable()?;
    Ok([KeyEvent::CodeRedeemed { customer }].into_iter().chain(new_license(key, order, None, at)?).collect())
}

impl LicenseKey {
    /// Returns the code's batch.
    pub fn require_redeemable(&self) -> Result<BatchId, Refusal> {
        match self.code {
            None => {
                Err(Refusal::invalid("license_key")("is no code; it needs only to be activated".to_owned()))
            }
            Some(Code { is_redeemed: true, .. }) => Err(Refusal::CodeAlreadyRedeemed),
            Some(Code { batch_id, .. }) => Ok(batch_id),
        }
    }

    /// Only redemption gives a code a customer or a license, so that its batch's count and withdrawal hold.
    pub fn require_no_unredeemed_code(&self) -> Result<(), Refusal> {
        if self.code.is_some_and(|code| !code.is_redeemed) { Err(Refusal::CodeNotRedeemed) } else { Ok(()) }
    }
}
