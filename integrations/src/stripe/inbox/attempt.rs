//! One attempt to apply one stored event.

use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBuilder};
use ledger_app::billing::{
    Blocker, DueEvent, NoticeOutcome, ProcessingOutcome, Purchases, StripeInbox, StripeNotice,
};
use ledger_domain::BrandId;
use ledger_store::{Error, Result};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::time::timeout;
use uuid::Uuid;

use crate::stripe::client::{Client, stripe_failed};
use crate::stripe::enrich::{enrich, is_incomplete};
use crate::stripe::parse::{Envelope, Parsed, parse_event, stub_of};
use crate::stripe::{Account, Mode};

/// The rest of its batch waits during a call to Stripe, so only an event that has used up its quick tries gets the
/// long timeout.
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
struct Remainder {
    object: Value,
    notices: Vec<StripeNotice>,
}

pub(super) struct Attempt {
    event: DueEvent,
    /// The outcome instead, if reading the event has already ended the attempt.
    content: Result<Content, ProcessingOutcome>,
}

struct Content {
    object: Value,
    notices: Vec<StripeNotice>,
    /// Whether Stripe's API failed to give what the event leaves out.
    has_fetch_failed: bool,
    remainder: Remainder,
}

pub(super) struct Ended {
    pub id: Uuid,
    pub outcome: ProcessingOutcome,
    /// The ids that other events may have been waiting for.
    pub unblocks: Vec<String>,
}

impl Attempt {
    pub async fn read(
        event: DueEvent,
        inbox: &StripeInbox,
        brand: BrandId,
        account: Option<&Account>,
    ) -> Self {
        let content = read(&event, inbox, brand, account).await;
        Self { content: content.unwrap_or_else(|error| Err(failed(&event, &error))), event }
    }

    pub fn id(&self) -> Uuid {
        self.event.id
    }

    pub fn names_purchase(&self) -> bool {
        self.content.iter().flat_map(|content| &content.notices).all(|notice| notice.purchase.is_some())
    }

    pub fn needs_fetch(&self) -> bool {
        self.content.as_ref().is_ok_and(|Content { object, notices, .. }| {
            notices.iter().any(|notice| is_incomplete(object, &notice.fact))
        })
    }

    /// Adds what the event leaves out. If that fails, the event is applied as it is, and tried again.
    pub async fn fetch(&mut self, client: &Client) {
        let Self { event, content: Ok(content) } = self else { return };
        let time_limit = if event.tries < QUICK_TRIES { QUICK_FETCH_TIMEOUT } else { LONG_FETCH_TIMEOUT };
        let enriched = timeout(time_limit, enrich(client, &content.object, content.notices.clone())).await;
        match enriched.unwrap_or_else(|_| Err(stripe_failed("Stripe did not answer in time".to_owned()))) {
            Ok(enriched) => content.notices = enriched,
            Err(error) => {
                tracing::warn!(event = event.event_id, %error, "cannot fetch what a Stripe event leaves out");
                content.has_fetch_failed = true;
            }
        }
    }

    /// An event that fails is postponed, so that it blocks no other.
    pub async fn apply(self, purchases: &Purchases, brand: BrandId) -> Ended {
        let Self { event, content } = self;
        let applied = match content {
            Ok(content) => apply(&event, content, purchases, brand).await,
            Err(outcome) => Ok((outcome, Vec::new())),
        };
        let (outcome, unblocks) = applied.unwrap_or_else(|error| (failed(&event, &error), Vec::new()));
        Ended { id: event.id, outcome, unblocks }
    }
}

async fn read(
    event: &DueEvent,
    inbox: &StripeInbox,
    brand: BrandId,
    account: Option<&Account>,
) -> Result<Result<Content, ProcessingOutcome>> {
    let Some(account) = account else {
        let reason =
            "The node that applies events has no STRIPE_WEBHOOK_SECRET for this brand. Set it, and restart";
        return Ok(Err(postponed(event, reason.to_owned())));
    };
    let Remainder { object, notices } = match &event.payload {
        None => serde_json::from_str(event.remainder.as_deref().unwrap_or_default())?,
        Some(payload) => {
            let payload: Value = serde_json::from_str(payload)?;
            match parse_payload(event, account, &payload) {
                Ok(notices) => Remainder { object: payload["data"]["object"].clone(), notices },
                Err(outcome) => {
                    let is_erased = inbox.is_about_erased_buyer(brand, &payload).await?;
                    return Ok(Err(if is_erased { ProcessingOutcome::Erased } else { outcome }));
                }
            }
        }
    };
    let without_personal_data =
        |notice: &StripeNotice| StripeNotice { buyer: None, customer_id: None, ..notice.clone() };
    let remainder =
        Remainder { object: stub_of(&object), notices: notices.iter().map(without_personal_data).collect() };
    Ok(Ok(Content { object, notices, has_fetch_failed: false, remainder }))
}

/// Returns the outcome, and the ids that it unblocks.
async fn apply(
    event: &DueEvent,
    content: Content,
    purchases: &Purchases,
    brand: BrandId,
) -> Result<(ProcessingOutcome, Vec<String>)> {
    let mut outcomes = Vec::new();
    for notice in content.notices {
        outcomes.push(purchases.apply_without_waking(brand, notice).await?);
    }
    let unblocks = NoticeOutcome::ids_to_wake(&outcomes);
    let (mut reason, mut awaits) = (None, Vec::new());
    for blocker in outcomes.into_iter().filter_map(|outcome| outcome.blocker) {
        reason = Some(explain(&blocker));
        awaits.extend(awaited(blocker));
    }
    if content.has_fetch_failed {
        let failure = "Stripe's API did not give what this event leaves out, and is asked again. \
            If this lasts, check STRIPE_SECRET_KEY";
        reason = Some(reason.map_or_else(|| failure.to_owned(), |reason| format!("{failure}. {reason}")));
    }
    let Some(reason) = reason else { return Ok((ProcessingOutcome::Applied, unblocks)) };
    let remainder = Some(serde_json::to_string(&content.remainder)?);
    Ok((ProcessingOutcome::Unapplied { reason, remainder, awaits, retry_in: retry_wait(event) }, unblocks))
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

fn failed(event: &DueEvent, error: &Error) -> ProcessingOutcome {
    tracing::warn!(event = event.event_id, %error, "a Stripe event failed, and will be tried again");
    postponed(event, "Applying it failed, and is tried again. The server's log has the cause".to_owned())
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
        Blocker::UnknownBuyer { purchase } | Blocker::Shortfall { purchase, .. } => vec![purchase],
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
        Blocker::Shortfall { purchase, product_slug } => format!(
            "{purchase} pays for {product_slug}, which its key already has on another license that ends sooner. \
            Renew that license, so that the customer has what they pay for"
        ),
        Blocker::UnknownBuyer { purchase } => format!(
            "Nothing says yet who bought {purchase}. Have Stripe send an invoice or checkout with the buyer's \
             email address, or set the subscription's metadata.organization_id"
        ),
    }
}
