//! Which of a purchase's payments were made, refunded or disputed.

use std::collections::{BTreeMap, BTreeSet};

use super::{Checkout, DisputeState, Fact, Invoice, InvoiceState, Money, Purchase, RefundAttempt};
use crate::{Status, Timestamp};

pub(super) struct Payments<'facts> {
    purchase: &'facts Purchase,
    /// Every id of a payment that was made.
    paid: BTreeSet<&'facts str>,
    /// Every id of an invoice or a checkout of which all was given back.
    refunded: BTreeSet<&'facts str>,
    refunded_charges: Vec<RefundedCharge<'facts>>,
}

/// A charge that Stripe has reported as refunded in full.
#[derive(Default)]
struct RefundedCharge<'facts> {
    /// Its own, and those that name the same payment.
    ids: BTreeSet<&'facts str>,
    amount: Option<&'facts Money>,
    last_reported_at: Option<Timestamp>,
}

impl<'facts> Payments<'facts> {
    pub fn of(purchase: &'facts Purchase) -> Self {
        let paid = purchase.facts.iter().filter(|fact| {
            matches!(
                fact,
                Fact::Invoice(Invoice { state: InvoiceState::Paid, .. })
                    | Fact::Checkout(Checkout { is_paid: true, .. })
            )
        });
        let refunded_charges = refunded_charges(purchase);
        let groups = refunded_charges.iter().map(|charge| linked_ids(purchase, charge.ids.clone()));
        let refunded =
            groups.filter(|ids| is_all_refunded(purchase, ids, &refunded_charges)).flatten().collect();
        Self {
            purchase,
            paid: linked_ids(purchase, paid.flat_map(Fact::payment_ids).collect()),
            refunded,
            refunded_charges,
        }
    }

    pub fn any_was_made(&self) -> bool {
        !self.paid.is_empty()
    }

    /// A payment outranks any failure of the same invoice, whichever was reported first.
    pub fn was_made(&self, id: &str) -> bool {
        self.paid.contains(id)
    }

    /// Whether the payment was made, and not refunded in full since.
    pub fn was_kept(&self, id: &str) -> bool {
        self.was_made(id) && !self.was_refunded(id)
    }

    pub fn was_refunded(&self, id: &str) -> bool {
        self.refunded.contains(id)
    }

    /// What was given back of an invoice or a checkout, in the currency's smallest unit.
    pub fn amount_refunded(&self, id: &str) -> i64 {
        let ids = self.ids_linked_to(id);
        let charges =
            Vec::from_iter(self.refunded_charges.iter().filter(|charge| !charge.ids.is_disjoint(&ids)));
        let is_counted_whole = |refund: &RefundAttempt| {
            charges.iter().any(|charge| charge.amount.is_some() && names_any(&refund.payment, &charge.ids))
        };
        let parts = self.purchase.refund_attempts().filter(|refund| {
            refund.failed_at.is_none() && names_any(&refund.payment, &ids) && !is_counted_whole(refund)
        });
        let wholes = charges.iter().filter_map(|charge| Some(charge.amount?.amount));
        sum(parts.map(|refund| refund.amount).chain(wholes))
    }

    /// The refunds that failed, unless their charge has since been refunded in full.
    pub fn failed_refunds(&self) -> impl Iterator<Item = &'facts RefundAttempt> {
        self.purchase.refund_attempts().filter(|refund| {
            refund.failed_at.is_some()
                && !self.refunded_charges.iter().any(|charge| names_any(&refund.payment, &charge.ids))
        })
    }

    /// The status that the disputes of an invoice or a checkout call for or, with `None`, those of any.
    pub fn status_by_disputes(&self, id: Option<&str>) -> Status {
        let ids = id.map(|id| self.ids_linked_to(id));
        let disputes = self.purchase.disputes().into_values();
        let statuses = disputes
            .filter(|(_, payment)| ids.as_ref().is_none_or(|ids| names_any(payment, ids)))
            .map(|(state, _)| match state {
                DisputeState::Inquiry | DisputeState::Won => Status::Valid,
                DisputeState::Open => Status::Suspended,
                DisputeState::Lost => Status::Cancelled,
            });
        statuses.max().unwrap_or(Status::Valid)
    }

    /// The ids of the charges and payment intents of an invoice or a checkout, and of the two themselves.
    pub fn ids_linked_to<'id>(&self, id: &'id str) -> BTreeSet<&'id str>
    where
        'facts: 'id,
    {
        linked_ids(self.purchase, BTreeSet::from([id]))
    }
}

impl Purchase {
    /// Each refund once, with the earliest report of its failure if there is one.
    pub(super) fn refund_attempts(&self) -> impl Iterator<Item = &RefundAttempt> {
        let mut refunds = BTreeMap::<_, &RefundAttempt>::new();
        for fact in &self.facts {
            if let Fact::RefundAttempt(refund) = fact {
                let known = refunds.entry(&refund.id).or_insert(refund);
                *known =
                    std::cmp::min_by_key(*known, refund, |each| (each.failed_at.is_none(), each.failed_at));
            }
        }
        refunds.into_values()
    }

    /// The present state of each dispute and the ids of its payment, by its own id.
    pub(super) fn disputes(&self) -> BTreeMap<&str, (DisputeState, &[String])> {
        let mut reports = Vec::from_iter(self.facts.iter().filter_map(|fact| match fact {
            Fact::Dispute { id, payment, state, as_of } => {
                Some((as_of, *state, id.as_str(), payment.as_slice()))
            }
            _ => None,
        }));
        reports.sort();
        reports.into_iter().map(|(_, state, id, payment)| (id, (state, payment))).collect()
    }
}

/// Those whose refund stands.
fn refunded_charges(purchase: &Purchase) -> Vec<RefundedCharge<'_>> {
    let mut charges = BTreeMap::<_, RefundedCharge>::new();
    for fact in &purchase.facts {
        if let Fact::Refund { payment, amount, as_of } = fact {
            let charge = charges.entry(payment.first()).or_default();
            let links =
                payment_links(purchase).filter(|link| payment.first().is_some_and(|id| link.contains(id)));
            charge.ids.extend(payment.iter().chain(links.flatten()).map(String::as_str));
            charge.amount = charge.amount.or(amount.as_ref());
            charge.last_reported_at = charge.last_reported_at.max(*as_of);
        }
    }
    let stands = |charge: &RefundedCharge| {
        let attempts = purchase.refund_attempts().filter(|refund| names_any(&refund.payment, &charge.ids));
        let (failed, others): (Vec<_>, Vec<_>) = attempts.partition(|refund| refund.failed_at.is_some());
        // A failure undoes the refund, unless the charge was refunded again: later, or by refunds that add up to it.
        let whole =
            charge.amount.map(|money| money.amount).or(failed.iter().map(|refund| refund.amount).max());
        failed.iter().all(|refund| refund.failed_at < charge.last_reported_at)
            || !others.is_empty() && Some(sum(others.iter().map(|refund| refund.amount))) >= whole
    };
    charges.into_values().filter(stands).collect()
}

/// Whether no money is left of the invoice or checkout with these ids, which may have had several payments.
fn is_all_refunded(purchase: &Purchase, ids: &BTreeSet<&str>, charges: &[RefundedCharge]) -> bool {
    let charges = Vec::from_iter(charges.iter().filter(|charge| !charge.ids.is_disjoint(ids)));
    let has_other_payment = payment_links(purchase)
        .filter(|link| names_any(link, ids))
        .any(|link| !charges.iter().any(|charge| names_any(link.get(1..).unwrap_or_default(), &charge.ids)));
    let invoices = purchase.invoices().filter(|invoice| ids.contains(invoice.id.as_str()));
    let is_less_than_paid = invoices.filter_map(Invoice::amounts).any(|amounts| {
        let refunded =
            charges.iter().map(|charge| charge.amount.filter(|money| money.currency == amounts.currency));
        let refunded: Option<Vec<_>> = refunded.map(|money| Some(money?.amount)).collect();
        refunded.is_some_and(|refunded| sum(refunded) < amounts.paid)
    });
    !has_other_payment && !is_less_than_paid
}

fn payment_links(purchase: &Purchase) -> impl Iterator<Item = &Vec<String>> {
    purchase.facts.iter().filter_map(|fact| if let Fact::Payment { ids } = fact { Some(ids) } else { None })
}

/// These ids, and every id that the facts link to the same invoices and checkouts.
fn linked_ids<'facts>(purchase: &'facts Purchase, mut ids: BTreeSet<&'facts str>) -> BTreeSet<&'facts str> {
    let mut links = Vec::from_iter(purchase.facts.iter().map(Fact::payment_ids));
    while let Some(index) = links.iter().position(|link| link.iter().any(|id| ids.contains(id))) {
        ids.extend(links.swap_remove(index));
    }
    ids
}

fn names_any(payment: &[String], ids: &BTreeSet<&str>) -> bool {
    payment.iter().any(|id| ids.contains(id.as_str()))
}

fn sum(amounts: impl IntoIterator<Item = i64>) -> i64 {
    amounts.into_iter().fold(0, i64::saturating_add)
}
