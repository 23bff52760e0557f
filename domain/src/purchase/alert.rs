//! What staff must be told about a purchase: where the customer may not have what they paid for.

use std::collections::BTreeSet;
use std::fmt;

use serde::{Deserialize, Serialize};

use super::history::History;
use super::{FirstPayment, Purchase};
use crate::Status;
use crate::brand::Brand;
use crate::license_key::{Holds, LicenseKey};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, strum::IntoStaticStr)]
#[serde(tag = "kind", rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum Alert {
    /// `None` for an amount that was typed in.
    NotOurs {
        price_id: Option<String>,
    },
    Withheld {
        price_id: Option<String>,
    },
    SecondEdition {
        product_slug: String,
    },
    LinesMissing {
        invoice_id: String,
    },
    RefundFailed {
        refund_id: String,
    },
    KeyNotUsed,
    FewerSeats {
        product_slug: String,
    },
    BilledTwice {
        subscription_id: String,
    },
    FirstPaymentFailed,
}

impl fmt::Display for Alert {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NotOurs { price_id: Some(price) } => write!(
                formatter,
                "It pays for {price}, which no product or bundle has. Give that price to one, and it is licensed"
            ),
            Self::NotOurs { price_id: None } => {
                write!(formatter, "It pays for an item without a price, which gives no license")
            }
            Self::Withheld { price_id } => write!(
                formatter,
                "It pays for {}, which an earlier version did not license. Grant it, unless the customer has it already",
                price_id.as_deref().unwrap_or("an item")
            ),
            Self::SecondEdition { product_slug } => write!(
                formatter,
                "It pays for {product_slug} and for another edition or term of the same software, and a key holds only \
                 one. Provision {product_slug} on another key, or refund it"
            ),
            Self::LinesMissing { invoice_id } => write!(
                formatter,
                "The invoice {invoice_id} has more lines than its event told. Set STRIPE_SECRET_KEY, and run stripe sync"
            ),
            Self::RefundFailed { refund_id } => write!(
                formatter,
                "The refund {refund_id} failed or was cancelled, so the customer does not have that money, and keeps \
                 what it paid for"
            ),
            Self::KeyNotUsed => write!(
                formatter,
                "It names a key that could not take it, so it went on a new one. That key is unknown, erased, on hold or \
                 another organization's, has a license that this would not add to, or was named too late"
            ),
            Self::FewerSeats { product_slug } => write!(
                formatter,
                "It buys fewer seats of {product_slug} than the key's license had while it was still running. Raise \
                 the seats, unless the customer meant that"
            ),
            Self::BilledTwice { subscription_id } => write!(
                formatter,
                "The subscription {subscription_id} still bills for a license that this purchase now pays for. Cancel \
                 it at Stripe"
            ),
            Self::FirstPaymentFailed => write!(
                formatter,
                "Its first payment failed, so it has no license, but the subscription runs on. Cancel it at Stripe"
            ),
        }
    }
}

impl Purchase {
    /// Those that the facts call for now. `key` is the one that it has given.
    pub fn due_alerts(&self, brand: &Brand, key: Option<&LicenseKey>) -> BTreeSet<Alert> {
        let history = History::of(self, brand);
        let (mut items, mut alerts) = (history.items(), BTreeSet::new());
        // Nothing is owed for an item that was refunded or has ended.
        let is_owed = |holds: &Holds| holds.values().all(|status| *status != Status::Cancelled);
        items.retain(|item| is_owed(&history.holds_on(item)));
        let withheld = items.iter().filter(|item| item.is_withheld && item.listing.is_some());
        alerts.extend(withheld.map(|item| Alert::Withheld { price_id: item.price_id.clone() }));
        let is_failed = self.first_payment() == Some(FirstPayment::Failed)
            && self.checkouts().next().is_some()
            && !history.present_items().is_empty();
        alerts.extend(is_failed.then_some(Alert::FirstPaymentFailed));
        // Of a purchase that has given nothing, the event is listed as unapplied instead.
        let Some((fulfilment, key)) = self.fulfilment.zip(key) else { return alerts };

        let foreign = items.iter().filter(|item| item.listing.is_none());
        alerts.extend(foreign.map(|item| Alert::NotOurs { price_id: item.price_id.clone() }));
        let left_out = history.entitlements().1.into_iter().filter(|edition| is_owed(&edition.holds));
        alerts.extend(
            left_out.map(|edition| Alert::SecondEdition { product_slug: edition.product.slug.clone() }),
        );
        let unread = history.kept_invoices().filter(|invoice| invoice.lacks_lines());
        alerts.extend(unread.map(|invoice| Alert::LinesMissing { invoice_id: invoice.id.clone() }));
        alerts.extend(
            history
                .payments
                .failed_refunds()
                .map(|refund| Alert::RefundFailed { refund_id: refund.id.clone() }),
        );
        alerts.extend(
            self.named_key.filter(|named| *named != fulfilment.license_key_id).map(|_| Alert::KeyNotUsed),
        );
        let lowered =
            key.licenses.iter().filter_map(|license| license.grant_with_fewer_seats(&self.stripe_id));
        alerts.extend(lowered.map(|grant| Alert::FewerSeats { product_slug: grant.product_slug.clone() }));
        let needless =
            key.licenses.iter().filter_map(|license| license.subscription_replaced_by(&self.stripe_id));
        alerts.extend(needless.map(|subscription_id| Alert::BilledTwice { subscription_id }));
        alerts
    }

    /// The prices that it pays for and the brand did not sell, even if staff have dismissed that.
    pub fn foreign_price_ids(&self) -> impl Iterator<Item = &String> {
        self.alerts.raised.iter().filter_map(|alert| match alert {
            Alert::NotOurs { price_id } => price_id.as_ref(),
            _ => None,
        })
    }

    /// Whether there is something for staff to grant.
    pub fn has_withheld(&self) -> bool {
        self.alerts.raised.iter().any(|alert| matches!(alert, Alert::Withheld { .. }))
    }

    /// Those that were raised, and have been neither cleared nor dismissed.
    pub fn open_alerts(&self) -> impl Iterator<Item = &Alert> {
        self.alerts.raised.difference(&self.alerts.dismissed)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Alerts {
    pub(super) raised: BTreeSet<Alert>,
    pub(super) dismissed: BTreeSet<Alert>,
}
