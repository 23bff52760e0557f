//! What Stripe has said about a purchase, without anything personal. These are stored in events.

use serde::{Deserialize, Serialize};

use crate::{OrganizationId, Timestamp};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Fact {
    Subscription(Snapshot),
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
pub struct Snapshot {
    /// The event's `created`, or when it was fetched.
    pub as_of: Timestamp,
    pub source: Source,
    pub status: SubscriptionStatus,
    pub items: Vec<Item>,
    /// As opposed to invoices that are sent and paid later.
    pub charges_automatically: bool,
    /// By `cancel_at` or by `cancel_at_period_end`.
    pub is_ending: bool,
    pub latest_invoice: Option<String>,
    /// From its metadata.
    pub organization_id: Option<OrganizationId>,
    /// What an update replaced, which orders updates that share a second.
    pub previous: Previous,
}

/// In the order in which they follow each other within one second.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Source {
    Created,
    Updated,
    Fetched,
}

/// Between two of one second that nothing else orders, the later here wins.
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
    /// The subscription item's, where Stripe gives it.
    pub id: Option<String>,
    pub period_end: Timestamp,
    pub period_start: Timestamp,
    pub price_id: String,
    pub quantity: u32,
}

/// `None` for what the update left alone.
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
    /// Without prorations, which pay for a change and add no time.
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
    /// Or given up as uncollectible.
    Voided,
    Paid,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Checkout {
    pub id: String,
    /// Or needs no payment.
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
    /// Price ids and quantities. Only Stripe's API has them, so they may be unknown.
    pub items: Vec<(String, u32)>,
    pub product_slug: Option<String>,
}

/// A dispute only ever moves down this list, so its state is the last that Stripe has named.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum DisputeState {
    /// The bank asks; no money has moved.
    Inquiry,
    Open,
    Won,
    Lost,
}

impl Fact {
    /// The ids that this fact shows to be of one payment. Refunds and disputes name nothing else.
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
            Self::Subscription(Snapshot { items, .. }) | Self::Invoice(Invoice { lines: items, .. }) => {
                items.iter().map(|item| item.price_id.as_str()).collect()
            }
            Self::Checkout(Checkout { sale: Some(sale), .. }) => {
                sale.items.iter().map(|(price, _)| price.as_str()).collect()
            }
            _ => Vec::new(),
        }
    }
}
