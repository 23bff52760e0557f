//! Which of Stripe's stored events are due, and what came of trying them.

use std::time::Duration;

use ledger_domain::BrandId;
use ledger_store::Result;
use serde::Serialize;
use sqlx::PgConnection;
use uuid::Uuid;

use super::inbox::{InboxState, StripeInbox, execute};

/// How many of the events that have been due longest a batch takes, of whatever kind.
const OLDEST_IN_BATCH_MAX: i64 = 64;
/// How many events of new sales a batch takes besides, from each end of their line.
const SALES_IN_BATCH_MAX: i64 = 16;

/// An event that is due for processing. It has either its payload or a remainder, which is the part of it that is
/// still to be applied.
pub struct DueEvent {
    /// Ordered by arrival.
    pub id: Uuid,
    pub event_id: String,
    pub payload: Option<String>,
    pub remainder: Option<String>,
    pub tries: u32,
}

/// How an attempt to process an event ended.
pub enum ProcessingOutcome {
    Applied,
    Ignored(&'static str),
    /// It is about a purchase whose buyer has been erased.
    Erased,
    Unapplied {
        reason: String,
        /// What is still to be applied, which replaces the payload. With `None`, what is stored stays.
        remainder: Option<String>,
        /// The ids that make it due again at once, when [`StripeInbox::wake`] is called with one.
        awaits: Vec<String>,
        retry_in: Duration,
    },
}

/// How many of a brand's events are still to be applied.
pub struct Backlog {
    pub brand: BrandId,
    pub pending: u32,
    pub unapplied: u32,
    /// Its purchases that have an open alert.
    pub alerting: u32,
}

impl StripeInbox {
    /// The next batch of a brand's pending or unapplied events.
    ///
    /// It draws on three lines: the newest sales, so that not even a backlog of sales holds up a new one; the oldest
    /// sales; and the oldest of all, so that the backlog drains. The lines take turns in the result, so that a caller
    /// who leaves out its tail starves none.
    pub async fn due(&self, brand: BrandId, state: InboxState) -> Result<Vec<DueEvent>> {
        let line = |filter: &str, order: &str, limit: i64| {
            format!(
                "(SELECT id, event_id, payload, remainder, tries, row_number() OVER (ORDER BY {order}) AS place \
                 FROM live.stripe_events WHERE brand = $1 AND state = $2 AND due_at <= now() AND {filter} \
                 ORDER BY {order} LIMIT {limit})"
            )
        };
        let lines = [
            line("is_new_sale", "due_at DESC", SALES_IN_BATCH_MAX),
            line("is_new_sale", "due_at", SALES_IN_BATCH_MAX),
            line("true", "due_at", OLDEST_IN_BATCH_MAX),
        ];
        let sql = format!(
            "SELECT id, event_id, payload, remainder, tries \
             FROM (SELECT DISTINCT ON (id) * FROM ({}) lines ORDER BY id, place) batch ORDER BY place",
            lines.join(" UNION ALL ")
        );
        let read = sqlx::query_as(&sql).bind(brand.0).bind(<&str>::from(state));
        let rows: Vec<(_, _, _, _, i32)> =
            self.database.run("stripe_inbox", async |db: &mut PgConnection| read.fetch_all(db).await).await?;
        let due = |(id, event_id, payload, remainder, tries): (_, _, _, _, i32)| DueEvent {
            id,
            event_id,
            payload,
            remainder,
            tries: tries.unsigned_abs(),
        };
        Ok(rows.into_iter().map(due).collect())
    }

    /// Records how processing each [`DueEvent::id`] went, and wakes what waits for the ids that have `arrived` with
    /// them, in this batch or before it. An event that another node or an erasure has closed meanwhile stays closed.
    pub async fn settle(
        &self,
        brand: BrandId,
        outcomes: Vec<(Uuid, ProcessingOutcome)>,
        arrived: &[String],
    ) -> Result<()> {
        // First, so that after a crash in between the batch is applied again, and wakes them then.
        self.wake(brand, arrived).await?;
        let ids = Vec::from_iter(outcomes.iter().map(|(id, _)| *id));
        let rows = Vec::from_iter(outcomes.into_iter().map(|(id, outcome)| OutcomeRow::new(id, outcome)));
        // Rows are locked in the order that an erasure locks them, so that the two cannot deadlock.
        let sql = "UPDATE live.stripe_events event SET state = outcome.state, reason = outcome.reason, \
                awaits = outcome.awaits, tries = tries + 1, \
                due_at = now() + CASE WHEN outcome.awaits && $4 THEN 0 ELSE retry_seconds END * interval '1 second', \
                payload = CASE WHEN keeps_content THEN payload END, \
                mentions = CASE WHEN keeps_content THEN mentions END, \
                remainder = CASE WHEN keeps_content THEN event.remainder ELSE outcome.remainder END \
            FROM json_to_recordset($3::json) outcome (id uuid, state text, reason text, awaits text[], \
                retry_seconds float8, keeps_content boolean, remainder text) \
            WHERE brand = $1 AND event.id = outcome.id AND event.state IN ('pending', 'unapplied') \
                AND event.id = ANY(ARRAY( \
                    SELECT id FROM live.stripe_events WHERE brand = $1 AND id = ANY($2) ORDER BY id FOR UPDATE))";
        let update = sqlx::query(sql).bind(brand.0).bind(ids).bind(serde_json::to_string(&rows)?);
        execute(&self.database, update.bind(arrived)).await
    }

    /// Makes due at once the events that wait for any of these ids.
    pub async fn wake(&self, brand: BrandId, arrived: &[String]) -> Result<()> {
        let sql = wake_sql("brand = $1 AND awaits && $2");
        execute(&self.database, sqlx::query(&sql).bind(brand.0).bind(arrived)).await
    }

    /// Makes every waiting event due at once, for when the settings or the program may have changed.
    pub async fn wake_all(&self) -> Result<()> {
        execute(&self.database, sqlx::query(&wake_sql("true"))).await
    }

    /// One for each brand that has an open alert, or any event to apply, due or not.
    pub async fn backlogs(&self) -> Result<Vec<Backlog>> {
        let sql = "SELECT brand, count(*) FILTER (WHERE state = 'pending')::int, count(*) FILTER (WHERE state = 'unapplied')::int, \
                count(*) FILTER (WHERE state IS NULL)::int \
            FROM (SELECT brand, state FROM live.stripe_events WHERE due_at IS NOT NULL \
                UNION ALL SELECT brand, NULL FROM read.purchases WHERE has_open_alerts) waiting GROUP BY brand";
        let read = async |db: &mut PgConnection| sqlx::query_as(sql).fetch_all(db).await;
        let rows: Vec<(Uuid, i32, i32, i32)> = self.database.run("stripe_inbox", read).await?;
        let backlog = |(brand, pending, unapplied, alerting): (Uuid, i32, i32, i32)| Backlog {
            brand: BrandId(brand),
            pending: pending.unsigned_abs(),
            unapplied: unapplied.unsigned_abs(),
            alerting: alerting.unsigned_abs(),
        };
        Ok(rows.into_iter().map(backlog).collect())
    }
}

/// Locks rows in the order that [`StripeInbox::settle`] does.
fn wake_sql(condition: &str) -> String {
    format!(
        "UPDATE live.stripe_events SET due_at = now() WHERE (brand, id) IN ( \
             SELECT brand, id FROM live.stripe_events WHERE {condition} AND due_at > now() ORDER BY id FOR UPDATE)"
    )
}

/// An outcome, as the statement that records it reads it.
#[derive(Serialize)]
struct OutcomeRow {
    id: Uuid,
    state: InboxState,
    reason: Option<String>,
    awaits: Option<Vec<String>>,
    retry_seconds: Option<f64>,
    /// Whether the stored payload or remainder stays.
    keeps_content: bool,
    remainder: Option<String>,
}

impl OutcomeRow {
    fn new(id: Uuid, outcome: ProcessingOutcome) -> Self {
        let closed = |state, reason: Option<&str>| Self {
            id,
            state,
            reason: reason.map(str::to_owned),
            awaits: None,
            retry_seconds: None,
            keeps_content: false,
            remainder: None,
        };
        match outcome {
            ProcessingOutcome::Applied => closed(InboxState::Applied, None),
            ProcessingOutcome::Ignored(reason) => closed(InboxState::Ignored, Some(reason)),
            ProcessingOutcome::Erased => closed(InboxState::Erased, None),
            ProcessingOutcome::Unapplied { reason, remainder, awaits, retry_in } => Self {
                id,
                state: InboxState::Unapplied,
                reason: Some(reason),
                awaits: Some(awaits),
                retry_seconds: Some(retry_in.as_secs_f64()),
                keeps_content: remainder.is_none(),
                remainder,
            },
        }
    }
}
