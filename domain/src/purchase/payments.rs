//! Which of a purchase's payments were made, refunded or disputed.

use std::collections::{BTreeMap, BTreeSet};

use super::{Checkout, DisputeState, Fact, Invoice, InvoiceState, Purchase};
use crate::Status;

pub(super) struct Payments<'facts> {
    /// Every id of a payment that was made.
    paid: BTreeSet<&'facts str>,
    refunded: BTreeSet<&'facts str>,
}

impl<'facts> Payments<'facts> {
    pub fn of(purchase: &'facts Purchase) -> Self {
        let is_paid = |fact: &Fact| {
            matches!(
                fact,
                Fact::Invoice(Invoice { state: InvoiceState::Paid, .. })
                    | Fact::Checkout(Checkout { is_paid: true, .. })
            )
        };
        Self {
            paid: linked_ids(purchase, is_paid),
            refunded: linked_ids(purchase, |fact| matches!(fact, Fact::Refund { .. })),
        }
    }

    pub fn any_was_made(&self) -> bool {
        !self.paid.is_empty()
    }

    /// A payment outranks any failure of the same invoice, whichever was reported first.
    pub fn was_made(&self, id: &str) -> bool {
        self.paid.contains(id)
    }

    /// Whether the payment was made, and not refunded since.
    pub fn was_made_and_kept(&self, id: &str) -> bool {
        self.was_made(id) && !self.refunded.contains(id)
    }

    pub fn any_was_refunded(&self) -> bool {
        !self.refunded.is_empty()
    }
}

/// The payment ids in the chosen facts, and every id that other facts link to the same payments.
fn linked_ids(purchase: &Purchase, is_chosen: impl Fn(&Fact) -> bool) -> BTreeSet<&str> {
    let mut ids =
        BTreeSet::from_iter(purchase.facts.iter().filter(|fact| is_chosen(fact)).flat_map(Fact::payment_ids));
    let mut links = Vec::from_iter(purchase.facts.iter().map(Fact::payment_ids));
    while let Some(index) = links.iter().position(|link| link.iter().any(|id| ids.contains(id))) {
        ids.extend(links.swap_remove(index));
    }
    ids
}

pub(super) fn status_by_disputes(purchase: &Purchase) -> Status {
    let mut disputes = BTreeMap::<_, DisputeState>::new();
    for fact in &purchase.facts {
        if let Fact::Dispute { id, state, .. } = fact {
            disputes.entry(id).and_modify(|known| *known = (*state).max(*known)).or_insert(*state);
        }
    }
    let status = |state| match state {
        DisputeState::Inquiry | DisputeState::Won => Status::Valid,
        DisputeState::Open => Status::Suspended,
        DisputeState::Lost => Status::Cancelled,
    };
    disputes.into_values().map(status).max().unwrap_or(Status::Valid)
}
