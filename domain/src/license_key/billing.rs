//! Updates a license from its purchase, without undoing the changes that the brand made by hand.

use serde::{Deserialize, Serialize};

use super::amendment::{amend, set_hold};
use super::{Amendment, HoldCause, KeyEvent, License, LicenseKey};
use crate::purchase::Entitlement;
use crate::{ProductId, Refusal, Status, TermsChange, Timestamp};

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
    at: Timestamp,
) -> Result<Vec<KeyEvent>, Refusal> {
    let Entitlement { product, seats, assumed, is_lifetime, subscription, holds } = entitlement;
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
        // Skip the plan change if another of the key's licenses is in its way.
        let is_new_plan = known.is_some_and(|known| known.product_id != product.id)
            && key.require_room_for(&product, Some(license)).is_ok();
        let limits_updates =
            if is_new_plan { product.updates_days.is_some() } else { license.updates_until.is_some() };
        let is_news = is_new_plan || known.is_none_or(|known| known.paid_until != paid_until);
        amendment = Amendment {
            expires_at: Some(left_at),
            // A subscriber gets updates for at least as long as they have paid.
            updates_until: (limits_updates && is_news).then(|| license.updates_until.max(Some(paid_until))),
            product: is_new_plan.then_some(product),
            terms: TermsChange { seat_limit: Some(seat_limit), ..TermsChange::default() },
            ..Amendment::default()
        };
        billed = (known != Some(&billing))
            .then(|| KeyEvent::LicenseBilled { license_id: license.id, billing: Box::new(billing) });
    } else if let Some(assumed) = assumed.filter(|_| license.product_id == product.id) {
        amendment.terms.seat_limit = (assumed.seats == license.terms.seat_limit).then_some(seats);
        let was_wrong =
            assumed.is_lifetime != is_lifetime && assumed.is_lifetime == license.expires_at.is_none();
        amendment.expires_at = was_wrong.then(|| product.expiry_from(at).filter(|_| !is_lifetime));
    }
    let holds = holds.into_iter().filter_map(|(cause, status)| set_hold(license, cause, status, None));
    Ok(billed.into_iter().chain(amend(key, license, amendment, None, at)?).chain(holds).collect())
}

/// For a license of a bundle, once the subscription has moved to something that does not include it.
pub(super) fn leave_subscription(license: &License) -> Vec<KeyEvent> {
    let still_billed = license.billing.clone().filter(|billing| billing.subscription.auto_renew);
    let billed = still_billed.map(|mut billing| {
        billing.subscription.auto_renew = false;
        KeyEvent::LicenseBilled { license_id: license.id, billing }
    });
    billed
        .into_iter()
        .chain(set_hold(license, HoldCause::SubscriptionEnded, Status::Cancelled, None))
        .collect()
}

impl License {
    pub(crate) fn has_left_subscription(&self) -> bool {
        self.holds.contains_key(&HoldCause::SubscriptionEnded)
    }
}
