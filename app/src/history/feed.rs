//! A brand's events in the order of its log.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use ledger_domain::{BrandId, EventType, Refusal, Timestamp};
use ledger_store::log::bigint;
use ledger_store::{Entry, Result};
use serde::Deserialize;
use serde_json::value::RawValue;
use sqlx::PgConnection;
use uuid::Uuid;

use super::History;
use crate::Pagination;
use crate::identity::Reader;

/// Positions that one statement searches. Filters have no index, which every write would pay for.
const SEARCHED_AT_ONCE: u64 = 20_000;
/// After this time a search returns what it has found, and the position to continue from.
const SEARCH_TIME: Duration = Duration::from_secs(2);

/// Selects events by type and time. `since` and `until` are both included.
#[derive(Default, PartialEq)]
pub struct EventFilter {
    pub event_type: Option<String>,
    pub since: Option<Timestamp>,
    pub until: Option<Timestamp>,
}

pub struct Feed {
    pub events: Vec<LoggedEvent>,
    /// `None` at the log's end.
    pub next_from: Option<u64>,
    pub log_size: u64,
}

/// An entry, with the parts that readers want from its JSON.
pub struct LoggedEvent {
    pub entry: Entry,
    pub at: Timestamp,
    pub actor: String,
    pub request_id: Uuid,
    pub data: Box<RawValue>,
}

impl LoggedEvent {
    pub(crate) fn of(entry: Entry) -> Result<Self> {
        #[derive(Deserialize)]
        struct Metadata {
            actor: String,
            request_id: Uuid,
        }
        let damaged = |error| entry.damaged(error);
        let at = entry.any_event()?.at;
        let Metadata { actor, request_id } = serde_json::from_str(&entry.metadata).map_err(damaged)?;
        let data = RawValue::from_string(entry.payload.clone()).map_err(damaged)?;
        Ok(Self { entry, at, actor, request_id, data })
    }
}

impl History {
    /// A page of the log, from the position `from`. A filtered page may be short, or empty, before the log's end.
    pub async fn feed(
        &self,
        reader: &Reader,
        from: u64,
        limit: Option<u32>,
        filter: EventFilter,
    ) -> Result<Feed> {
        let (brand, limit) = (reader.brand.id, u64::from(Pagination::new(limit, None)?.limit()));
        filter.event_type.as_deref().map(check_type).transpose().map_err(Refusal::invalid("type"))?;
        let log_size = self.log.size(brand).await?;

        let (started, mut entries, mut next) = (Instant::now(), Vec::new(), from);
        while next < log_size && (entries.len() as u64) < limit {
            let (wanted, end) = (limit - entries.len() as u64, log_size.min(next + SEARCHED_AT_ONCE));
            let found = if filter == EventFilter::default() {
                self.log.entries(brand, next, wanted.min(end - next)).await?
            } else {
                let read =
                    async |db: &mut PgConnection| matching(db, brand, (next, end), wanted, &filter).await;
                self.database.run("feed", read).await?
            };
            next =
                found.last().filter(|_| found.len() as u64 == wanted).map_or(end, |last| last.position + 1);
            entries.extend(found);
            if started.elapsed() > SEARCH_TIME {
                break;
            }
        }
        let events = entries.into_iter().map(LoggedEvent::of).collect::<Result<_>>()?;
        Ok(Feed { events, next_from: (next < log_size).then_some(next), log_size })
    }
}

/// The names of all event types, in alphabetical order.
pub fn event_types() -> Vec<&'static str> {
    BTreeSet::from_iter(EventType::all().map(EventType::name)).into_iter().collect()
}

fn check_type(name: &str) -> Result<(), String> {
    let known = event_types();
    if known.contains(&name) { Ok(()) } else { Err(format!("must be one of {}", known.join(", "))) }
}

async fn matching(
    connection: &mut PgConnection,
    brand: BrandId,
    (from, end): (u64, u64),
    limit: u64,
    filter: &EventFilter,
) -> sqlx::Result<Vec<Entry>> {
    // Instants are stored in a format whose texts sort in time order, so they can be compared as text.
    let sql = format!(
        "SELECT {} FROM events WHERE brand = $1 AND position >= $2 AND position < $3 \
           AND ($5::text IS NULL OR event_type = $5) \
           AND ($6::text IS NULL OR payload->>'at' >= $6 COLLATE \"C\") \
           AND ($7::text IS NULL OR payload->>'at' <= $7 COLLATE \"C\") \
         ORDER BY position LIMIT $4",
        Entry::COLUMNS
    );
    let [since, until] =
        [filter.since, filter.until].map(|instant| instant.map(Timestamp::to_sortable_string));
    let query = sqlx::query_as(&sql).bind(brand.0).bind(bigint(from)).bind(bigint(end)).bind(bigint(limit));
    query.bind(&filter.event_type).bind(since).bind(until).fetch_all(connection).await
}
