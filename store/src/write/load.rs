//! Brings streams up to date: all of a batch's in one statement, each from its state in memory or from its snapshot.
//!
//! The committer reads a bounded number of events. A stream that has more is [loaded in pages](load_in_pages) by another
//! task.

use std::collections::HashMap;
use std::time::Duration;

use chrono::{DateTime, Utc};
use ledger_domain::{BrandId, PlainDate, STATE_FORMAT, StoredEvent, Timestamp};
use ledger_projections::SHORT_KEY_EVENTS_MAX;
use sqlx::postgres::PgRow;
use sqlx::{PgConnection, Row};
use tokio::sync::Semaphore;
use uuid::Uuid;

use crate::database::PooledConnection;
use crate::log::bigint;
use crate::{Database, Error, Result, Stream};

/// The most events that one statement reads of one stream, and of all streams together.
const STREAM_EVENTS_MAX: i64 = 2_000;
const EVENTS_MAX: i64 = 50_000;
/// Loading a larger snapshot would hold up the committer.
const COMMITTER_SNAPSHOT_BYTES_MAX: i32 = 512 << 10;
/// The extra time for a statement outside the committer, which may move a very large snapshot.
pub(super) const SNAPSHOT_TIMEOUT: Duration = Duration::from_secs(60);
/// The first try of a load starts from the state in memory, if there is one. Each later one follows a starting point
/// that was invalid.
const TRIES: [Start; 3] = [Start::Snapshot, Start::CheckedSnapshot, Start::FirstEvent];

/// Where a stream starts if no state of it is in memory.
#[derive(Clone, Copy, PartialEq)]
enum Start {
    /// A short key's snapshot is not checked against its event, which the append's check of versions makes up for.
    Snapshot,
    CheckedSnapshot,
    FirstEvent,
}

/// Selects three things for each stream: its snapshot (the row with `last_at`), if no state of it is in memory; the
/// event at which that state or snapshot ends, with only its instant as `payload`; and the events after that.
fn load_sql(schema: &str) -> String {
    format!(
        "
    SELECT wanted.id, news.*
    FROM unnest((SELECT $1::uuid[]), (SELECT $2::text[]), (SELECT $3::bigint[])) AS wanted (id, type, version)
    LEFT JOIN LATERAL (
        SELECT * FROM {schema}.snapshots
        WHERE stream = wanted.id AND wanted.version = 0 AND $5 AND format = {STATE_FORMAT} AND brand = $4 LIMIT 1
    ) snapshot ON true
    CROSS JOIN LATERAL coalesce(snapshot.sequence, wanted.version) AS head
    CROSS JOIN LATERAL (
        SELECT snapshot.sequence, snapshot.last_at, CASE WHEN octet_length(state) <= $8 THEN state END AS state, seats,
            '' AS version, '' AS metadata, '' AS payload
        WHERE snapshot.stream IS NOT NULL
        UNION ALL
        (SELECT sequence, NULL, NULL, NULL, event_version, metadata::text,
            CASE WHEN sequence > head THEN payload::text ELSE payload->>'at' END
         FROM events
         WHERE aggregate_type = wanted.type AND aggregate_id = wanted.id::text
           AND sequence BETWEEN CASE WHEN snapshot.sequence <= $9 THEN head + 1 ELSE head END AND head + $7
           AND (brand = $4 AND position < $6) IS TRUE
         ORDER BY sequence)
    ) news"
    )
}

/// Where states come from: a schema's snapshots, and a log's first entries.
#[derive(Clone, Copy)]
struct Source<'schema> {
    schema: &'schema str,
    start: Start,
    snapshot_bytes_max: i32,
    brand: BrandId,
    size: u64,
    /// The most events to read of each stream.
    events_max: i64,
}

impl Source<'_> {
    fn live(brand: BrandId, start: Start) -> Self {
        Self {
            schema: "read",
            start,
            snapshot_bytes_max: i32::MAX,
            brand,
            size: u64::MAX,
            events_max: STREAM_EVENTS_MAX,
        }
    }

    /// Snapshots up to this sequence are taken without reading their event.
    fn unchecked_sequence_max(self) -> i64 {
        if self.start == Start::Snapshot { SHORT_KEY_EVENTS_MAX } else { i64::MIN }
    }
}

#[derive(PartialEq)]
enum LoadStatus {
    Current,
    /// There may be more events, or the snapshot was too large to read.
    Behind,
    /// The snapshot is damaged, or the state is of a history that the log does not have, as after a restore.
    Invalid,
}

/// Updates `streams` in place, and returns those that are too long for that and must be loaded in pages.
pub(super) async fn refresh(
    pooled: &mut PooledConnection,
    brand: BrandId,
    streams: &mut HashMap<Uuid, Stream>,
) -> Result<Vec<Stream>> {
    let (mut wanted, mut behind) = (Vec::from_iter(streams.values_mut()), Vec::new());
    for start in TRIES {
        if wanted.is_empty() {
            break;
        }
        let source = Source {
            snapshot_bytes_max: COMMITTER_SNAPSHOT_BYTES_MAX,
            events_max: (EVENTS_MAX / wanted.len() as i64).clamp(1, STREAM_EVENTS_MAX),
            ..Source::live(brand, start)
        };
        let mut fetched =
            pooled.run("load", async |connection| fetch(connection, source, &wanted).await).await?;
        for stream in std::mem::take(&mut wanted) {
            match apply(stream, &fetched.remove(&stream.id).unwrap_or_default(), source)? {
                LoadStatus::Current => {}
                LoadStatus::Behind => behind.push(stream.clone()),
                LoadStatus::Invalid => {
                    *stream = stream.emptied();
                    wanted.push(stream);
                }
            }
        }
    }
    Ok(behind)
}

/// Loads a stream of any length. A permit is taken for each page, so a shorter stream need not wait for all of a
/// longer one.
pub(super) async fn load_in_pages(
    database: &Database,
    permits: &Semaphore,
    brand: BrandId,
    mut stream: Stream,
) -> Result<Stream> {
    for start in TRIES {
        let (source, mut status) = (Source::live(brand, start), LoadStatus::Behind);
        while status == LoadStatus::Behind {
            let _permit = permits.acquire().await.expect("the semaphore is never closed");
            let read = async |connection: &mut _| fetch(connection, source, &[&mut stream]).await;
            let mut fetched =
                database.acquire().await?.extended_by(SNAPSHOT_TIMEOUT).run("page_in", read).await?;
            let rows = fetched.remove(&stream.id).unwrap_or_default();
            let replay = move || apply(&mut stream, &rows, source).map(|status| (stream, status));
            (stream, status) = tokio::task::spawn_blocking(replay).await??;
        }
        if status == LoadStatus::Current {
            return Ok(stream);
        }
        stream = stream.emptied();
    }
    Err(Error::Unavailable("The log was replaced while it was read".to_owned()))
}

/// Loads empty streams as they were when the log had `size` entries. `schema` must have no snapshot from after that.
pub async fn as_of(
    connection: &mut PgConnection,
    schema: &str,
    (brand, size): (BrandId, u64),
    streams: &mut HashMap<Uuid, Stream>,
) -> Result<()> {
    // No stream is longer than its log.
    let source = Source { schema, size, events_max: bigint(size), ..Source::live(brand, Start::Snapshot) };
    let wanted = Vec::from_iter(streams.values_mut());
    let mut fetched = fetch(connection, source, &wanted).await?;
    for stream in wanted {
        if apply(stream, &fetched.remove(&stream.id).unwrap_or_default(), source)? == LoadStatus::Invalid {
            return Err(Error::Internal(format!("a snapshot in the schema {schema} is damaged")));
        }
    }
    Ok(())
}

fn apply(stream: &mut Stream, rows: &[PgRow], source: Source<'_>) -> Result<LoadStatus> {
    let mut rows = rows.iter().map(LoadedRow::from_row).collect::<sqlx::Result<Vec<_>>>()?;
    rows.sort_by_key(|row| (row.snapshot_last_at.is_none(), row.sequence));
    let mut rows = rows.into_iter().peekable();

    let mut is_checked = stream.last_at.is_some();
    if let Some(LoadedRow { sequence, snapshot_last_at: Some(last_at), state, seats, .. }) =
        rows.next_if(|row| row.snapshot_last_at.is_some())
    {
        let Some(state) = state else { return Ok(LoadStatus::Behind) };
        if !stream.restore(sequence, last_at.into(), state, seats) {
            return Ok(LoadStatus::Invalid);
        }
        is_checked = sequence > source.unchecked_sequence_max();
    }
    let start = stream.version;
    if is_checked {
        let head = rows.next().filter(|head| head.sequence == start);
        if head.and_then(|head| Timestamp::parse(head.payload?, PlainDate::Start).ok()) != stream.last_at {
            return Ok(LoadStatus::Invalid);
        }
    }
    for LoadedRow { sequence, event_version: version, metadata, payload, .. } in rows {
        stream.apply_stored(
            sequence,
            StoredEvent { version, payload: payload.unwrap_or_default(), metadata },
        )?;
    }
    Ok(if stream.version - start < source.events_max { LoadStatus::Current } else { LoadStatus::Behind })
}

async fn fetch(
    connection: &mut PgConnection,
    source: Source<'_>,
    streams: &[&mut Stream],
) -> sqlx::Result<HashMap<Uuid, Vec<PgRow>>> {
    let sql = load_sql(source.schema);
    let query = sqlx::query(&sql)
        .bind(Vec::from_iter(streams.iter().map(|stream| stream.id)))
        .bind(Vec::from_iter(streams.iter().map(|stream| stream.aggregate_type())))
        .bind(Vec::from_iter(streams.iter().map(|stream| stream.version)))
        .bind(source.brand.0)
        .bind(source.start != Start::FirstEvent)
        .bind(bigint(source.size))
        .bind(source.events_max)
        .bind(source.snapshot_bytes_max)
        .bind(source.unchecked_sequence_max());
    let mut fetched = HashMap::<_, Vec<_>>::new();
    for row in query.fetch_all(connection).await? {
        fetched.entry(row.try_get("id")?).or_default().push(row);
    }
    Ok(fetched)
}

/// A snapshot or an event, as [`load_sql`] selects it.
struct LoadedRow<'row> {
    sequence: i64,
    snapshot_last_at: Option<DateTime<Utc>>,
    /// `None` for a snapshot that is too large.
    state: Option<&'row [u8]>,
    seats: Option<&'row [u8]>,
    event_version: &'row str,
    metadata: &'row str,
    payload: Option<&'row str>,
}

impl<'row> LoadedRow<'row> {
    fn from_row(row: &'row PgRow) -> sqlx::Result<Self> {
        Ok(Self {
            sequence: row.try_get("sequence")?,
            snapshot_last_at: row.try_get("last_at")?,
            state: row.try_get("state")?,
            seats: row.try_get("seats")?,
            event_version: row.try_get("version")?,
            metadata: row.try_get("metadata")?,
            payload: row.try_get("payload")?,
        })
    }
}
