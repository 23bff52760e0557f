//! A Stripe subscription or one-time checkout: the facts that Stripe has reported, the buyer, and the licenses
//! it gave.

mod entitlement;
mod events;
mod facts;
mod next_step;
mod offer;
mod owner;
mod payer;
mod payments;
mod snapshot_order;

use rpds::RedBlackTreeSetSync;
use serde::{Deserialize, Serialize};

pub use entitlement::{Assumption, Entitlement, licensed_item};
pub use events::{PurchaseEvent, PurchaseEventType};
pub use facts::{
    Checkout, DisputeState, Fact, Invoice, InvoiceState, Item, Previous, Sale, SnapshotSource,
    SubscriptionSnapshot, SubscriptionStatus,
};
pub use next_step::{LicenseStep, NextStep};
pub use offer::{ForSale, Offer, Quantity};
pub use owner::{Owner, OwnerEvidence};
pub use payer::{Involvement, PaidBy};

use crate::event::aggregate;
use crate::{KeyId, LicenseId, OrganizationId, Refusal, Timestamp, VaultId, VaultRef, Violation};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Purchase {
    /// Stripe's id of the subscription or the one-time checkout. Empty until the purchase is opened.
    pub stripe_id: String,
    pub facts: RedBlackTreeSetSync<Fact>,
    /// The vault record with the buyer's email, and where that came from.
    pub buyer: Option<(BuyerSource, VaultId)>,
    /// The record with the id of Stripe's customer.
    pub customer: Option<VaultId>,
    #[serde(with = "crate::encoding::as_json")]
    pub fulfilment: Option<Fulfilment>,
    /// The licenses of a bundle, besides the one in `fulfilment`.
    pub further_licenses: Vec<LicenseId>,
    /// The key that the licenses go on, if it still has only trials by then.
    pub trial_key: Option<KeyId>,
    pub is_buyer_erased: bool,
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
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub lacks_quantity: bool,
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
    NameTrialKey(KeyId),
    Fulfil(Fulfilment),
    Extend(LicenseId),
    /// Erases a record of an address that is no longer the buyer's.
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
            let opened = purchase.stripe_id.is_empty().then_some(PurchaseEvent::PurchaseOpened { stripe_id });
            let noted = purchase.is_new(&fact).then_some(PurchaseEvent::StripeFactNoted { fact });
            return Ok(opened.into_iter().chain(noted).collect());
        }
        PurchaseCommand::Extend(license_id) => Some(PurchaseEvent::PurchaseExtended { license_id }),
        // Stripe keeps reporting the buyer, which must not undo an erasure.
        _ if purchase.is_buyer_erased || purchase.stripe_id.is_empty() => None,
        PurchaseCommand::IdentifyBuyer { witness, buyer } => {
            let is_better = purchase.buyer.is_none_or(|(known, _)| witness > known);
            is_better.then_some(PurchaseEvent::BuyerIdentified { witness, buyer })
        }
        PurchaseCommand::IdentifyCustomer { customer } => {
            purchase.customer.is_none().then_some(PurchaseEvent::StripeCustomerIdentified { customer })
        }
        PurchaseCommand::NameTrialKey(license_key_id) => {
            let is_open = purchase.trial_key.is_none() && purchase.fulfilment.is_none();
            is_open.then_some(PurchaseEvent::TrialKeyNamed { license_key_id })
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
pub fn evolve(purchase: &mut Purchase, event: PurchaseEvent, _: Timestamp) {
    match event {
        PurchaseEvent::PurchaseOpened { stripe_id } => purchase.stripe_id = stripe_id,
        PurchaseEvent::StripeFactNoted { fact } => purchase.facts.insert_mut(fact),
        PurchaseEvent::BuyerIdentified { witness, buyer } => purchase.buyer = Some((witness, buyer.id)),
        PurchaseEvent::StripeCustomerIdentified { customer } => purchase.customer = Some(customer.id),
        PurchaseEvent::PurchaseFulfilled(fulfilment) => purchase.fulfilment = Some(fulfilment),
        PurchaseEvent::PurchaseExtended { license_id } => purchase.further_licenses.push(license_id),
        PurchaseEvent::TrialKeyNamed { license_key_id } => purchase.trial_key = Some(license_key_id),
        PurchaseEvent::BuyerForgotten { .. } => {}
        PurchaseEvent::BuyerErased => {
            (purchase.buyer, purchase.customer, purchase.is_buyer_erased) = (None, None, true)
        }
    }
}

impl Purchase {
    /// The latest snapshot of the subscription.
    pub fn latest(&self) -> Option<&SubscriptionSnapshot> {
        self.ordered_snapshots().pop()
    }

    /// The licenses that it has given, oldest first.
    pub fn license_ids(&self) -> impl Iterator<Item = LicenseId> {
        self.fulfilment
            .map(|fulfilment| fulfilment.license_id)
            .into_iter()
            .chain(self.further_licenses.iter().copied())
    }

    pub fn has_ended(&self) -> bool {
        self.snapshots().any(|snapshot| snapshot.status.is_final())
    }

    fn snapshots(&self) -> impl Iterator<Item = &SubscriptionSnapshot> {
        self.facts
            .iter()
            .filter_map(|fact| if let Fact::Subscription(snapshot) = fact { Some(snapshot) } else { None })
    }

    fn ordered_snapshots(&self) -> Vec<&SubscriptionSnapshot> {
        snapshot_order::in_order(self.snapshots())
    }

    /// Whether a fact is worth recording. A fetched snapshot that repeats the latest is not, or polling would grow
    /// the log.
    fn is_new(&self, fact: &Fact) -> bool {
        match fact {
            Fact::Subscription(fetched @ SubscriptionSnapshot { source: SnapshotSource::Fetched, .. })
                if self.latest().is_some_and(|latest| latest.has_same_state(fetched)) =>
            {
                false
            }
            _ => !self.facts.contains(fact),
        }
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
            | PurchaseEvent::BuyerForgotten { .. }
            | PurchaseEvent::BuyerErased => None,
        }
    }

    fn heap_bytes(&self) -> usize {
        self.facts.size() * 512
    }
}
