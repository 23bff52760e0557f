//! Updates a license from its purchase, without undoing the changes that the brand made by hand.

use serde::{Deserialize, Serialize};

use super::amendment::{amend, set_hold};
use super::{Amendment, KeyEvent, License, LicenseKey};
use crate::purchase::Entitlement;
use crate::{ProductId, Refusal, TermsChange, Timestamp};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Subscription {
    pub stripe_subscription_id: String,
    pub stripe_price_id: String,
    /// Whether the subscription will bill again.
    pub auto_renew: bool,
    pub cancel_at_period_end: bool,
}

/// The subscription's state when the license was last synced. The license changes only where this changes, so the
/// brand's own edits survive.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Billing {
    pub subscription: Subscription,
    pub product_id: ProductId,
    pub seats: Option<u32>,
    pub paid_until: Timestamp,
    /// The expiry that the brand last set by hand. A sync never sets an earlier one.
    pub floor: Option<Timestamp>,
    /// The expiry after the last sync. If the license now has another, the brand changed it.
    pub left_at: Option<Timestamp>,
}

pub(super) fn sync_with_purchase(
    key: &LicenseKey,
    license: &License,
    entitlement: Entitlement,
) -> Result<Vec<KeyEvent>, Refusal> {
    let Entitlement { product, seats, corrects_quantity, subscription, holds } = entitlement;
    let (known, mut amendment, mut billed) = (license.billing.as_deref(), Amendment::default(), None);
    if let Some((subscription, paid_until)) = subscription {
        let floor = known.and_then(|known| match license.expires_at {
            expiry if expiry == known.left_at => known.floor,
            expiry => Some(expiry.unwrap_or(Timestamp::MAX)),
        });
        let left_at = match floor {
            _ if known.is_some_and(|known| known.paid_until == paid_until) => license.expires_at,
            Some(Timestamp::MAX) => None,
            floor => floor.max(Some(paid_until)),
        };
        let seat_limit =
            if known.is_some_and(|known| known.seats == seats) { license.terms.seat_limit } else { seats };
        let billing = Billing { subscription, product_id: product.id, seats, paid_until, floor, left_at };
        // A key has one license for each product, so skip the plan change if the key already has the new product.
        let is_new_plan = known.is_some_and(|known| known.product_id != product.id)
            && key.licenses_of(Some(product.id)).next().is_none();
        amendment = Amendment {
            status: None,
            expires_at: Some(left_at),
            product: is_new_plan.then_some(product),
            terms: TermsChange { seat_limit: Some(seat_limit), ..TermsChange::default() },
        };
        billed = (known != Some(&billing))
            .then(|| KeyEvent::LicenseBilled { license_id: license.id, billing: Box::new(billing) });
    } else if corrects_quantity
        && license.product_id == product.id
        && license.terms.seat_limit == product.terms.seat_limit
    {
        amendment.terms.seat_limit = Some(seats);
    }
    let holds = holds.into_iter().filter_map(|(cause, status)| set_hold(license, cause, status, None));
    Ok(billed.into_iter().chain(amend(key, license, amendment, None)?).chain(holds).collect())
}
