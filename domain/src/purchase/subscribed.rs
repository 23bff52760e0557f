//! Which items a subscription gives: those that it has now or, where a change was not paid, those that were.

use std::collections::BTreeSet;

use super::history::History;
use super::{Invoice, InvoiceState, Item, SubscriptionStatus};

impl<'facts> History<'facts> {
    /// Empty until one of them is the brand's.
    pub fn subscribed_items(&self) -> Vec<Item> {
        let present = self.present_items();
        match self.has_unpaid_change(&present).then(|| self.items_paid_for()).flatten() {
            Some(paid) => self.limited_to(paid, present),
            None => present,
        }
    }

    /// An old invoice can be paid late, so the items are taken from invoices only if no snapshot names one of ours.
    pub fn present_items(&self) -> Vec<Item> {
        let has_ours = |items: &&[Item]| items.iter().any(|item| self.is_ours(item));
        let snapshots = self.snapshots.iter().rev().copied().chain(self.purchase.snapshots());
        let items = snapshots.map(|snapshot| snapshot.items.as_slice()).find(has_ours).map(<[Item]>::to_vec);
        let made = self.invoices.iter().copied().filter(|invoice| self.payments.was_made(&invoice.id));
        let billed = || Some(items_billed_by(made)).filter(|items| has_ours(&items.as_slice()));
        items.or_else(billed).unwrap_or_default()
    }

    fn has_unpaid_change(&self, present: &[Item]) -> bool {
        let is_present = |line: &Item| {
            let terms = |item: &Item| (item.quantity, item.period_end);
            present.iter().any(|item| item.price_id == line.price_id && terms(item) == terms(line))
        };
        let mut unpaid = self.invoices.iter().filter(|invoice| {
            let is_not_due = invoice.state == InvoiceState::Open && !self.payments.was_made(&invoice.id);
            !is_not_due && !self.payments.was_kept(&invoice.id)
        });
        let has_failed =
            matches!(self.status(), Some(SubscriptionStatus::PastDue | SubscriptionStatus::Unpaid))
                || unpaid.any(|invoice| {
                    invoice.lines.iter().any(is_present) || self.still_stands(invoice, present)
                });
        has_failed && !present.iter().any(|item| self.is_ours(item) && self.paid_time(item).is_waived)
    }

    /// Whether the change that a proration bills took effect in this period, and has not been undone.
    fn still_stands(&self, invoice: &Invoice, present: &[Item]) -> bool {
        let has = |items: &[Item], line: &Item| {
            items.iter().any(|item| (&item.price_id, item.quantity) == (&line.price_id, line.quantity))
        };
        let credits = invoice.credits();
        let is_undone =
            |items: &[Item]| !credits.is_empty() && credits.iter().all(|credit| has(items, credit));
        // A pending update is invoiced, and leaves the items as they are.
        let was_pending = self.snapshots.iter().any(|snapshot| {
            snapshot.latest_invoice.as_ref() == Some(&invoice.id) && is_undone(&snapshot.items)
        });
        if was_pending {
            return false;
        }
        invoice.debits().iter().any(|debit| {
            let states = self.snapshots.iter().map(|snapshot| snapshot.items.as_slice());
            let mut since = states.skip_while(|items| !has(items, debit));
            present.iter().any(|item| item.period_end == debit.period_end)
                && since.next().is_some()
                && !since.any(is_undone)
        })
    }

    /// Whether the last of the brand's items was removed, and only others that stood beside it are left.
    pub fn has_lost_last_item(&self) -> bool {
        self.snapshots.last().is_some_and(|latest| {
            !latest.items.is_empty()
                && latest
                    .items
                    .iter()
                    .all(|item| !self.is_ours(item) && self.stood_beside_ours(&item.price_id))
        })
    }

    pub fn stood_beside_ours(&self, price_id: &str) -> bool {
        self.item_lists().any(|items| {
            items.iter().any(|item| item.price_id == price_id) && items.iter().any(|item| self.is_ours(item))
        })
    }

    /// Whether one price took the other's place, rather than being added as the other was removed.
    pub fn has_replaced(&self, old_price: &str, new_price: &str) -> bool {
        let ids_of = |price: &str| {
            let items = self.item_lists().flatten().filter(|item| item.price_id == price);
            BTreeSet::from_iter(items.filter_map(|item| item.id.as_ref()))
        };
        let is_single = |items: &[Item]| {
            let ours = items.iter().filter(|item| self.is_ours(item));
            BTreeSet::from_iter(ours.map(|item| &item.price_id)).len() <= 1
        };
        !ids_of(old_price).is_disjoint(&ids_of(new_price)) || self.item_lists().all(is_single)
    }

    /// `None` if the invoices do not tell.
    fn items_paid_for(&self) -> Option<Vec<Item>> {
        // Version 1 of the facts left out prorations, so such an invoice may have paid for any change.
        if self.kept_invoices().any(|invoice| invoice.lines.is_empty() && invoice.details.is_none()) {
            return None;
        }
        if self.kept_invoices().any(|invoice| !invoice.lines.is_empty()) {
            return Some(items_billed_by(self.kept_invoices()));
        }
        // No period's invoice is known, but the credit for a change says what there was before it.
        let unpaid = self.invoices.iter().filter(|invoice| !self.payments.was_kept(&invoice.id));
        let first = unpaid.min_by_key(|invoice| billed_at(invoice))?;
        let is_changed = |item: &Item| first.debits().iter().any(|debit| debit.price_id == item.price_id);
        let unchanged = self.present_items().into_iter().filter(|item| !is_changed(item));
        Some(first.credits().iter().cloned().chain(unchanged).collect())
    }

    /// What was paid for, without what has been removed since.
    fn limited_to(&self, paid: Vec<Item>, present: Vec<Item>) -> Vec<Item> {
        let find = |items: &[Item], price_id: &str| items.iter().position(|item| item.price_id == price_id);
        let was_replaced =
            present.iter().any(|item| self.is_ours(item) && find(&paid, &item.price_id).is_none());
        let limited = Vec::from_iter(paid.iter().filter_map(|item| match find(&present, &item.price_id) {
            Some(index) => {
                Some(Item { quantity: item.quantity.min(present[index].quantity), ..present[index].clone() })
            }
            None => was_replaced.then(|| item.clone()),
        }));
        if limited.iter().any(|item| self.is_ours(item)) { limited } else { present }
    }
}

/// The items that these invoices leave a subscription with, taken oldest first.
fn items_billed_by<'facts>(invoices: impl Iterator<Item = &'facts Invoice>) -> Vec<Item> {
    let mut invoices = Vec::from_iter(invoices);
    invoices.sort_by_key(|invoice| (billed_at(invoice), invoice.lines.is_empty()));
    let mut items = Vec::<Item>::new();
    for invoice in invoices {
        let is_credited =
            |item: &Item| invoice.credits().iter().any(|credit| credit.price_id == item.price_id);
        // A change of something that was never paid for pays only the difference.
        let is_change = invoice.lines.is_empty() && !invoice.credits().is_empty();
        if is_change && !items.is_empty() && !items.iter().any(is_credited) {
            continue;
        }
        let before = items.clone();
        items.retain(|item| !is_credited(item));
        let mut debits = Vec::from_iter(invoice.debits());
        debits.sort_by_key(|debit| debit.period_start);
        // Of several changes on one invoice, a later one credits what an earlier one debited.
        let is_undone = |debit: &Item| {
            invoice
                .credits()
                .iter()
                .any(|credit| credit.price_id == debit.price_id && credit.period_start > debit.period_start)
        };
        for debit in debits.into_iter().filter(|debit| invoice.lines.is_empty() && !is_undone(debit)) {
            items.retain(|item| item.price_id != debit.price_id);
            items.push(Item { quantity: quantity_paid(debit, invoice, &before), ..debit.clone() });
        }
        // Only an item of a longer interval outlasts the start of a new period.
        let start = invoice.lines.iter().map(|line| line.period_start).max();
        items.retain(|item| {
            Some(item.period_end) > start && invoice.lines.iter().all(|line| !is_same_item(line, item))
        });
        for line in &invoice.lines {
            // A tiered price has a line for each tier.
            match items.iter_mut().find(|item| item.price_id == line.price_id) {
                Some(item) => item.quantity = item.quantity.saturating_add(line.quantity),
                None => items.push(line.clone()),
            }
        }
    }
    items
}

/// Stripe credits the quantity that an item had, even if part of it was never paid for.
fn quantity_paid(debit: &Item, invoice: &Invoice, paid_before: &[Item]) -> u32 {
    let least = |items: &[Item]| {
        items.iter().filter(|item| item.price_id == debit.price_id).map(|item| item.quantity).min()
    };
    let Some((paid, credited)) = least(paid_before).zip(least(invoice.credits())) else {
        return debit.quantity;
    };
    debit.quantity.saturating_sub(credited.saturating_sub(paid)).max(debit.quantity.min(paid))
}

fn is_same_item(one: &Item, other: &Item) -> bool {
    one.price_id == other.price_id || one.id.is_some() && one.id == other.id
}

/// Orders invoices by the time that they bill from, and then by when they were made.
fn billed_at(invoice: &Invoice) -> impl Ord + use<> {
    let lines = invoice.lines.iter().chain(invoice.debits()).chain(invoice.credits());
    (
        lines.map(|line| line.period_start).max(),
        invoice.details.as_ref().and_then(|details| details.created_at),
    )
}
