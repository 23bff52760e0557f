//! The facts that Stripe has reported about a purchase. They are stored in events, so they hold nothing personal.
//!
//! Each field that is left out when empty came with version 2 of the event.

use serde::{Deserialize, Serialize};

use crate::encoding::is_default;
use crate::{OrganizationId, Timestamp};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Fact {
    Subscription(SubscriptionSnapshot),
    Invoice(Invoice),
    Checkout(Checkout),
    /// The first id, of an invoice or a charge, was paid by the payment that the others name.
    Payment {
        ids: Vec<String>,
    },
    /// A charge was refunded in full. Its id is the first of `payment`.
    Refund {
        payment: Vec<String>,
        #[serde(default, skip_serializing_if = "is_default")]
        amount: Option<Money>,
        /// The event's `created`; `None` if the charge was fetched.
        #[serde(default, skip_serializing_if = "is_default")]
        as_of: Option<Timestamp>,
    },
    RefundAttempt(RefundAttempt),
    Dispute {
        id: String,
        payment: Vec<String>,
        state: DisputeState,
        /// When it was seen to be won or lost.
        #[serde(default, skip_serializing_if = "is_default")]
        as_of: Option<Timestamp>,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Money {
    /// In the currency's smallest unit.
    pub amount: i64,
    pub currency: String,
}

/// What a checkout or an invoice came to, in the currency's smallest unit.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Amounts {
    pub currency: String,
    /// With tax, and after discounts.
    pub total: i64,
    pub tax: i64,
    pub discount: i64,
    /// Less than the total where the customer's balance at Stripe covered the rest.
    pub paid: i64,
    /// It is from a sandbox, so no money moved.
    pub is_test: bool,
}

/// One refund of all or part of a charge. It can fail long after it seemed to succeed.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RefundAttempt {
    pub id: String,
    /// The charge and its payment intent.
    pub payment: Vec<String>,
    pub amount: i64,
    /// When it was seen to have failed or been cancelled.
    pub failed_at: Option<Timestamp>,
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
    /// Its `cancel_at`, which may be many periods away.
    #[serde(default, skip_serializing_if = "is_default")]
    pub ends_at: Option<Timestamp>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_collection_paused: bool,
    /// How long the customer has to pay an invoice that is sent out.
    #[serde(default, skip_serializing_if = "is_default")]
    pub days_until_due: Option<u32>,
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
    /// Each price and quantity, if it had or now has several items. The fields above tell only of the first.
    #[serde(default, skip_serializing_if = "is_default")]
    pub items: Option<Vec<(String, u32)>>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_collection_paused: Option<bool>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Invoice {
    pub id: String,
    pub state: InvoiceState,
    /// Those that bill a period of a subscription.
    pub lines: Vec<Item>,
    /// Its charge and payment intent, where Stripe gives them.
    pub payment: Vec<String>,
    /// From the subscription's metadata.
    pub organization_id: Option<OrganizationId>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub details: Option<Box<InvoiceDetails>>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(default)]
pub struct InvoiceDetails {
    pub created_at: Option<Timestamp>,
    pub amounts: Option<Amounts>,
    /// `None` if it is charged automatically.
    #[serde(skip_serializing_if = "is_default")]
    pub due_at: Option<Timestamp>,
    #[serde(skip_serializing_if = "is_default")]
    pub paid_at: Option<Timestamp>,
    /// The prorations that bill the rest of a period.
    #[serde(skip_serializing_if = "is_default")]
    pub debits: Vec<Item>,
    /// The prorations that give back the rest of a period.
    #[serde(skip_serializing_if = "is_default")]
    pub credits: Vec<Item>,
    /// The price and quantity of each one-time item. An amount that was typed in may have no price.
    #[serde(skip_serializing_if = "is_default")]
    pub one_time_items: Vec<(Option<String>, u32)>,
    /// It is for no subscription.
    #[serde(skip_serializing_if = "is_default")]
    pub is_one_off: bool,
    /// It has more lines than Stripe has told.
    #[serde(skip_serializing_if = "is_default")]
    pub lacks_lines: bool,
}

/// An invoice only moves down this list.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum InvoiceState {
    /// Sent out, with a due date.
    Open,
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
    /// Its delayed payment, such as a bank debit, failed.
    #[serde(default, skip_serializing_if = "is_default")]
    pub has_failed: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub amounts: Option<Amounts>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub created_at: Option<Timestamp>,
}

/// What a one-time checkout sold.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Sale {
    /// Price ids and quantities. Webhooks do not carry them, so this is empty unless they were fetched from Stripe's
    /// API.
    pub items: Vec<(String, u32)>,
    pub product_slug: Option<String>,
}

/// Where no dates say otherwise, a dispute has moved down this list: a bank can still give up one that it had won.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum DisputeState {
    /// The bank has asked for information, and no money has moved.
    Inquiry,
    Open,
    Lost,
    Won,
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
            Self::Payment { ids: payment }
            | Self::Refund { payment, .. }
            | Self::RefundAttempt(RefundAttempt { payment, .. })
            | Self::Dispute { payment, .. } => (None, payment),
        };
        own.into_iter().chain(ids).map(String::as_str).collect()
    }

    pub fn price_ids(&self) -> Vec<&str> {
        match self {
            Self::Subscription(snapshot) => {
                snapshot.items.iter().map(|item| item.price_id.as_str()).collect()
            }
            Self::Invoice(invoice) => {
                let once = invoice.one_time_items().iter().filter_map(|(price, _)| price.as_deref());
                invoice.lines.iter().map(|line| line.price_id.as_str()).chain(once).collect()
            }
            Self::Checkout(Checkout { sale: Some(sale), .. }) => {
                sale.items.iter().map(|(price, _)| price.as_str()).collect()
            }
            _ => Vec::new(),
        }
    }

    pub fn is_one_off_paid_before(&self, instant: Timestamp) -> bool {
        let Self::Invoice(Invoice { details: Some(details), .. }) = self else { return false };
        details.is_one_off && details.paid_at.is_some_and(|paid| paid < instant)
    }

    /// Whether it says something that version 1 of the event cannot.
    pub(super) fn needs_version_2(&self) -> bool {
        match self {
            Self::Subscription(snapshot) => {
                let SubscriptionSnapshot { ends_at, is_collection_paused, days_until_due, previous, .. } =
                    snapshot;
                !is_default(&(
                    *ends_at,
                    *is_collection_paused,
                    *days_until_due,
                    previous.is_collection_paused,
                )) || previous.items.is_some()
            }
            Self::Invoice(invoice) => invoice.details.is_some() || invoice.state == InvoiceState::Open,
            Self::Checkout(checkout) => {
                checkout.has_failed || checkout.amounts.is_some() || checkout.created_at.is_some()
            }
            Self::Payment { .. } => false,
            Self::Refund { amount, as_of, .. } => amount.is_some() || as_of.is_some(),
            Self::RefundAttempt(_) => true,
            Self::Dispute { as_of, .. } => as_of.is_some(),
        }
    }
}

impl Invoice {
    pub fn amounts(&self) -> Option<&Amounts> {
        self.details.as_ref()?.amounts.as_ref()
    }

    pub fn debits(&self) -> &[Item] {
        self.details.as_ref().map_or(&[], |details| &details.debits)
    }

    pub fn credits(&self) -> &[Item] {
        self.details.as_ref().map_or(&[], |details| &details.credits)
    }

    pub fn one_time_items(&self) -> &[(Option<String>, u32)] {
        self.details.as_ref().map_or(&[], |details| &details.one_time_items)
    }

    pub fn is_one_off(&self) -> bool {
        self.details.as_ref().is_some_and(|details| details.is_one_off)
    }

    pub fn lacks_lines(&self) -> bool {
        self.details.as_ref().is_some_and(|details| details.lacks_lines)
    }
}
