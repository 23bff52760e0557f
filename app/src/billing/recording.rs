//! Applies a notice: records it in its purchase's stream, and then has the purchase fulfilled.

use ledger_domain::purchase::{Fact, Purchase, PurchaseCommand};
use ledger_domain::vault::{BuyerValue, Kind};
use ledger_domain::{Actor, BrandId, PurchaseId, Timestamp};
use ledger_projections::queries::purchases;
use ledger_projections::stripe_uuid;
use ledger_store::{Command, Result, StreamId, UnitOfWork, WriteContext};

use super::Purchases;
use super::locks::Subject;
use super::notice::{Blocker, Buyer, NoticeOutcome, StripeNotice};

impl Purchases {
    /// Records a notice, and brings the purchase's licenses up to date. It is safe to repeat, even from several
    /// processes at once.
    pub async fn apply_notice(&self, brand: BrandId, notice: StripeNotice) -> Result<NoticeOutcome> {
        let applied = self.apply_without_waking(brand, notice).await?;
        self.inbox.wake(brand, &NoticeOutcome::ids_to_wake(std::slice::from_ref(&applied))).await?;
        Ok(applied)
    }

    /// As [`Purchases::apply_notice`], but the caller wakes the stored events that the notice unblocks.
    pub async fn apply_without_waking(&self, brand: BrandId, notice: StripeNotice) -> Result<NoticeOutcome> {
        let payment = Vec::from_iter(notice.fact.payment_ids().into_iter().map(str::to_owned));
        let Some(stripe_id) = self.purchase_of(brand, &notice, &payment).await? else {
            let blocker = Some(Blocker::UnknownPayment { ids: payment });
            return Ok(NoticeOutcome { blocker, ..NoticeOutcome::default() });
        };
        let id = PurchaseId(stripe_uuid(brand, &stripe_id));
        let context = WriteContext::internal(brand, Actor::Stripe);
        let ignored_until = match &notice.fact {
            Fact::Invoice(invoice) if invoice.is_one_off() => {
                self.progress.ignored_invoices_until(brand).await?
            }
            _ => None,
        };

        // Another notice of this purchase would outdate the recipient that is looked up for this one.
        let guard = self.locks.lock(Subject::Purchase(id)).await?;
        let record = RecordNotice { id, stripe_id: stripe_id.clone(), notice: notice.clone(), ignored_until };
        let (has_new_events, purchase) = self.writer.write(context, record).await?;
        let applied = self.fulfil(brand, id, &purchase, Some(&notice)).await?;
        drop(guard);
        if applied.has_new_events && purchase.has_stopped_renewing() {
            self.refresh_alerts_on_key(brand, &purchase).await?;
        }
        Ok(NoticeOutcome {
            has_new_events: has_new_events || applied.has_new_events,
            unblocks: payment.into_iter().chain([stripe_id]).collect(),
            ..applied
        })
    }

    /// Stripe's id of the purchase that a notice belongs to; `None` if it names only a payment, and that is unknown.
    ///
    /// A checkout that makes an invoice is reported as both, and is one purchase. It goes by the invoice's id, which both
    /// reports have, unless it was licensed under the checkout's before.
    async fn purchase_of(
        &self,
        brand: BrandId,
        notice: &StripeNotice,
        payment: &[String],
    ) -> Result<Option<String>> {
        let invoice = match &notice.fact {
            Fact::Invoice(invoice) if invoice.is_one_off() => Some(&invoice.id),
            _ => notice.invoice.as_ref(),
        };
        if notice.purchase.is_some() && invoice.is_none() {
            return Ok(notice.purchase.clone());
        }
        let ids = Vec::from_iter(payment.iter().map(|id| stripe_uuid(brand, id)));
        let known = self.database.run("payment", async |db| purchases::paid_by(db, &ids).await).await?;
        let known = known.filter(|known| invoice.is_none() || known.license_id.is_some());
        Ok(known.map(|known| known.stripe_id).or(invoice.cloned()))
    }
}

/// Its outcome is whether anything was appended, and the purchase as that leaves it.
struct RecordNotice {
    id: PurchaseId,
    stripe_id: String,
    notice: StripeNotice,
    /// See [`StripeProgress::ignored_invoices_until`](super::StripeProgress).
    ignored_until: Option<Timestamp>,
}

impl Command for RecordNotice {
    type Outcome = (bool, Purchase);

    fn streams(&self) -> Vec<StreamId> {
        vec![StreamId::BRAND, StreamId::of::<Purchase>(self.id)]
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<(bool, Purchase)> {
        let Self { id, ref stripe_id, ref notice, ignored_until } = *self;
        work.caused_by(&notice.cause);
        let is_new = work.state::<Purchase>(id)?.stripe_id.is_empty();
        // The review comes first, so that an item which this notice adds does not count as dropped.
        let mut commands = vec![
            PurchaseCommand::Review(Box::new(work.brand()?.clone())),
            PurchaseCommand::RecordFact { stripe_id: stripe_id.clone(), fact: notice.fact.clone() },
        ];
        let was_ignored =
            is_new && ignored_until.is_some_and(|until| notice.fact.is_one_off_paid_before(until));
        commands.extend(was_ignored.then_some(PurchaseCommand::WithholdAll));
        commands.extend(notice.named_key.map(PurchaseCommand::NameKey));
        if let Some(customer_id) = &notice.customer_id {
            commands.push(PurchaseCommand::IdentifyCustomer {
                customer: work.put_in_vault(id, Kind::StripeCustomer, customer_id.clone())?,
            });
        }
        if let Some(Buyer { source, email, name }) = &notice.buyer {
            let value = serde_json::to_string(&BuyerValue { email: email.clone(), name: name.clone() })?;
            commands.push(PurchaseCommand::IdentifyBuyer {
                witness: *source,
                buyer: work.put_in_vault(id, Kind::Buyer, value)?,
            });
        }
        let mut has_new_events = false;
        for command in commands {
            has_new_events |= work.execute::<Purchase>(id, command)?;
        }
        Ok((has_new_events, work.state::<Purchase>(id)?.clone()))
    }
}
