//! The facts that Stripe has reported about a purchase. They are stored in events, so they hold nothing personal.

use serde::{Deserialize, Serialize};

use crate::{OrganizationId, Timestamp};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Fact {
    Subscription(SubscriptionSnapshot),
    Invoice(Invoice),
    Checkout(Checkout),
    /// These ids (of an invoice, a charge, a payment intent) all name one payment.
    Payment {
        ids: Vec<String>,
    },
    /// The payment with one of these ids was refunded in full.
    Refund {
        payment: Vec<String>,
    },
    Dispute {
        id: String,
        payment: Vec<String>,
        state: DisputeState,
    },
}

/// A subscription as it was at one instant.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SubscriptionSnapshot {
    /// The event's `created`, or when it was fetched.
    pub as_of: Timestamp,
    pub source: SnapshotSource,
    pub status: SubscriptionStatus,
    pub items: Vec<Item>,
    /// `false` if its invoices are sent out and paid later.
    pub charges_automatically: bool,
    /// Whether it is set to end, by `cancel_at` or by `cancel_at_period_end`.
    pub is_ending: bool,
    pub latest_invoice: Option<String>,
    /// From its metadata.
    pub organization_id: Option<OrganizationId>,
    /// The values that this update replaced. They put updates from the same second in order.
    pub previous: Previous,
}

/// How a snapshot was obtained. Within one second, a later variant counts as newer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SnapshotSource {
    Created,
    Updated,
    Fetched,
}

/// Stripe's status of a subscription. If nothing else orders two snapshots from the same second, the later variant
/// counts as newer.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Serialize,
    Deserialize,
    strum::Display,
    strum::EnumString,
)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum SubscriptionStatus {
    Incomplete,
    Trialing,
    Active,
    PastDue,
    Unpaid,
    Paused,
    IncompleteExpired,
    Canceled,
}

impl SubscriptionStatus {
    pub fn is_final(self) -> bool {
        matches!(self, Self::Canceled | Self::IncompleteExpired)
    }
}

/// An item of a subscription, or a line of an invoice that buys time.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Item {
    /// The id of the subscription item, where Stripe gives it.
    pub id: Option<String>,
    pub period_end: Timestamp,
    pub period_start: Timestamp,
    pub price_id: String,
    pub quantity: u32,
}

/// The values before an update. A field is `None` if the update did not change it.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Previous {
    pub status: Option<SubscriptionStatus>,
    pub is_ending: Option<bool>,
    pub price_id: Option<String>,
    pub quantity: Option<u32>,
    pub period_end: Option<Timestamp>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Invoice {
    pub id: String,
    pub state: InvoiceState,
    /// Leaves out prorations, which pay for a change and add no time.
    pub lines: Vec<Item>,
    /// Its charge and payment intent, where Stripe gives them.
    pub payment: Vec<String>,
    /// From the subscription's metadata.
    pub organization_id: Option<OrganizationId>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum InvoiceState {
    Failed,
    /// Voided, or marked uncollectible.
    Voided,
    Paid,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Checkout {
    pub id: String,
    /// Also `true` if no payment is needed.
    pub is_paid: bool,
    /// Its invoice and payment intent, where Stripe gives them.
    pub payment: Vec<String>,
    /// From its metadata, and never from `client_reference_id`, which a buyer can set.
    pub organization_id: Option<OrganizationId>,
    /// `None` if it starts a subscription.
    pub sale: Option<Sale>,
}

/// What a one-time checkout sold.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Sale {
    /// Price ids and quantities. Webhooks do not carry them, so this is empty unless they were fetched from Stripe's
    /// API.
    pub items: Vec<(String, u32)>,
    pub product_slug: Option<String>,
}

/// A dispute only moves down this list, so its current state is the greatest that Stripe has reported.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum DisputeState {
    /// The bank has asked for information, and no money has moved.
    Inquiry,
    Open,
    Won,
    Lost,
}

impl Fact {
    /// The ids that, by this fact, all name one payment. Refunds and disputes are matched to a purchase by these
    /// alone.
    pub fn payment_ids(&self) -> Vec<&str> {
        let (own, ids) = match self {
            Self::Subscription(_) => return Vec::new(),
            Self::Invoice(Invoice { id, payment, .. }) | Self::Checkout(Checkout { id, payment, .. }) => {
                (Some(id), payment)
            }
            Self::Payment { ids: payment } | Self::Refund { payment } | Self::Dispute { payment, .. } => {
                (None, payment)
            }
        };
        own.into_iter().chain(ids).map(String::as_str).collect()
    }

    pub fn price_ids(&self) -> Vec<&str> {
        match self {
            Self::Subscription(SubscriptionSnapshot { items, .. })
            | Self::Invoice(Invoice { lines: items, .. }) => {
                items.iter().map(|item| item.price_id.as_str()).collect()
            }
            Self::Checkout(Checkout { sale: Some(sale), .. }) => {
                sale.items.iter().map(|(price, _)| price.as_str()).collect()
            }
            _ => Vec::new(),
        }
    }
}
