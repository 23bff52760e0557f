//! Stripe's events, stored before they are answered and kept until they have had their effect.

use std::collections::BTreeSet;
use std::time::Duration;

use chrono::{DateTime, Utc};
use ledger_domain::purchase::Purchase;
use ledger_domain::vault::{Lookup, email_lookup};
use ledger_domain::{BrandId, Email, Timestamp};
use ledger_projections::stripe_uuid;
use ledger_store::{Database, Error, Result, Store};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use sqlx::postgres::PgArguments;
use sqlx::query::Query;
use sqlx::{PgConnection, Postgres};
use uuid::Uuid;

use crate::identity::Reader;
use crate::{Page, Pagination};

const PURCHASES_CHECKED_MAX: usize = 8;
const DRAIN_POLLS_MAX: u32 = 20;
const DRAIN_POLL_INTERVAL: Duration = Duration::from_millis(100);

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

/// An event whose signature is good.
pub struct Arrival<'event> {
    pub event_id: &'event str,
    pub kind: &'event str,
    pub payload: &'event Value,
    /// Why it is ignored, if it is.
    pub ignored: Option<&'event str>,
}

/// An event whose turn has come. It has either its payload or a remainder.
pub struct DueEvent {
    pub brand: BrandId,
    pub event_id: String,
    pub payload: Option<String>,
    pub remainder: Option<String>,
    pub tries: u32,
}

pub enum Settlement {
    Applied,
    Ignored(&'static str),
    /// It is about a purchase whose buyer has been erased.
    Erased,
    Unapplied {
        reason: String,
        /// Replaces the payload. With `None`, what is stored stays.
        remainder: Option<String>,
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
    database: Database,
}

impl StripeInbox {
    pub(crate) fn new(store: &Store) -> Self {
        Self { database: store.database.clone() }
    }

    /// A repeat changes nothing.
    pub async fn store(&self, brand: BrandId, arrival: Arrival<'_>) -> Result<()> {
        let Arrival { event_id, kind, payload, ignored } = arrival;
        let kept = ignored.is_none().then_some(payload);
        let state: &str = if kept.is_some() { InboxState::Pending } else { InboxState::Ignored }.into();
        let sql = "INSERT INTO live.stripe_events (id, brand, event_id, type, state, reason, payload, mentions, due_at) \
            VALUES ($1, $2, $3, $4, $5, $6, $7, $8, CASE WHEN $7 IS NOT NULL THEN now() END) ON CONFLICT DO NOTHING";
        let insert =
            sqlx::query(sql).bind(Uuid::now_v7()).bind(brand.0).bind(event_id).bind(kind).bind(state);
        let mentions = kept.map(|payload| mentions(brand, payload));
        execute(&self.database, insert.bind(ignored).bind(kept.map(Value::to_string)).bind(mentions)).await
    }

    /// New events go first, so that old trouble does not delay a purchase.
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

    /// An event that another node or an erasure has closed meanwhile stays closed.
    pub async fn settle(&self, event: &DueEvent, settlement: Settlement) -> Result<()> {
        let close = |state: InboxState, reason: Option<&'static str>| {
            (state, reason.map(str::to_owned), None, None, None)
        };
        let (state, reason, remainder, awaits, retry_in) = match settlement {
            Settlement::Applied => close(InboxState::Applied, None),
            Settlement::Ignored(reason) => close(InboxState::Ignored, Some(reason)),
            Settlement::Erased => close(InboxState::Erased, None),
            Settlement::Unapplied { reason, remainder, awaits, retry_in } => {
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

    /// Makes the events due that await any of these.
    pub async fn wake(&self, brand: BrandId, arrived: &[String]) -> Result<()> {
        let sql = "UPDATE live.stripe_events SET due_at = now() WHERE brand = $1 AND awaits && $2 AND due_at > now()";
        execute(&self.database, sqlx::query(sql).bind(brand.0).bind(arrived)).await
    }

    /// For when the settings or the program may have changed.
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

    /// Whether keeping this payload would undo an erasure.
    pub async fn is_about_erased_buyer(&self, brand: BrandId, payload: &Value) -> Result<bool> {
        for stripe_id in
            texts(payload).into_iter().filter(|text| is_purchase(text)).take(PURCHASES_CHECKED_MAX)
        {
            if self.database.replay::<Purchase>(stripe_uuid(brand, stripe_id)).await?.is_buyer_erased {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Oldest first.
    pub async fn list(
        &self,
        reader: &Reader,
        state: Option<InboxState>,
        page: Pagination,
    ) -> Result<Page<StripeEventView>> {
        let (window, filter) =
            (page.window(), if state.is_some() { "state = $4" } else { "$4::text IS NULL" });
        let sql = format!(
            "SELECT id, event_id, type, state, reason, received_at FROM live.stripe_events \
             WHERE brand = $1 AND id > $2 AND {filter} ORDER BY id LIMIT $3"
        );
        let read =
            sqlx::query_as(&sql).bind(reader.write_context().brand.0).bind(window.after.unwrap_or_default());
        let read = read.bind(i64::from(window.limit)).bind(state.map(<&str>::from));
        let rows: Vec<(Uuid, _, _, String, _, DateTime<Utc>)> = self
            .database
            .run("stripe_events", async |db: &mut PgConnection| read.fetch_all(db).await)
            .await?;
        page.cut(rows, |row| row.0).try_map(|(id, event_id, kind, state, reason, received_at)| {
            let state = state.parse().map_err(|_| Error::Internal(format!("a Stripe event is {state}")))?;
            Ok(StripeEventView { id, event_id, kind, state, reason, received_at: received_at.into() })
        })
    }
}

/// Gives events that have just come about this address a moment, so that an erasure judges their outcome.
pub(crate) async fn drain_stripe_events(database: &Database, brand: BrandId, address: Lookup) -> Result<()> {
    let sql = "SELECT EXISTS (SELECT FROM live.stripe_events WHERE brand = $1 AND state = 'pending' AND $2 = ANY(mentions))";
    for _ in 0..DRAIN_POLLS_MAX {
        let read = sqlx::query_scalar::<_, bool>(sql).bind(brand.0).bind(address);
        if !database.run("stripe_inbox", async |db: &mut PgConnection| read.fetch_one(db).await).await? {
            break;
        }
        tokio::time::sleep(DRAIN_POLL_INTERVAL).await;
    }
    Ok(())
}

/// Drops the payloads that hold this address or are about these purchases.
pub(crate) async fn erase_stripe_events(
    database: &Database,
    brand: BrandId,
    address: Lookup,
    purchases: &[Uuid],
) -> Result<()> {
    // A pending one without the address may yet end a license that lives on, and then goes by itself.
    let sql = "UPDATE live.stripe_events \
        SET state = 'erased', reason = NULL, payload = NULL, mentions = NULL, awaits = NULL, due_at = NULL \
        WHERE brand = $1 AND (mentions @> ARRAY[$2] OR mentions && $3 AND state <> 'pending')";
    let purchases = Vec::from_iter(purchases.iter().map(|id| id.into_bytes()));
    execute(database, sqlx::query(sql).bind(brand.0).bind(address).bind(purchases)).await
}

pub(crate) async fn sweep_stripe_events(database: &Database) -> Result<()> {
    database
        .sweep("live.stripe_events", "state = 'ignored' AND received_at < now() - interval '30 days'")
        .await
}

async fn execute(database: &Database, statement: Query<'_, Postgres, PgArguments>) -> Result<()> {
    database.run("stripe_inbox", async |db: &mut PgConnection| statement.execute(db).await.map(drop)).await
}

/// It relies on no layout, since the payloads that stay are those that could not be read.
fn mentions(brand: BrandId, payload: &Value) -> Vec<Lookup> {
    let mention = |text: &str| match Email::parse(text) {
        Ok(email) => Some(email_lookup(email.as_str())),
        Err(_) => is_purchase(text).then(|| stripe_uuid(brand, text).into_bytes()),
    };
    texts(payload).into_iter().filter_map(mention).collect()
}

fn is_purchase(text: &str) -> bool {
    text.starts_with("sub_") || text.starts_with("cs_")
}

fn texts(payload: &Value) -> BTreeSet<&str> {
    match payload {
        Value::String(text) => BTreeSet::from([text.as_str()]),
        Value::Array(values) => values.iter().flat_map(texts).collect(),
        Value::Object(fields) => fields.values().flat_map(texts).collect(),
        _ => BTreeSet::new(),
    }
}
