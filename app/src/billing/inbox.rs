//! Stripe's events, stored before they are answered and kept until they have had their effect.

use chrono::{DateTime, Utc};
use ledger_domain::{BrandId, Timestamp};
use ledger_store::{Database, Result, Store};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use sqlx::postgres::{PgArguments, PgRow};
use sqlx::query::Query;
use sqlx::{FromRow, PgConnection, Postgres, Row};
use uuid::Uuid;

use super::inbox_erasure::mentions;
use crate::identity::Reader;
use crate::{Page, Pagination};

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, strum::IntoStaticStr, strum::EnumString,
)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum InboxState {
    Pending,
    Applied,
    Unapplied,
    Ignored,
    Erased,
    Dismissed,
}

/// An event whose signature has been verified.
pub struct IncomingEvent<'event> {
    pub event_id: &'event str,
    pub kind: &'event str,
    pub payload: &'event Value,
    /// Why it is ignored, if it is.
    pub ignored: Option<&'event str>,
    /// Whether a buyer may be waiting for it.
    pub is_new_sale: bool,
}

pub struct StripeEventView {
    pub id: Uuid,
    pub event_id: String,
    pub kind: String,
    pub state: InboxState,
    pub reason: Option<String>,
    pub received_at: Timestamp,
    /// The actor, as the log names one.
    pub dismissed_by: Option<String>,
}

pub(super) const VIEW_COLUMNS: &str = "id, event_id, type, state, reason, received_at, dismissed_by";

impl FromRow<'_, PgRow> for StripeEventView {
    fn from_row(row: &PgRow) -> sqlx::Result<Self> {
        Ok(Self {
            id: row.try_get("id")?,
            event_id: row.try_get("event_id")?,
            kind: row.try_get("type")?,
            state: row
                .try_get::<&str, _>("state")?
                .parse()
                .map_err(|error| sqlx::Error::Decode(Box::new(error)))?,
            reason: row.try_get("reason")?,
            received_at: row.try_get::<DateTime<Utc>, _>("received_at")?.into(),
            dismissed_by: row.try_get("dismissed_by")?,
        })
    }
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
        let IncomingEvent { event_id, kind, payload, ignored, is_new_sale } = incoming;
        let kept = ignored.is_none().then_some(payload);
        let state: &str = if kept.is_some() { InboxState::Pending } else { InboxState::Ignored }.into();
        let sql = "INSERT INTO live.stripe_events \
                (id, brand, event_id, type, state, reason, payload, mentions, is_new_sale, due_at) \
            VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, CASE WHEN $7 IS NOT NULL THEN now() END) ON CONFLICT DO NOTHING";
        let insert =
            sqlx::query(sql).bind(Uuid::now_v7()).bind(brand.0).bind(event_id).bind(kind).bind(state);
        let mentions = kept.map(|payload| mentions(brand, payload));
        let insert = insert.bind(ignored).bind(kept.map(Value::to_string)).bind(mentions);
        execute(&self.database, insert.bind(is_new_sale)).await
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
            "SELECT {VIEW_COLUMNS} FROM live.stripe_events \
             WHERE brand = $1 AND id > $2 AND {filter} ORDER BY id LIMIT $3"
        );
        let read =
            sqlx::query_as(&sql).bind(reader.write_context().brand.0).bind(keyset.after.unwrap_or_default());
        let read = read.bind(i64::from(keyset.limit)).bind(state.map(<&str>::from));
        let rows: Vec<StripeEventView> = self
            .database
            .run("stripe_events", async |db: &mut PgConnection| read.fetch_all(db).await)
            .await?;
        Ok(page.select(rows, |row| row.id))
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
