//! What Stripe has said about a purchase, and what came of applying it. The inbox stores notices as JSON.

use ledger_domain::purchase::{BuyerSource, Fact};
use ledger_domain::{Email, KeyId};
use serde::{Deserialize, Serialize};

/// One thing that Stripe has said, in an event or in an answer of its API.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StripeNotice {
    /// The id of the event, or of the object that was fetched. The log names it as the actor.
    pub cause: String,
    /// The id of the subscription, the one-time checkout or the one-off invoice; `None` where only the payment is named.
    pub purchase: Option<String>,
    pub fact: Fact,
    pub customer_id: Option<String>,
    pub buyer: Option<Buyer>,
    /// The metadata's `license_key_id`: the key that the purchase is to go on.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub named_key: Option<KeyId>,
    /// The invoice that a one-time checkout made, whose own events report the same sale.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub invoice: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Buyer {
    #[serde(rename = "witness")]
    pub source: BuyerSource,
    pub email: Email,
    pub name: Option<String>,
}

/// What applying a notice did.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct NoticeOutcome {
    /// Whether any event was appended.
    #[serde(rename = "is_news")]
    pub has_new_events: bool,
    /// `None` if the notice has had its whole effect.
    #[serde(rename = "obstacle")]
    pub blocker: Option<Blocker>,
    /// The ids of the purchase and of payments that other notices may have been waiting for.
    #[serde(rename = "provides")]
    pub unblocks: Vec<String>,
}

impl NoticeOutcome {
    /// The ids to wake stored events with, once the notices of one event are applied. There are none if the event is
    /// blocked and made no progress, or two such events would keep waking each other.
    pub fn ids_to_wake(outcomes: &[Self]) -> Vec<String> {
        let is_stuck = outcomes.iter().any(|outcome| outcome.blocker.is_some())
            && !outcomes.iter().any(|outcome| outcome.has_new_events);
        if is_stuck {
            Vec::new()
        } else {
            outcomes.iter().flat_map(|outcome| outcome.unblocks.clone()).collect()
        }
    }
}

/// Why a notice must be applied again later.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Blocker {
    /// No plan of the brand has any of these prices, and no product this slug.
    UnknownProduct { price_ids: Vec<String>, product_slug: Option<String> },
    /// No purchase is known to have been paid under any of these ids.
    UnknownPayment { ids: Vec<String> },
    /// The purchase is paid, but nothing says yet who bought it.
    UnknownBuyer { purchase: String },
}
