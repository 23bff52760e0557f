//! One attempt to apply one stored event.

use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBuilder};
use ledger_app::billing::{
    Blocker, DueEvent, NoticeOutcome, ProcessingOutcome, Purchases, StripeInbox, StripeNotice,
};
use ledger_domain::{BrandId, Timestamp};
use ledger_store::{Error, Result};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::time::timeout;
use uuid::Uuid;

use super::reasons::{awaited, explain};
use crate::stripe::client::{Client, stripe_failed};
use crate::stripe::enrich::{bought_nothing, enrich, is_incomplete, may_be_of_checkout};
use crate::stripe::parse::{Envelope, Parsed, ThinEvent, parse_event, stub_of};
use crate::stripe::{Account, Mode};

/// How many tries a one-off invoice waits for Stripe's API, before it is licensed as it is.
const INVOICE_WAITS_MAX: u32 = 3;
/// The rest of its batch waits during a call to Stripe, so only an event that has used up its quick tries gets the
/// long timeout.
const QUICK_FETCH_TIMEOUT: Duration = Duration::from_secs(2);
const LONG_FETCH_TIMEOUT: Duration = Duration::from_secs(10);
const QUICK_TRIES: u32 = 6;
const RETRY_WAIT_MAX: Duration = Duration::from_secs(3600);
/// After about 30 days an event is tried only when what it waits for arrives, at a restart, or when staff ask.
const TIMED_TRIES_MAX: u32 = 730;
const NEVER: Duration = Duration::from_secs(100 * 365 * 86_400);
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
    stage: Stage,
}

enum Stage {
    /// Its object must be fetched.
    Thin(ThinEvent),
    Read(Box<Content>),
    /// Reading it has already ended the attempt.
    Ended(ProcessingOutcome),
}

struct Content {
    object: Value,
    notices: Vec<StripeNotice>,
    /// Whether Stripe's API failed to give what the event leaves out.
    has_fetch_failed: bool,
    /// Whether Stripe's API has confirmed that its payment was for no invoice and no checkout.
    bought_nothing: bool,
    remainder: Remainder,
}

impl Content {
    fn new(object: Value, notices: Vec<StripeNotice>) -> Box<Self> {
        let without_personal_data =
            |notice: &StripeNotice| StripeNotice { buyer: None, customer_id: None, ..notice.clone() };
        let remainder = Remainder {
            object: stub_of(&object),
            notices: notices.iter().map(without_personal_data).collect(),
        };
        Box::new(Self { object, notices, has_fetch_failed: false, bought_nothing: false, remainder })
    }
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
        let stage = read(&event, inbox, brand, account).await;
        Self { stage: stage.unwrap_or_else(|error| Stage::Ended(failed(&event, &error))), event }
    }

    pub fn id(&self) -> Uuid {
        self.event.id
    }

    pub fn names_purchase(&self) -> bool {
        !matches!(&self.stage, Stage::Read(content) if content.notices.iter().any(|notice| notice.purchase.is_none()))
    }

    pub fn needs_fetch(&self) -> bool {
        match &self.stage {
            Stage::Thin(_) => true,
            Stage::Read(content) => {
                content.notices.iter().any(|notice| is_incomplete(&content.object, &notice.fact))
            }
            Stage::Ended(_) => false,
        }
    }

    /// Adds what the event leaves out. If that fails, the event is applied as it is, and tried again.
    pub async fn fetch(&mut self, client: &Client, now: Timestamp) {
        let Self { event, stage } = self;
        if let Stage::Thin(thin) = stage {
            *stage = match in_time(event, async { Ok(client.get(&thin.path, &[]).await?) }).await {
                Ok(object) => stage_of(event, thin.parse(&object, now), object),
                Err(error) => Stage::Ended(postponed(
                    event,
                    format!("Its object could not be fetched, and is asked for again. {error}"),
                )),
            };
        }
        let Stage::Read(content) = stage else { return };
        let fetch = async {
            let notices = enrich(client, &content.object, content.notices.clone()).await?;
            // Most payments are known by the first try, which so saves a read.
            let is_foreign = event.tries > 0 && bought_nothing(client, &content.object, &notices).await?;
            Ok((notices, is_foreign))
        };
        match in_time(event, fetch).await {
            Ok(fetched) => (content.notices, content.bought_nothing) = fetched,
            // Applied alone, a checkout's invoice would be licensed beside that checkout.
            Err(error)
                if event.tries < INVOICE_WAITS_MAX
                    && content.notices.iter().any(|notice| may_be_of_checkout(&notice.fact)) =>
            {
                let reason = format!(
                    "Stripe could not say whether a checkout made this invoice, and is asked again. {error}"
                );
                *stage = Stage::Ended(postponed(event, reason));
            }
            Err(_) => content.has_fetch_failed = true,
        }
    }

    /// An event that fails is postponed, so that it blocks no other.
    pub async fn apply(self, purchases: &Purchases, brand: BrandId) -> Ended {
        let Self { event, stage } = self;
        let applied = match stage {
            Stage::Read(content) => apply(&event, *content, purchases, brand).await,
            Stage::Ended(outcome) => Ok((outcome, Vec::new())),
            Stage::Thin(_) => {
                let reason = "This is a thin event, whose object must be fetched. Set STRIPE_SECRET_KEY and restart, or \
                    have the endpoint send snapshot events";
                Ok((postponed(&event, reason.to_owned()), Vec::new()))
            }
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
) -> Result<Stage> {
    let Some(account) = account else {
        let reason =
            "The node that applies events has no STRIPE_WEBHOOK_SECRET for this brand. Set it, and restart";
        return Ok(Stage::Ended(postponed(event, reason.to_owned())));
    };
    let Some(payload) = &event.payload else {
        let Remainder { object, notices } =
            serde_json::from_str(event.remainder.as_deref().unwrap_or_default())?;
        return Ok(Stage::Read(Content::new(object, notices)));
    };
    let payload: Value = serde_json::from_str(payload)?;
    let stage = match wrong_mode(account, &payload) {
        Some(reason) => Stage::Ended(postponed(event, reason)),
        None => stage_of(event, parse_event(&payload), payload["data"]["object"].clone()),
    };
    let is_erased = matches!(stage, Stage::Ended(_)) && inbox.is_about_erased_buyer(brand, &payload).await?;
    Ok(if is_erased { Stage::Ended(ProcessingOutcome::Erased) } else { stage })
}

async fn in_time<T>(event: &DueEvent, fetch: impl Future<Output = Result<T>>) -> Result<T> {
    let time_limit = if event.tries < QUICK_TRIES { QUICK_FETCH_TIMEOUT } else { LONG_FETCH_TIMEOUT };
    let fetched = timeout(time_limit, fetch)
        .await
        .unwrap_or_else(|_| Err(stripe_failed("Stripe did not answer in time".to_owned())));
    fetched.inspect_err(
        |error| tracing::warn!(event = event.event_id, %error, "cannot fetch what a Stripe event leaves out"),
    )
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
        if content.bought_nothing && matches!(blocker, Blocker::UnknownPayment { .. }) {
            return Ok((
                ProcessingOutcome::Ignored("Its payment was for no invoice and no checkout"),
                unblocks,
            ));
        }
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

fn wrong_mode(account: &Account, payload: &Value) -> Option<String> {
    let mode = Envelope::of(payload).ok()?.mode.filter(|mode| !account.accepts(*mode))?;
    let (its, ours) = if mode == Mode::Live { ("live", "test") } else { ("test", "live") };
    Some(format!(
        "This is a {its} event, and the brand is in {ours} mode. \
         To apply it, change STRIPE_MODE and STRIPE_SECRET_KEY, and restart"
    ))
}

fn stage_of(event: &DueEvent, parsed: Parsed, object: Value) -> Stage {
    match parsed {
        Parsed::Notices(notices) => Stage::Read(Content::new(object, notices)),
        Parsed::Thin(thin) => Stage::Thin(thin),
        Parsed::Ignored(reason) => Stage::Ended(ProcessingOutcome::Ignored(reason)),
        Parsed::Unreadable(fault) => Stage::Ended(postponed(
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
    if event.tries >= TIMED_TRIES_MAX {
        return NEVER;
    }
    BACKOFF.build().nth(event.tries as usize).unwrap_or(RETRY_WAIT_MAX)
}
