//! How far Stripe has got with collecting a purchase's money.

use super::history::History;
use super::payments::Payments;
use super::{Amounts, DisputeState, InvoiceState, Purchase, SubscriptionStatus};
use crate::brand::Brand;
use crate::license_key::Arrears;
use crate::{OrganizationId, Timestamp};

/// The first payment of a subscription that has given nothing yet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FirstPayment {
    /// A bank debit is under way, or an invoice was sent out.
    Pending,
    Failed,
}

/// An invoice or a checkout, and what became of its payment.
#[derive(Clone, Debug, PartialEq)]
pub struct Bill {
    pub id: String,
    pub state: BillState,
    pub created_at: Option<Timestamp>,
    /// `None` until Stripe reports it anew, for one that was recorded without them.
    pub amounts: Option<Amounts>,
    /// In the currency's smallest unit.
    pub refunded: i64,
    /// Stripe's other ids for it: of its charges, its payment intents, and its checkout or invoice.
    pub payment_ids: Vec<String>,
    pub dispute: Option<DisputeState>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum BillState {
    Pending,
    Failed,
    Voided,
    Paid,
    Refunded,
}

impl Purchase {
    /// `None` once it has begun or ended, and while the buyer has not completed a checkout.
    pub fn first_payment(&self) -> Option<FirstPayment> {
        if self.is_sale() || self.has_ended() || self.had_trial() || Payments::of(self).any_was_made() {
            return None;
        }
        let (status, is_checked_out) =
            (self.latest().map(|latest| latest.status), self.checkouts().next().is_some());
        if !is_checked_out && status.is_none_or(|status| status == SubscriptionStatus::Incomplete) {
            return None;
        }
        // In a checkout, a declined card may have come before the payment that is under way.
        let worst = if is_checked_out { InvoiceState::Voided } else { InvoiceState::Failed };
        let has_failed = self.has_failed_checkout()
            || status > Some(SubscriptionStatus::Active)
            || self.invoices().any(|invoice| invoice.state >= worst);
        Some(if has_failed { FirstPayment::Failed } else { FirstPayment::Pending })
    }

    /// The organization that it names, while its first payment is under way.
    pub fn pending_for(&self) -> Option<OrganizationId> {
        let is_pending = self.fulfilment.is_none() && self.first_payment() == Some(FirstPayment::Pending);
        is_pending.then(|| self.named_organization())?
    }

    /// Whether the delayed payment of its checkout failed, and nothing has been paid since.
    pub fn has_failed_checkout(&self) -> bool {
        self.checkouts().any(|checkout| checkout.has_failed) && !Payments::of(self).any_was_made()
    }

    /// Whether nothing was paid for the period that is running, so that there is nothing to credit.
    pub fn owes_for_period(&self, brand: &Brand) -> bool {
        let history = History::of(self, brand);
        let mut times = history
            .present_items()
            .into_iter()
            .filter(|item| history.is_ours(item))
            .map(|item| history.paid_time(&item));
        times.any(|time| time.arrears != Arrears::None || time.is_waived)
    }

    /// Whether the invoice bills a period, rather than only a change within one.
    pub fn bills_period_with(&self, invoice_id: &str) -> bool {
        self.invoices().any(|invoice| invoice.id == invoice_id && !invoice.lines.is_empty())
    }

    /// Whether an invoice has failed, and has been neither paid nor given up since.
    pub fn awaits_payment_of(&self, invoice_id: &str) -> bool {
        self.invoices().any(|invoice| invoice.id == invoice_id && invoice.state == InvoiceState::Failed)
            && !Payments::of(self).was_made(invoice_id)
    }

    /// Oldest first. A checkout is listed only if it has no invoice that is known.
    pub fn bills(&self) -> Vec<Bill> {
        let (payments, disputes) = (Payments::of(self), self.disputes());
        let bill = |id: &str, unpaid, created_at, amounts: Option<&Amounts>| {
            let ids = payments.ids_linked_to(id);
            let of_checkout = self.checkouts().filter(|checkout| ids.contains(checkout.id.as_str()));
            let of_checkout = of_checkout.filter_map(|checkout| checkout.amounts.as_ref()).max();
            let disputed =
                disputes.values().filter(|(_, payment)| payment.iter().any(|id| ids.contains(id.as_str())));
            Bill {
                id: id.to_owned(),
                state: match (payments.was_made(id), payments.was_refunded(id)) {
                    (true, true) => BillState::Refunded,
                    (true, false) => BillState::Paid,
                    (false, _) => unpaid,
                },
                created_at,
                amounts: amounts.or(of_checkout).cloned(),
                refunded: payments.amount_refunded(id),
                dispute: disputed.map(|(state, _)| *state).next(),
                payment_ids: ids.into_iter().filter(|other| *other != id).map(str::to_owned).collect(),
            }
        };
        let mut bills = Vec::from_iter(self.invoices().map(|invoice| {
            let unpaid = match invoice.state {
                InvoiceState::Failed => BillState::Failed,
                InvoiceState::Voided => BillState::Voided,
                InvoiceState::Open | InvoiceState::Paid => BillState::Pending,
            };
            bill(
                &invoice.id,
                unpaid,
                invoice.details.as_ref().and_then(|details| details.created_at),
                invoice.amounts(),
            )
        }));
        for checkout in self.checkouts() {
            if bills.iter().all(|known| known.id != checkout.id && !known.payment_ids.contains(&checkout.id))
            {
                let unpaid = if self.has_failed_checkout() { BillState::Failed } else { BillState::Pending };
                bills.push(bill(&checkout.id, unpaid, None, None));
            }
        }
        bills.sort_by_key(|bill| bill.created_at);
        bills
    }
}
