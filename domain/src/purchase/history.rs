//! A purchase's facts, sorted for the rules that read them.

use std::collections::BTreeMap;

use super::payments::Payments;
use super::{Checkout, Fact, Invoice, Item, Purchase, SubscriptionSnapshot, SubscriptionStatus};
use crate::brand::Brand;

pub(super) struct History<'facts> {
    pub purchase: &'facts Purchase,
    pub brand: &'facts Brand,
    pub payments: Payments<'facts>,
    /// The last of each second, oldest first.
    pub snapshots: Vec<&'facts SubscriptionSnapshot>,
    /// See [`Purchase::invoices`].
    pub invoices: Vec<&'facts Invoice>,
}

impl<'facts> History<'facts> {
    pub fn of(purchase: &'facts Purchase, brand: &'facts Brand) -> Self {
        let (snapshots, invoices) = (purchase.ordered_snapshots(), purchase.invoices().collect());
        Self { purchase, brand, payments: Payments::of(purchase), snapshots, invoices }
    }

    pub fn status(&self) -> Option<SubscriptionStatus> {
        self.snapshots.last().map(|latest| latest.status)
    }

    /// Whether it has ever been paid for, or on trial.
    pub fn has_begun(&self) -> bool {
        self.payments.any_was_made() || self.purchase.had_trial()
    }

    pub fn is_ours(&self, item: &Item) -> bool {
        self.brand.listing(&item.price_id).is_some()
    }

    /// Those that were paid, and not refunded.
    pub fn kept_invoices(&self) -> impl Iterator<Item = &'facts Invoice> {
        self.invoices.iter().copied().filter(|invoice| self.payments.was_kept(&invoice.id))
    }

    /// The items of each snapshot and the period lines of each invoice.
    pub fn item_lists(&self) -> impl Iterator<Item = &'facts [Item]> {
        let billed = self.invoices.iter().map(|invoice| invoice.lines.as_slice());
        self.purchase.snapshots().map(|snapshot| snapshot.items.as_slice()).chain(billed)
    }
}

impl Purchase {
    /// The latest snapshot of the subscription.
    pub fn latest(&self) -> Option<&SubscriptionSnapshot> {
        self.ordered_snapshots().pop()
    }

    pub fn has_ended(&self) -> bool {
        self.snapshots().any(|snapshot| snapshot.status.is_final())
    }

    pub fn has_stopped_renewing(&self) -> bool {
        self.latest().is_some_and(|latest| latest.is_ending || latest.status.is_final())
    }

    /// Whether it is a one-time checkout or a one-off invoice, rather than a subscription.
    pub fn is_sale(&self) -> bool {
        self.checkouts().any(|checkout| checkout.sale.is_some()) || self.invoices().any(Invoice::is_one_off)
    }

    pub(super) fn had_trial(&self) -> bool {
        self.snapshots().any(|snapshot| snapshot.status == SubscriptionStatus::Trialing)
    }

    pub(super) fn snapshots(&self) -> impl Iterator<Item = &SubscriptionSnapshot> {
        self.facts
            .iter()
            .filter_map(|fact| if let Fact::Subscription(snapshot) = fact { Some(snapshot) } else { None })
    }

    pub(super) fn ordered_snapshots(&self) -> Vec<&SubscriptionSnapshot> {
        super::snapshot_order::in_order(self.snapshots())
    }

    /// Each invoice once: the fullest report of its last state.
    pub(super) fn invoices(&self) -> impl Iterator<Item = &Invoice> {
        let mut invoices = BTreeMap::<_, &Invoice>::new();
        for fact in &self.facts {
            if let Fact::Invoice(invoice) = fact {
                let known = invoices.entry(&invoice.id).or_insert(invoice);
                *known = std::cmp::max_by_key(*known, invoice, |each| {
                    (each.state, each.lines.len(), each.details.is_some(), !each.lacks_lines())
                });
            }
        }
        invoices.into_values()
    }

    pub(super) fn checkouts(&self) -> impl Iterator<Item = &Checkout> {
        self.facts
            .iter()
            .filter_map(|fact| if let Fact::Checkout(checkout) = fact { Some(checkout) } else { None })
    }
}
