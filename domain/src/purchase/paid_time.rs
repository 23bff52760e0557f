//! Until when a subscription's item may be used.

use std::collections::BTreeSet;

use super::history::History;
use super::{Invoice, InvoiceState, Item, SubscriptionSnapshot, SubscriptionStatus};
use crate::Timestamp;
use crate::license_key::Arrears;

pub(super) struct PaidTime {
    pub until: Timestamp,
    pub arrears: Arrears,
    /// Its last period is free because collection is paused.
    pub is_waived: bool,
}

/// The periods of one billing interval. A subscription may have items of several, which renew apart.
struct Periods<'history, 'facts> {
    history: &'history History<'facts>,
    /// The prices that are billed at another interval.
    other_prices: BTreeSet<&'facts str>,
}

impl History<'_> {
    pub fn paid_time(&self, item: &Item) -> PaidTime {
        let mut other_prices = BTreeSet::new();
        for items in self.item_lists() {
            if let Some(own) = items.iter().find(|own| own.price_id == item.price_id) {
                let is_apart =
                    |other: &&Item| other.price_id != own.price_id && other.period_end != own.period_end;
                other_prices.extend(items.iter().filter(is_apart).map(|other| other.price_id.as_str()));
            }
        }
        Periods { history: self, other_prices }.paid_time(item)
    }
}

impl<'facts> Periods<'_, 'facts> {
    fn paid_time(&self, item: &Item) -> PaidTime {
        let (paid, waived) = (self.end_of_paid(item), self.end_of_waived());
        let covered = paid.max(waived);
        let due = covered.and_then(|covered| self.next_due_date(covered));
        let all = || self.history.item_lists().flat_map(|items| self.own(items));
        let first_start = all().map(|each| each.period_start).min().unwrap_or(item.period_start);
        let last_end = all().max_by_key(|each| each.period_start).map(|each| each.period_end);
        let has_failed = matches!(
            self.history.status(),
            Some(SubscriptionStatus::PastDue | SubscriptionStatus::Unpaid | SubscriptionStatus::Paused)
        );
        let arrears = match covered {
            None => Arrears::All,
            Some(_) if has_failed || due.is_none() && covered < last_end => Arrears::Some,
            Some(_) => Arrears::None,
        };
        PaidTime { until: covered.max(due).unwrap_or(first_start), arrears, is_waived: waived > paid }
    }

    /// A period ends no later than another begins that was paid, since a change of interval credits the rest of it.
    /// The one that `item` is still in was not credited, whatever else has been billed beside it.
    fn end_of_paid(&self, item: &Item) -> Option<Timestamp> {
        let History { invoices, payments, .. } = self.history;
        let trusted = self.trusted();
        let made = invoices.iter().filter(|invoice| payments.was_made(&invoice.id));
        let starts = made.flat_map(|invoice| self.own(&invoice.lines)).map(|line| line.period_start);
        let starts = BTreeSet::from_iter(starts.chain(trusted.iter().map(|(start, _)| *start)));
        let invoiced = self.history.kept_invoices().flat_map(|invoice| self.bought_by(invoice));
        let periods = invoiced.map(|line| (line.period_start, line.period_end)).chain(trusted);
        let end = |(start, end): (Timestamp, Timestamp)| {
            let is_present = end == item.period_end && start >= item.period_start;
            let next = starts.range(start.saturating_add_micros(1)..).next().filter(|_| !is_present);
            next.map_or(end, |next| end.min(*next))
        };
        periods.map(end).max()
    }

    /// A proration pays only for a change. It buys time if nothing else bills its period, as before a billing anchor.
    fn bought_by(&self, invoice: &'facts Invoice) -> Vec<&'facts Item> {
        if !invoice.lines.is_empty() {
            return self.own(&invoice.lines).collect();
        }
        self.own(invoice.debits()).filter(|debit| self.invoices_of(debit).next().is_none()).collect()
    }

    /// The start and end of each period that counts as paid without an invoice. Stripe charges a renewal an hour after
    /// it begins, and a bank debit takes days.
    fn trusted(&self) -> Vec<(Timestamp, Timestamp)> {
        let History { purchase, payments, .. } = self.history;
        let periods = self.running();
        let checked_out = purchase.checkouts().any(|checkout| payments.was_kept(&checkout.id));
        let trust = |(index, &(snapshot, period)): (usize, &(&SubscriptionSnapshot, &Item))| {
            let next = periods.get(index + 1).map(|(_, next)| next);
            // Only a period's last snapshot counts, and a period ends no later than the next begins.
            let is_last_of_period = next.is_none_or(|next| next.period_end != period.period_end);
            let is_running = match snapshot.status {
                SubscriptionStatus::Trialing => true,
                SubscriptionStatus::Active => snapshot.charges_automatically && !self.began_paused(period),
                _ => false,
            };
            let is_first_purchase = index == 0
                && checked_out
                && !purchase.had_trial()
                && snapshot.status <= SubscriptionStatus::Active;
            let end = next
                .filter(|_| is_last_of_period)
                .map_or(period.period_end, |next| period.period_end.min(next.period_start));
            ((is_first_purchase || is_running && is_last_of_period) && !self.is_unpaid(snapshot, period))
                .then_some((period.period_start, end))
        };
        periods.iter().enumerate().filter_map(trust).collect()
    }

    fn is_unpaid(&self, snapshot: &SubscriptionSnapshot, period: &Item) -> bool {
        let History { invoices, payments, .. } = self.history;
        // An invoice whose lines could not be read is known by the snapshot that names it.
        let is_unread = |invoice: &&&Invoice| {
            invoice.lines.is_empty()
                && invoice.debits().is_empty()
                && invoice.state != InvoiceState::Paid
                && snapshot.latest_invoice.as_ref() == Some(&invoice.id)
        };
        let only_prorated = invoices.iter().filter(|invoice| {
            invoice.lines.is_empty()
                && invoice.credits().is_empty()
                && self.own(invoice.debits()).any(|debit| debit.period_start == period.period_start)
                && self.invoices_of(period).next().is_none()
        });
        let mut of_period =
            self.invoices_of(period).chain(invoices.iter().filter(is_unread).chain(only_prorated).copied());
        of_period.any(|invoice| !payments.was_kept(&invoice.id))
    }

    /// While collection is paused, Stripe voids, writes off or never sends the invoices, and the service goes on.
    fn end_of_waived(&self) -> Option<Timestamp> {
        let paused = self.history.purchase.snapshots().filter(|snapshot| {
            snapshot.is_collection_paused
                && matches!(snapshot.status, SubscriptionStatus::Active | SubscriptionStatus::PastDue)
                && self.history.brand.billing.access_while_paused
        });
        let periods = paused.flat_map(|snapshot| self.own(&snapshot.items));
        let running = self.running();
        let end = |period: &Item| {
            let later = running
                .iter()
                .map(|(_, next)| next.period_start)
                .filter(|start| *start > period.period_start);
            later.chain([period.period_end]).min()
        };
        periods.filter_map(end).max()
    }

    /// When the oldest invoice is due that was sent out for a period after `covered`, and is neither paid nor given up.
    fn next_due_date(&self, covered: Timestamp) -> Option<Timestamp> {
        let History { invoices, payments, .. } = self.history;
        let is_later = |period: &Item| period.period_end > covered && !self.began_paused(period);
        let open = invoices.iter().filter(|invoice| {
            invoice.state != InvoiceState::Voided
                && !payments.was_made(&invoice.id)
                && self.own(&invoice.lines).any(is_later)
        });
        let invoiced = open.filter_map(|invoice| invoice.details.as_ref()?.due_at);
        // The period begins before its invoice is sent.
        let expected = self.running().into_iter().filter_map(|(snapshot, period)| {
            let is_expected = !snapshot.charges_automatically
                && is_later(period)
                && self.invoices_of(period).next().is_none();
            period.period_start.checked_add_days(snapshot.days_until_due.filter(|_| is_expected)?)
        });
        invoiced.chain(expected).min()
    }

    fn began_paused(&self, period: &Item) -> bool {
        let is_of_period = |snapshot: &&&SubscriptionSnapshot| {
            self.own(&snapshot.items).any(|item| item.period_end == period.period_end)
        };
        self.history.snapshots.iter().find(is_of_period).is_some_and(|first| first.is_collection_paused)
    }

    /// Each snapshot from before the subscription's end, with its period.
    fn running(&self) -> Vec<(&'facts SubscriptionSnapshot, &'facts Item)> {
        let running = self.history.snapshots.iter().filter(|snapshot| !snapshot.status.is_final());
        running.filter_map(|snapshot| Some((*snapshot, self.own(&snapshot.items).next()?))).collect()
    }

    /// Those that bill the period which ends with this one.
    fn invoices_of(&self, period: &Item) -> impl Iterator<Item = &'facts Invoice> {
        let (invoices, end) = (self.history.invoices.iter().copied(), period.period_end);
        invoices.filter(move |invoice| self.own(&invoice.lines).any(|line| line.period_end == end))
    }

    fn own(&self, items: &'facts [Item]) -> impl Iterator<Item = &'facts Item> {
        items
            .iter()
            .filter(|item| self.history.is_ours(item) && !self.other_prices.contains(item.price_id.as_str()))
    }
}
