//! Applies a notice: records it in its purchase's stream, and then has the purchase fulfilled.

use ledger_domain::purchase::{Purchase, PurchaseCommand};
use ledger_domain::vault::{BuyerValue, Kind};
use ledger_domain::{Actor, BrandId, PurchaseId};
use ledger_projections::queries::purchases;
use ledger_projections::stripe_uuid;
use ledger_store::{Command, Result, StreamId, UnitOfWork, WriteContext};

use super::Purchases;
use super::locks::Subject;
use super::notice::{Blocker, Buyer, NoticeOutcome, StripeNotice};

impl Purchases {
    /// Records a notice, and brings the purchase's license up to date. It is safe to repeat, even from several
    /// processes at once.
    pub async fn apply_notice(&self, brand: BrandId, notice: StripeNotice) -> Result<NoticeOutcome> {
        let applied = self.apply_without_waking(brand, notice).await?;
        self.inbox.wake(brand, &NoticeOutcome::ids_to_wake(std::slice::from_ref(&applied))).await?;
        Ok(applied)
    }

    /// As [`Purchases::apply_notice`], but the caller wakes the stored events that the notice unblocks.
    pub async fn apply_without_waking(&self, brand: BrandId, notice: StripeNotice) -> Result<NoticeOutcome> {
        let payment = Vec::from_iter(notice.fact.payment_ids().into_iter().map(str::to_owned));
        let stripe_id = match &notice.purchase {
            Some(stripe_id) => stripe_id.clone(),
            None => {
                let ids = Vec::from_iter(payment.iter().map(|id| stripe_uuid(brand, id)));
                match self.database.run("payment", async |db| purchases::paid_by(db, &ids).await).await? {
                    Some(purchase) => purchase.stripe_id,
                    None => {
                        return Ok(NoticeOutcome {
                            blocker: Some(Blocker::UnknownPayment { ids: payment }),
                            ..NoticeOutcome::default()
                        });
                    }
                }
            }
        };
        let id = PurchaseId(stripe_uuid(brand, &stripe_id));
        let context = WriteContext::internal(brand, Actor::Stripe);

        // Another notice of this purchase would outdate the recipient that is looked up for this one.
        let _guard = self.locks.lock(Subject::Purchase(id)).await?;
        let record = RecordNotice { id, stripe_id: stripe_id.clone(), notice: notice.clone() };
        let (has_new_events, purchase) = self.writer.write(context, record).await?;
        let applied = self.fulfil(context, id, &purchase, &notice).await?;
        Ok(NoticeOutcome {
            has_new_events: has_new_events || applied.has_new_events,
            unblocks: payment.into_iter().chain([stripe_id]).collect(),
            ..applied
        })
    }
}

/// Its outcome is whether anything was appended, and the purchase as that leaves it.
struct RecordNotice {
    id: PurchaseId,
    stripe_id: String,
    notice: StripeNotice,
}

impl Command for RecordNotice {
    type Outcome = (bool, Purchase);

    fn streams(&self) -> Vec<StreamId> {
        vec![StreamId::of::<Purchase>(self.id)]
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<(bool, Purchase)> {
        let Self { id, ref stripe_id, ref notice } = *self;
        work.caused_by(&notice.cause);
        let mut commands =
            vec![PurchaseCommand::RecordFact { stripe_id: stripe_id.clone(), fact: notice.fact.clone() }];
        commands.extend(notice.trial_key.map(PurchaseCommand::NameTrialKey));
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
