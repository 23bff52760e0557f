//! A Stripe subscription, one-time checkout or one-off invoice: the facts that Stripe has reported, the buyer, and the
//! licenses it gave.

mod alert;
mod change;
mod collection;
mod entitlement;
mod events;
mod facts;
mod history;
mod items;
mod next_step;
mod offer;
mod owner;
mod paid_time;
mod payer;
mod payments;
mod snapshot_order;
mod subscribed;

use std::collections::BTreeSet;

use rpds::RedBlackTreeSetSync;
use serde::{Deserialize, Serialize};

pub use alert::{Alert, Alerts};
pub use change::{Change, ChangeRequest};
pub use collection::{Bill, BillState, FirstPayment};
pub use entitlement::{Assumption, Entitlement};
pub use events::{PurchaseEvent, PurchaseEventType};
pub use facts::{
    Amounts, Checkout, DisputeState, Fact, Invoice, InvoiceDetails, InvoiceState, Item, Money, Previous,
    RefundAttempt, Sale, SnapshotSource, SubscriptionSnapshot, SubscriptionStatus,
};
pub use items::{PaidItem, Withheld};
pub use next_step::{LicenseStep, NextStep};
pub use offer::{ForSale, Offer, Quantity};
pub use owner::{KeyUse, Owner, OwnerEvidence, label_of};
pub use payer::{Involvement, PaidBy};

use crate::brand::Brand;
use crate::encoding::is_default;
use crate::event::aggregate;
use crate::{KeyId, LicenseId, OrganizationId, Refusal, Timestamp, VaultId, VaultRef, Violation};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Purchase {
    /// Stripe's id of the subscription, the checkout or the invoice. Empty until the purchase is opened.
    pub stripe_id: String,
    pub opened_at: Timestamp,
    #[serde(with = "crate::encoding::as_json_text")]
    pub facts: RedBlackTreeSetSync<Fact>,
    /// The vault record with the buyer's email, and where that came from.
    pub buyer: Option<(BuyerSource, VaultId)>,
    /// The record with the id of Stripe's customer.
    pub customer: Option<VaultId>,
    #[serde(with = "crate::encoding::as_json")]
    pub fulfilment: Option<Fulfilment>,
    /// Its licenses besides the one in `fulfilment`.
    pub further_licenses: Vec<LicenseId>,
    /// The key that the licenses are to go on.
    pub named_key: Option<KeyId>,
    pub is_buyer_erased: bool,
    /// `false` for one that was opened when only a first item was licensed, until it has been reviewed.
    pub takes_all_items: bool,
    pub withheld: Withheld,
    /// When that was withheld.
    pub reviewed_at: Timestamp,
    /// The vault records of why its alerts were dismissed, which may name the key's holder.
    pub reasons: Vec<VaultId>,
    #[serde(with = "crate::encoding::as_json_text")]
    pub alerts: Alerts,
}

/// The Stripe object that gave the buyer's email. A later variant overrides an earlier one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum BuyerSource {
    Customer,
    Invoice,
    Checkout,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Fulfilment {
    pub license_key_id: KeyId,
    pub license_id: LicenseId,
    pub organization_id: OrganizationId,
    /// The buyer record whose email the key was given. `None` if the buyer was unknown, and an owner's email was used
    /// instead.
    pub buyer: Option<VaultId>,
    /// The sale was fulfilled from its product slug alone, and has a quantity of one until Stripe reports the real
    /// one.
    #[serde(default, skip_serializing_if = "is_default")]
    pub lacks_quantity: bool,
    /// The key was there before, and stays its holder's. `organization_id` is then only the payer's.
    #[serde(default, skip_serializing_if = "is_default")]
    pub keeps_holder: bool,
}

#[derive(Clone, Debug)]
pub enum PurchaseCommand {
    RecordFact {
        stripe_id: String,
        fact: Fact,
    },
    IdentifyBuyer {
        witness: BuyerSource,
        buyer: VaultRef,
    },
    IdentifyCustomer {
        customer: VaultRef,
    },
    NameKey(KeyId),
    /// Withholds what a purchase has dropped, if it was opened when only a first item was licensed.
    Review(Box<Brand>),
    /// Withholds all of a one-off invoice that was paid before those were licensed.
    WithholdAll,
    GrantWithheld,
    /// Raises and clears alerts, so that these are left.
    SetAlerts(BTreeSet<Alert>),
    DismissAlerts {
        reason: VaultRef,
    },
    Fulfil(Fulfilment),
    Extend(LicenseId),
    /// Erases a record of someone other than the buyer: an address that Stripe has replaced, or one of `reasons`.
    ForgetBuyer {
        record: VaultId,
    },
    EraseBuyer,
}

aggregate!(Purchase, "purchase", PurchaseCommand, PurchaseEvent);

pub fn decide(
    purchase: &Purchase,
    command: PurchaseCommand,
    _: Timestamp,
) -> Result<Vec<PurchaseEvent>, Refusal> {
    let event = match command {
        PurchaseCommand::RecordFact { stripe_id, fact } => {
            let opened = purchase
                .stripe_id
                .is_empty()
                .then_some(PurchaseEvent::PurchaseOpened { stripe_id, takes_all_items: true });
            let noted = purchase.is_new(&fact).then_some(PurchaseEvent::StripeFactNoted { fact });
            return Ok(opened.into_iter().chain(noted).collect());
        }
        _ if purchase.stripe_id.is_empty() => None,
        PurchaseCommand::Extend(license_id) => purchase
            .license_ids()
            .all(|given| given != license_id)
            .then_some(PurchaseEvent::PurchaseExtended { license_id }),
        PurchaseCommand::Review(brand) => (!purchase.takes_all_items)
            .then(|| PurchaseEvent::PurchaseReviewed(purchase.dropped_items(&brand))),
        PurchaseCommand::WithholdAll => {
            let sources = BTreeSet::from([purchase.stripe_id.clone()]);
            Some(PurchaseEvent::PurchaseReviewed(Withheld { sources, ..Withheld::default() }))
        }
        PurchaseCommand::GrantWithheld => {
            if !purchase.has_withheld() {
                return Err(Refusal::NothingWithheld);
            }
            if purchase.is_buyer_erased && purchase.fulfilment.is_none() {
                return Err(Refusal::erased("The buyer was erased, so there is nobody to grant it to"));
            }
            Some(PurchaseEvent::WithheldItemsGranted)
        }
        PurchaseCommand::SetAlerts(due) => {
            let cleared = purchase.alerts.raised.difference(&due).cloned();
            let raised = due.difference(&purchase.alerts.raised).cloned();
            let cleared = cleared.map(|alert| PurchaseEvent::PurchaseAlertCleared { alert });
            return Ok(cleared
                .chain(raised.map(|alert| PurchaseEvent::PurchaseAlertRaised { alert }))
                .collect());
        }
        PurchaseCommand::DismissAlerts { reason } => {
            let (alerts, reason) = (
                Vec::from_iter(purchase.open_alerts().cloned()),
                Some(reason).filter(|_| !purchase.is_buyer_erased),
            );
            (!alerts.is_empty()).then_some(PurchaseEvent::PurchaseAlertsDismissed { alerts, reason })
        }
        // Stripe keeps reporting the buyer, which must not undo an erasure.
        _ if purchase.is_buyer_erased => None,
        PurchaseCommand::IdentifyBuyer { witness, buyer } => {
            let is_better = purchase.buyer.is_none_or(|(known, _)| witness > known);
            is_better.then_some(PurchaseEvent::BuyerIdentified { witness, buyer })
        }
        PurchaseCommand::IdentifyCustomer { customer } => {
            purchase.customer.is_none().then_some(PurchaseEvent::StripeCustomerIdentified { customer })
        }
        PurchaseCommand::NameKey(license_key_id) => {
            purchase.named_key.is_none().then_some(PurchaseEvent::TrialKeyNamed { license_key_id })
        }
        PurchaseCommand::Fulfil(fulfilment) => {
            (purchase.fulfilment != Some(fulfilment)).then_some(PurchaseEvent::PurchaseFulfilled(fulfilment))
        }
        PurchaseCommand::ForgetBuyer { record } => Some(PurchaseEvent::BuyerForgotten { record }),
        PurchaseCommand::EraseBuyer => Some(PurchaseEvent::BuyerErased),
    };
    Ok(Vec::from_iter(event))
}

#[deny(clippy::wildcard_enum_match_arm, clippy::match_wildcard_for_single_variants)]
pub fn evolve(purchase: &mut Purchase, event: PurchaseEvent, at: Timestamp) {
    match event {
        PurchaseEvent::PurchaseOpened { stripe_id, takes_all_items } => {
            (purchase.stripe_id, purchase.opened_at, purchase.takes_all_items) =
                (stripe_id, at, takes_all_items);
        }
        PurchaseEvent::StripeFactNoted { fact } => purchase.facts.insert_mut(fact),
        PurchaseEvent::BuyerIdentified { witness, buyer } => purchase.buyer = Some((witness, buyer.id)),
        PurchaseEvent::StripeCustomerIdentified { customer } => purchase.customer = Some(customer.id),
        PurchaseEvent::PurchaseFulfilled(fulfilment) => purchase.fulfilment = Some(fulfilment),
        PurchaseEvent::PurchaseExtended { license_id } => purchase.further_licenses.push(license_id),
        PurchaseEvent::TrialKeyNamed { license_key_id } => purchase.named_key = Some(license_key_id),
        PurchaseEvent::PurchaseReviewed(withheld) => {
            (purchase.withheld, purchase.reviewed_at, purchase.takes_all_items) = (withheld, at, true)
        }
        PurchaseEvent::WithheldItemsGranted => purchase.withheld = Withheld::default(),
        PurchaseEvent::PurchaseAlertRaised { alert } => {
            purchase.alerts.raised.insert(alert);
        }
        PurchaseEvent::PurchaseAlertCleared { alert } => {
            purchase.alerts.raised.remove(&alert);
            purchase.alerts.dismissed.remove(&alert);
        }
        PurchaseEvent::PurchaseAlertsDismissed { alerts, reason } => {
            purchase.alerts.dismissed.extend(alerts);
            purchase.reasons.extend(reason.map(|reason| reason.id));
        }
        PurchaseEvent::BuyerForgotten { record } => purchase.reasons.retain(|reason| *reason != record),
        PurchaseEvent::BuyerErased => {
            purchase.reasons.clear();
            (purchase.buyer, purchase.customer, purchase.is_buyer_erased) = (None, None, true)
        }
    }
}

impl Purchase {
    /// The licenses that it has given or added to, oldest first.
    pub fn license_ids(&self) -> impl Iterator<Item = LicenseId> {
        self.fulfilment
            .map(|fulfilment| fulfilment.license_id)
            .into_iter()
            .chain(self.further_licenses.iter().copied())
    }

    /// Whether a fact is worth recording. One that only repeats a known state at a later time is not, or polling would
    /// grow the log.
    fn is_new(&self, fact: &Fact) -> bool {
        let is_known = match fact {
            Fact::Subscription(fetched @ SubscriptionSnapshot { source: SnapshotSource::Fetched, .. }) => {
                self.latest().is_some_and(|latest| latest.has_same_state(fetched))
            }
            Fact::RefundAttempt(RefundAttempt { id, failed_at: Some(at), .. }) => self
                .refund_attempts()
                .any(|known| known.id == *id && known.failed_at.is_some_and(|known| known <= *at)),
            Fact::Dispute { id, state: state @ (DisputeState::Won | DisputeState::Lost), .. } => {
                self.disputes().get(id.as_str()).is_some_and(|(known, _)| known == state)
            }
            _ => false,
        };
        !is_known && !self.facts.contains(fact)
    }

    #[deny(clippy::wildcard_enum_match_arm, clippy::match_wildcard_for_single_variants)]
    fn find_violation(&self, event: &PurchaseEvent, _: Timestamp) -> Option<Violation> {
        match event {
            PurchaseEvent::PurchaseFulfilled(new) => {
                let rule = "one purchase gave a second license";
                (new.license_id != self.fulfilment?.license_id)
                    .then(|| Violation { license_id: Some(new.license_id), rule: rule.to_owned() })
            }
            PurchaseEvent::PurchaseExtended { license_id } => {
                let rule = "a purchase gave a further license before its first, or the same one twice";
                (self.fulfilment.is_none() || self.license_ids().any(|given| given == *license_id))
                    .then(|| Violation { license_id: Some(*license_id), rule: rule.to_owned() })
            }
            // These grant nothing, and Stripe may report things in any order.
            PurchaseEvent::PurchaseOpened { .. }
            | PurchaseEvent::StripeFactNoted { .. }
            | PurchaseEvent::BuyerIdentified { .. }
            | PurchaseEvent::StripeCustomerIdentified { .. }
            | PurchaseEvent::TrialKeyNamed { .. }
            | PurchaseEvent::PurchaseReviewed(_)
            | PurchaseEvent::WithheldItemsGranted
            | PurchaseEvent::PurchaseAlertRaised { .. }
            | PurchaseEvent::PurchaseAlertCleared { .. }
            | PurchaseEvent::PurchaseAlertsDismissed { .. }
            | PurchaseEvent::BuyerForgotten { .. }
            | PurchaseEvent::BuyerErased => None,
        }
    }

    fn heap_bytes(&self) -> usize {
        self.facts.size() * 512
    }
}
