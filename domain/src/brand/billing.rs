//! A brand's choices for selling through Stripe.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BillingSettings {
    /// Stripe Tax adds the tax to the checkouts that the ledger makes.
    pub automatic_tax: bool,
    /// Those checkouts let a business enter its tax id.
    pub collect_tax_ids: bool,
    /// Those checkouts take promotion codes.
    pub promotion_codes: bool,
    /// While a subscription's collection is paused, its licenses go on. Otherwise they end with the time that was paid.
    pub access_while_paused: bool,
}

impl Default for BillingSettings {
    fn default() -> Self {
        Self {
            automatic_tax: false,
            collect_tax_ids: false,
            promotion_codes: false,
            access_while_paused: true,
        }
    }
}

/// New values for some of the settings; `None` leaves one as it is.
#[derive(Clone, Copy, Debug, Default)]
pub struct BillingSettingsChange {
    pub automatic_tax: Option<bool>,
    pub collect_tax_ids: Option<bool>,
    pub promotion_codes: Option<bool>,
    pub access_while_paused: Option<bool>,
}

impl BillingSettingsChange {
    pub(super) fn apply_to(self, old: BillingSettings) -> BillingSettings {
        BillingSettings {
            automatic_tax: self.automatic_tax.unwrap_or(old.automatic_tax),
            collect_tax_ids: self.collect_tax_ids.unwrap_or(old.collect_tax_ids),
            promotion_codes: self.promotion_codes.unwrap_or(old.promotion_codes),
            access_while_paused: self.access_while_paused.unwrap_or(old.access_while_paused),
        }
    }
}
