//! A purchase through Stripe, a subscription or a one-time checkout: what Stripe has said of it, who bought it, and
//! which license it became.

mod entitlement;
mod events;
mod facts;
mod offer;
mod payments;
mod succession;

use rpds::RedBlackTreeSetSync;
use serde::{Deserialize, Serialize};

pub use entitlement::{Entitlement, our_item};
pub use events::PurchaseEvent;
pub use facts::*;
pub use offer::Offer;

use crate::event::aggregate;
use crate::{Breach, KeyId, LicenseId, OrganizationId, Refusal, Sealed, Timestamp, VaultId};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Purchase {
    /// Of the subscription, or of the one-time checkout. Empty until the purchase is opened.
    pub stripe_id: String,
    pub facts: RedBlackTreeSetSync<Fact>,
    /// The record with the buyer's address.
    pub buyer: Option<(Witness, VaultId)>,
    /// The record with the id of Stripe's customer.
    pub customer: Option<VaultId>,
    pub fulfilment: Option<Fulfilment>,
    pub is_buyer_erased: bool,
}

/// What told the buyer's address; a later one here is believed over an earlier one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Witness {
    Customer,
    Invoice,
    Checkout,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Fulfilment {
    pub license_key_id: KeyId,
    pub license_id: LicenseId,
    pub organization_id: OrganizationId,
    /// The record whose address the key was given; `None` where that was an owner's, for want of the buyer's.
    pub buyer: Option<VaultId>,
    /// A sale that was issued by its slug alone, and counts as one until Stripe tells its quantity.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub lacks_quantity: bool,
}

#[derive(Clone, Debug)]
pub enum PurchaseCommand {
    Note { stripe_id: String, fact: Fact },
    IdentifyBuyer { witness: Witness, buyer: Sealed },
    IdentifyCustomer { customer: Sealed },
    Fulfil(Fulfilment),
    EraseBuyer,
}

aggregate!(Purchase, "purchase", PurchaseCommand, PurchaseEvent, Purchase::breach_by);

pub fn decide(
    purchase: &Purchase,
    command: PurchaseCommand,
    _: Timestamp,
) -> Result<Vec<PurchaseEvent>, Refusal> {
    let event = match command {
        PurchaseCommand::Note { stripe_id, fact } => {
            let opened = purchase.stripe_id.is_empty().then_some(PurchaseEvent::PurchaseOpened { stripe_id });
            let noted = purchase.is_news(&fact).then_some(PurchaseEvent::StripeFactNoted { fact });
            return Ok(opened.into_iter().chain(noted).collect());
        }
        // Stripe goes on telling who bought, which must not undo an erasure.
        _ if purchase.is_buyer_erased || purchase.stripe_id.is_empty() => None,
        PurchaseCommand::IdentifyBuyer { witness, buyer } => {
            let is_better = purchase.buyer.is_none_or(|(known, _)| witness > known);
            is_better.then_some(PurchaseEvent::BuyerIdentified { witness, buyer })
        }
        PurchaseCommand::IdentifyCustomer { customer } => {
            purchase.customer.is_none().then_some(PurchaseEvent::StripeCustomerIdentified { customer })
        }
        PurchaseCommand::Fulfil(fulfilment) => {
            (purchase.fulfilment != Some(fulfilment)).then_some(PurchaseEvent::PurchaseFulfilled(fulfilment))
        }
        PurchaseCommand::EraseBuyer => Some(PurchaseEvent::BuyerErased),
    };
    Ok(Vec::from_iter(event))
}

pub fn evolve(purchase: &mut Purchase, event: PurchaseEvent, _: Timestamp) {
    match event {
        PurchaseEvent::PurchaseOpened { stripe_id } => purchase.stripe_id = stripe_id,
        PurchaseEvent::StripeFactNoted { fact } => purchase.facts.insert_mut(fact),
        PurchaseEvent::BuyerIdentified { witness, buyer } => purchase.buyer = Some((witness, buyer.id)),
        PurchaseEvent::StripeCustomerIdentified { customer } => purchase.customer = Some(customer.id),
        PurchaseEvent::PurchaseFulfilled(fulfilment) => purchase.fulfilment = Some(fulfilment),
        PurchaseEvent::BuyerErased => {
            (purchase.buyer, purchase.customer, purchase.is_buyer_erased) = (None, None, true)
        }
    }
}

impl Purchase {
    /// The subscription as Stripe last told it.
    pub fn latest(&self) -> Option<&Snapshot> {
        self.succession().pop()
    }

    pub fn has_ended(&self) -> bool {
        self.snapshots().any(|snapshot| snapshot.status.is_final())
    }

    fn snapshots(&self) -> impl Iterator<Item = &Snapshot> {
        self.facts
            .iter()
            .filter_map(|fact| if let Fact::Subscription(snapshot) = fact { Some(snapshot) } else { None })
    }

    fn succession(&self) -> Vec<&Snapshot> {
        succession::succession(self.snapshots())
    }

    /// Fetching a subscription again and again must not grow the log.
    fn is_news(&self, fact: &Fact) -> bool {
        match fact {
            Fact::Subscription(fetched @ Snapshot { source: Source::Fetched, .. })
                if self.latest().is_some_and(|latest| latest.says_the_same_as(fetched)) =>
            {
                false
            }
            _ => !self.facts.contains(fact),
        }
    }

    fn breach_by(&self, event: &PurchaseEvent, _: Timestamp) -> Option<Breach> {
        let (PurchaseEvent::PurchaseFulfilled(new), Some(old)) = (event, self.fulfilment) else {
            return None;
        };
        let rule = "one purchase gave a second license";
        (new.license_id != old.license_id)
            .then(|| Breach { license_id: Some(new.license_id), rule: rule.to_owned() })
    }

    fn heap_bytes(&self) -> usize {
        self.facts.size() * 512
    }
}
