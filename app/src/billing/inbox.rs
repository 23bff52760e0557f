//! Stripe's events, stored before they are answered and kept until they have had their effect.

use std::time::Duration;

use chrono::{DateTime, Utc};
use ledger_domain::{BrandId, Timestamp};
use ledger_store::{Database, Error, Result, Store};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use sqlx::postgres::PgArguments;
use sqlx::query::Query;
use sqlx::{PgConnection, Postgres};
use uuid::Uuid;

use super::inbox_erasure::mentions;
use crate::identity::Reader;
use crate::{Page, Pagination};

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, strum::IntoStaticStr, strum::EnumString,
)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum InboxState {
    Pending,
    Applied,
    Unapplied,
    Ignored,
    Erased,
}

/// An event whose signature has been verified.
pub struct IncomingEvent<'event> {
    pub event_id: &'event str,
    pub kind: &'event str,
    pub payload: &'event Value,
    /// Why it is ignored, if it is.
    pub ignored: Option<&'event str>,
}

/// An event that is due for processing. It has either its payload or a remainder, which is the part of it that is
/// still to be applied.
pub struct DueEvent {
    pub brand: BrandId,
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

pub struct StripeEventView {
    pub id: Uuid,
    pub event_id: String,
    pub kind: String,
    pub state: InboxState,
    pub reason: Option<String>,
    pub received_at: Timestamp,
}

/// The queue of Stripe's events.
#[derive(Clone)]
pub struct StripeInbox {
    pub(super) database: Database,
}

impl StripeInbox {
    pub(crate) fn new(store: &Store) -> Self {
        Self { database: store.database.clone() }
    }

    /// Stores an event. Storing it again changes nothing.
    pub async fn store(&self, brand: BrandId, incoming: IncomingEvent<'_>) -> Result<()> {
        let IncomingEvent { event_id, kind, payload, ignored } = incoming;
        let kept = ignored.is_none().then_some(payload);
        let state: &str = if kept.is_some() { InboxState::Pending } else { InboxState::Ignored }.into();
        let sql = "INSERT INTO live.stripe_events (id, brand, event_id, type, state, reason, payload, mentions, due_at) \
            VALUES ($1, $2, $3, $4, $5, $6, $7, $8, CASE WHEN $7 IS NOT NULL THEN now() END) ON CONFLICT DO NOTHING";
        let insert =
            sqlx::query(sql).bind(Uuid::now_v7()).bind(brand.0).bind(event_id).bind(kind).bind(state);
        let mentions = kept.map(|payload| mentions(brand, payload));
        execute(&self.database, insert.bind(ignored).bind(kept.map(Value::to_string)).bind(mentions)).await
    }

    /// The events that are due. New ones come first, so that retries of old ones do not delay a purchase.
    pub async fn due(&self, limit: u16) -> Result<Vec<DueEvent>> {
        let sql = "SELECT brand, event_id, payload, remainder, tries FROM live.stripe_events \
            WHERE due_at <= now() ORDER BY state <> 'pending', due_at LIMIT $1";
        let read = sqlx::query_as(sql).bind(i64::from(limit));
        let rows: Vec<(_, _, _, _, i32)> =
            self.database.run("stripe_inbox", async |db: &mut PgConnection| read.fetch_all(db).await).await?;
        let due = |(brand, event_id, payload, remainder, tries): (_, _, _, _, i32)| DueEvent {
            brand: BrandId(brand),
            event_id,
            payload,
            remainder,
            tries: tries.unsigned_abs(),
        };
        Ok(rows.into_iter().map(due).collect())
    }

    /// Records how processing an event went. An event that another node or an erasure has closed meanwhile stays
    /// closed.
    pub async fn record_outcome(&self, event: &DueEvent, outcome: ProcessingOutcome) -> Result<()> {
        let close = |state: InboxState, reason: Option<&'static str>| {
            (state, reason.map(str::to_owned), None, None, None)
        };
        let (state, reason, remainder, awaits, retry_in) = match outcome {
            ProcessingOutcome::Applied => close(InboxState::Applied, None),
            ProcessingOutcome::Ignored(reason) => close(InboxState::Ignored, Some(reason)),
            ProcessingOutcome::Erased => close(InboxState::Erased, None),
            ProcessingOutcome::Unapplied { reason, remainder, awaits, retry_in } => {
                (InboxState::Unapplied, Some(reason), remainder, Some(awaits), Some(retry_in))
            }
        };
        let stays = state == InboxState::Unapplied && remainder.is_none();
        let sql = "UPDATE live.stripe_events SET state = $3, reason = $4, awaits = $5, due_at = now() + $6, \
                tries = tries + 1, payload = CASE WHEN $7 THEN payload END, mentions = CASE WHEN $7 THEN mentions END, \
                remainder = CASE WHEN $7 THEN remainder ELSE $8 END \
            WHERE brand = $1 AND event_id = $2 AND due_at IS NOT NULL";
        let update = sqlx::query(sql).bind(event.brand.0).bind(&event.event_id).bind(<&str>::from(state));
        let update = update.bind(reason).bind(awaits).bind(retry_in).bind(stays).bind(remainder);
        execute(&self.database, update).await
    }

    /// Makes due at once the events that wait for any of these ids.
    pub async fn wake(&self, brand: BrandId, arrived: &[String]) -> Result<()> {
        let sql = "UPDATE live.stripe_events SET due_at = now() WHERE brand = $1 AND awaits && $2 AND due_at > now()";
        execute(&self.database, sqlx::query(sql).bind(brand.0).bind(arrived)).await
    }

    /// Makes every waiting event due at once, for when the settings or the program may have changed.
    pub async fn wake_all(&self) -> Result<()> {
        execute(
            &self.database,
            sqlx::query("UPDATE live.stripe_events SET due_at = now() WHERE due_at > now()"),
        )
        .await
    }

    /// How many events each brand has pending, and how many unapplied.
    pub async fn backlog(&self) -> Result<Vec<(BrandId, u32, u32)>> {
        let sql = "SELECT brand, count(*) FILTER (WHERE state = 'pending')::int, count(*) FILTER (WHERE state = 'unapplied')::int \
            FROM live.stripe_events WHERE due_at IS NOT NULL GROUP BY brand";
        let read =
            async |db: &mut PgConnection| sqlx::query_as::<_, (Uuid, i32, i32)>(sql).fetch_all(db).await;
        let rows = self.database.run("stripe_inbox", read).await?.into_iter();
        Ok(rows.map(|(brand, new, old)| (BrandId(brand), new.unsigned_abs(), old.unsigned_abs())).collect())
    }

    /// Oldest first.
    pub async fn list(
        &self,
        reader: &Reader,
        state: Option<InboxState>,
        page: Pagination,
    ) -> Result<Page<StripeEventView>> {
        let (keyset, filter) =
            (page.rows_to_fetch(), if state.is_some() { "state = $4" } else { "$4::text IS NULL" });
        let sql = format!(
            "SELECT id, event_id, type, state, reason, received_at FROM live.stripe_events \
             WHERE brand = $1 AND id > $2 AND {filter} ORDER BY id LIMIT $3"
        );
        let read =
            sqlx::query_as(&sql).bind(reader.write_context().brand.0).bind(keyset.after.unwrap_or_default());
        let read = read.bind(i64::from(keyset.limit)).bind(state.map(<&str>::from));
        let rows: Vec<(Uuid, _, _, String, _, DateTime<Utc>)> = self
            .database
            .run("stripe_events", async |db: &mut PgConnection| read.fetch_all(db).await)
            .await?;
        page.select(rows, |row| row.0).try_map(|(id, event_id, kind, state, reason, received_at)| {
            let state = state.parse().map_err(|_| Error::Internal(format!("a Stripe event is {state}")))?;
            Ok(StripeEventView { id, event_id, kind, state, reason, received_at: received_at.into() })
        })
    }
}

pub(crate) async fn sweep_stripe_events(database: &Database) -> Result<()> {
    database
        .sweep("live.stripe_events", "state = 'ignored' AND received_at < now() - interval '30 days'")
        .await
}

pub(super) async fn execute(database: &Database, statement: Query<'_, Postgres, PgArguments>) -> Result<()> {
    database.run("stripe_inbox", async |db: &mut PgConnection| statement.execute(db).await.map(drop)).await
}
