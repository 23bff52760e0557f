//! One attempt to apply one stored event.

use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBuilder};
use ledger_app::billing::{Blocker, DueEvent, ProcessingOutcome, StripeNotice};
use ledger_store::Result;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::time::timeout;

use super::Inbox;
use crate::stripe::client::{Client, stripe_failed};
use crate::stripe::enrich::enrich;
use crate::stripe::parse::{Envelope, Parsed, parse_event, stub_of};
use crate::stripe::{Account, Mode};

/// Other events wait during a call to Stripe, so only an event that has used up its quick tries gets the long
/// timeout.
const QUICK_FETCH_TIMEOUT: Duration = Duration::from_secs(2);
const LONG_FETCH_TIMEOUT: Duration = Duration::from_secs(10);
const QUICK_TRIES: u32 = 6;
const RETRY_WAIT_MAX: Duration = Duration::from_secs(3600);
const BACKOFF: ExponentialBuilder = ExponentialBuilder::new()
    .with_min_delay(Duration::from_secs(2))
    .with_max_delay(RETRY_WAIT_MAX)
    .without_max_times();

/// What replaces the payload of an event that must be retried, once its buyer is in the vault. It holds no personal
/// data.
#[derive(Serialize, Deserialize)]
pub(super) struct Remainder {
    object: Value,
    notices: Vec<StripeNotice>,
}

pub(super) enum Prepared {
    Finished(ProcessingOutcome),
    Ready { notices: Vec<StripeNotice>, is_complete: bool, remainder: Remainder },
}

impl Inbox {
    pub(super) async fn prepare(&self, event: &DueEvent) -> Result<Prepared> {
        let brand = self.billing.brands.get(event.brand).await?;
        let Some(account) = self.billing.account(&brand.slug).await? else {
            let reason = "The node that applies events has no STRIPE_WEBHOOK_SECRET for this brand. Set it, and restart";
            return Ok(Prepared::Finished(postponed(event, reason.to_owned())));
        };
        let Remainder { object, mut notices } = match &event.payload {
            None => serde_json::from_str(event.remainder.as_deref().unwrap_or_default())?,
            Some(payload) => {
                let payload: Value = serde_json::from_str(payload)?;
                match parse_payload(event, &account, &payload) {
                    Ok(notices) => Remainder { object: payload["data"]["object"].clone(), notices },
                    Err(outcome) => {
                        let is_erased = self.queue.is_about_erased_buyer(event.brand, &payload).await?;
                        return Ok(Prepared::Finished(if is_erased {
                            ProcessingOutcome::Erased
                        } else {
                            outcome
                        }));
                    }
                }
            }
        };
        let without_personal_data =
            |notice: &StripeNotice| StripeNotice { buyer: None, customer_id: None, ..notice.clone() };
        let remainder = Remainder {
            object: stub_of(&object),
            notices: notices.iter().map(without_personal_data).collect(),
        };

        let Some(client) = Client::new(&self.billing.http, &account) else {
            return Ok(Prepared::Ready { notices, is_complete: true, remainder });
        };
        let time_limit = if event.tries < QUICK_TRIES { QUICK_FETCH_TIMEOUT } else { LONG_FETCH_TIMEOUT };
        let enriched = timeout(time_limit, enrich(&client, &object, notices.clone())).await;
        let enriched =
            enriched.unwrap_or_else(|_| Err(stripe_failed("Stripe did not answer in time".to_owned())));
        let is_complete = enriched.is_ok();
        match enriched {
            Ok(enriched) => notices = enriched,
            Err(error) => {
                tracing::warn!(event = event.event_id, %error, "cannot fetch what a Stripe event leaves out")
            }
        }
        Ok(Prepared::Ready { notices, is_complete, remainder })
    }

    /// Applies the event and stores the result. An event that fails is postponed, so that it blocks no other.
    pub(super) async fn apply_and_settle(&self, event: &DueEvent, prepared: Result<Prepared>) -> Result<()> {
        let outcome = async { self.apply(event, prepared?).await };
        let outcome = outcome.await.unwrap_or_else(|error| {
            tracing::warn!(event = event.event_id, %error, "a Stripe event failed, and will be tried again");
            postponed(
                event,
                "Applying it failed, and is tried again. The server's log has the cause".to_owned(),
            )
        });
        self.queue.record_outcome(event, outcome).await
    }

    async fn apply(&self, event: &DueEvent, prepared: Prepared) -> Result<ProcessingOutcome> {
        let (notices, is_complete, remainder) = match prepared {
            Prepared::Finished(outcome) => return Ok(outcome),
            Prepared::Ready { notices, is_complete, remainder } => (notices, is_complete, remainder),
        };
        let (mut reason, mut awaits) = (None, Vec::new());
        for notice in notices {
            if let Some(blocker) = self.billing.purchases.apply_notice(event.brand, notice).await?.blocker {
                reason = Some(explain(&blocker));
                awaits.extend(awaited(blocker));
            }
        }
        if !is_complete {
            let failure = "Stripe's API did not give what this event leaves out, and is asked again. \
                If this lasts, check STRIPE_SECRET_KEY";
            reason = Some(reason.map_or_else(|| failure.to_owned(), |reason| format!("{failure}. {reason}")));
        }
        let Some(reason) = reason else { return Ok(ProcessingOutcome::Applied) };
        let remainder = Some(serde_json::to_string(&remainder)?);
        Ok(ProcessingOutcome::Unapplied { reason, remainder, awaits, retry_in: retry_wait(event) })
    }
}

fn parse_payload(
    event: &DueEvent,
    account: &Account,
    payload: &Value,
) -> Result<Vec<StripeNotice>, ProcessingOutcome> {
    let mode = Envelope::of(payload).ok().and_then(|envelope| envelope.mode);
    if let Some(mode) = mode.filter(|mode| !account.accepts(*mode)) {
        let (its, ours) = if mode == Mode::Live { ("live", "test") } else { ("test", "live") };
        let reason = format!(
            "This is a {its} event, and the brand is in {ours} mode. \
             To apply it, change STRIPE_MODE and STRIPE_SECRET_KEY, and restart"
        );
        return Err(postponed(event, reason));
    }
    match parse_event(payload) {
        Parsed::Notices(notices) => Ok(notices),
        Parsed::Ignored(reason) => Err(ProcessingOutcome::Ignored(reason)),
        Parsed::Unreadable(fault) => Err(postponed(
            event,
            format!(
                "It cannot be read: {fault}. Check the endpoint's API version, or upgrade license-ledger"
            ),
        )),
    }
}

fn postponed(event: &DueEvent, reason: String) -> ProcessingOutcome {
    ProcessingOutcome::Unapplied { reason, remainder: None, awaits: Vec::new(), retry_in: retry_wait(event) }
}

fn retry_wait(event: &DueEvent) -> Duration {
    BACKOFF.build().nth(event.tries as usize).unwrap_or(RETRY_WAIT_MAX)
}

fn awaited(blocker: Blocker) -> Vec<String> {
    match blocker {
        Blocker::UnknownProduct { price_ids, product_slug } => {
            price_ids.into_iter().chain(product_slug).collect()
        }
        Blocker::UnknownPayment { ids } => ids,
        Blocker::UnknownBuyer { purchase } => vec![purchase],
    }
}

fn explain(blocker: &Blocker) -> String {
    match blocker {
        Blocker::UnknownProduct { price_ids, .. } if !price_ids.is_empty() => {
            format!(
                "No plan has the price {}. Set it as a product's plan.stripe_price_id",
                price_ids.join(" or ")
            )
        }
        Blocker::UnknownProduct { product_slug: Some(slug), .. } => {
            format!("No product has the slug {slug}, which the checkout names. Create that product")
        }
        Blocker::UnknownProduct { .. } => "The checkout does not say what was sold. \
            Set STRIPE_SECRET_KEY, or give checkouts metadata.product_slug"
            .to_owned(),
        Blocker::UnknownPayment { ids } => format!(
            "No known purchase was paid by {}. If it paid for a license, have Stripe send invoice.paid and \
             invoice_payment.paid, or set STRIPE_SECRET_KEY",
            ids.join(" or ")
        ),
        Blocker::UnknownBuyer { purchase } => format!(
            "Nothing says yet who bought {purchase}. Have Stripe send an invoice or checkout with the buyer's \
             email address, or set the subscription's metadata.organization_id"
        ),
    }
}
