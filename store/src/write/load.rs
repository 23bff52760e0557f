//! Brings streams up to date: all of a batch's in one statement, each from the version in hand or its snapshot.
//!
//! The writer takes a bounded step. A stream that is still behind after it is [paged in](page_in) elsewhere.

use std::collections::HashMap;
use std::time::Duration;

use chrono::{DateTime, Utc};
use ledger_domain::{BrandId, PlainDate, Timestamp};
use sqlx::postgres::PgRow;
use sqlx::{PgConnection, Row};
use tokio::sync::Semaphore;
use uuid::Uuid;

use super::snapshots::{FORMAT, NO_FORMAT};
use crate::database::PooledConnection;
use crate::log::bigint;
use crate::{Database, Error, Result, Stream};

/// In one statement, of one stream and of all together.
const STREAM_EVENTS_MAX: i64 = 2_000;
const EVENTS_MAX: i64 = 50_000;
/// A larger snapshot would hold up the writer.
const WRITER_SNAPSHOT_BYTES_MAX: i32 = 2 << 20;
/// For a statement outside the writer, which may move a very large snapshot.
pub(super) const SNAPSHOT_TIMEOUT: Duration = Duration::from_secs(60);
/// A stream starts from what is in hand; if that is useless, from its snapshot; and then from nothing.
const SNAPSHOT_FORMATS: [i32; 3] = [FORMAT, FORMAT, NO_FORMAT];

/// For each stream, a snapshot (the row with `last_at`) if none of it is in hand; then the event that the state
/// ends with, whose `body` is only its instant; then the events after that.
fn news_sql(schema: &str) -> String {
    format!("
    SELECT wanted.id, news.*
    FROM unnest((SELECT $1::uuid[]), (SELECT $2::text[]), (SELECT $3::bigint[])) AS wanted (id, type, version)
    LEFT JOIN LATERAL (
        SELECT *, octet_length(state) > $8 AS is_too_large FROM {schema}.snapshots
        WHERE stream = wanted.id AND wanted.version = 0 AND format = $5 LIMIT 1
    ) snapshot ON true
    CROSS JOIN LATERAL coalesce(snapshot.sequence, wanted.version) AS head
    CROSS JOIN LATERAL (
        SELECT snapshot.sequence, snapshot.last_at, '' AS version,
            CASE WHEN NOT is_too_large THEN snapshot.state END AS body
        WHERE snapshot.stream IS NOT NULL
        UNION ALL
        (SELECT sequence, NULL, event_version, CASE WHEN sequence > head THEN payload::text ELSE payload->>'at' END
         FROM events
         WHERE aggregate_type = wanted.type AND aggregate_id = wanted.id::text
           AND sequence BETWEEN head AND head + $7 AND (brand = $4 AND position < $6) IS TRUE
         ORDER BY sequence)
    ) news")
}

/// Where states come from: a schema's snapshots of one format, and a log's first entries.
#[derive(Clone, Copy)]
struct Source<'schema> {
    schema: &'schema str,
    snapshot_format: i32,
    snapshot_bytes_max: i32,
    brand: BrandId,
    size: u64,
    /// For each stream.
    events_max: i64,
}

impl Source<'_> {
    fn live(brand: BrandId, snapshot_format: i32) -> Self {
        Self {
            schema: "read",
            snapshot_format,
            snapshot_bytes_max: i32::MAX,
            brand,
            size: u64::MAX,
            events_max: STREAM_EVENTS_MAX,
        }
    }
}

#[derive(PartialEq)]
enum Loaded {
    Current,
    Behind,
    /// The snapshot is damaged, or the state is of a history that the log does not have, as after a restore.
    Useless,
}

/// Gives the streams that are still behind.
pub(super) async fn refresh(
    pooled: &mut PooledConnection,
    brand: BrandId,
    streams: &mut HashMap<Uuid, Stream>,
) -> Result<Vec<Stream>> {
    let (mut wanted, mut behind) = (Vec::from_iter(streams.values_mut()), Vec::new());
    for snapshot_format in SNAPSHOT_FORMATS {
        if wanted.is_empty() {
            break;
        }
        let source = Source {
            snapshot_bytes_max: WRITER_SNAPSHOT_BYTES_MAX,
            events_max: (EVENTS_MAX / wanted.len() as i64).clamp(1, STREAM_EVENTS_MAX),
            ..Source::live(brand, snapshot_format)
        };
        let mut news = pooled.run("load", async |connection| news(connection, source, &wanted).await).await?;
        for stream in std::mem::take(&mut wanted) {
            match apply(stream, &news.remove(&stream.id).unwrap_or_default(), source)? {
                Loaded::Current => {}
                Loaded::Behind => behind.push(stream.clone()),
                Loaded::Useless => {
                    *stream = stream.emptied();
                    wanted.push(stream);
                }
            }
        }
    }
    Ok(behind)
}

/// Loads a stream of any length. Each page takes one of `turns`, so a short stream need not wait for a long one.
pub(super) async fn page_in(
    database: &Database,
    turns: &Semaphore,
    brand: BrandId,
    mut stream: Stream,
) -> Result<Stream> {
    for snapshot_format in SNAPSHOT_FORMATS {
        let (source, mut loaded) = (Source::live(brand, snapshot_format), Loaded::Behind);
        while loaded == Loaded::Behind {
            let _turn = turns.acquire().await.expect("the semaphore is never closed");
            let read = async |connection: &mut _| news(connection, source, &[&mut stream]).await;
            let mut news =
                database.acquire().await?.extended_by(SNAPSHOT_TIMEOUT).run("page_in", read).await?;
            let rows = news.remove(&stream.id).unwrap_or_default();
            let fold = move || apply(&mut stream, &rows, source).map(|loaded| (stream, loaded));
            (stream, loaded) = tokio::task::spawn_blocking(fold).await??;
        }
        if loaded == Loaded::Current {
            return Ok(stream);
        }
        stream = stream.emptied();
    }
    Err(Error::Unavailable("The log was replaced while it was read".to_owned()))
}

/// Fills empty streams as they were when the log had `size` entries. `schema` has no snapshot from after that.
pub async fn as_of(
    connection: &mut PgConnection,
    schema: &str,
    (brand, size): (BrandId, u64),
    streams: &mut HashMap<Uuid, Stream>,
) -> Result<()> {
    // No stream is longer than its log.
    let source = Source { schema, size, events_max: bigint(size), ..Source::live(brand, FORMAT) };
    let wanted = Vec::from_iter(streams.values_mut());
    let mut news = news(connection, source, &wanted).await?;
    for stream in wanted {
        if apply(stream, &news.remove(&stream.id).unwrap_or_default(), source)? == Loaded::Useless {
            return Err(Error::Internal(format!("a snapshot in the schema {schema} is damaged")));
        }
    }
    Ok(())
}

fn apply(stream: &mut Stream, rows: &[PgRow], source: Source<'_>) -> Result<Loaded> {
    let mut news = rows.iter().map(News::from_row).collect::<sqlx::Result<Vec<_>>>()?;
    news.sort_by_key(|news| (news.snapshot_last_at.is_none(), news.sequence));
    let mut news = news.into_iter().peekable();

    if let Some(snapshot) = news.next_if(|news| news.snapshot_last_at.is_some()) {
        let Some(state) = snapshot.body else { return Ok(Loaded::Behind) };
        if let Err(error) = stream.state.restore(state) {
            tracing::warn!(stream = %stream.id, %error, "a snapshot is damaged; replaying its stream");
            return Ok(Loaded::Useless);
        }
        (stream.version, stream.snapshot_version) = (snapshot.sequence, snapshot.sequence);
        stream.last_at = snapshot.snapshot_last_at.map(Timestamp::from);
    }
    let start = stream.version;
    if stream.last_at.is_some() {
        let head = news.next().filter(|head| head.sequence == start);
        if head.and_then(|head| Timestamp::parse(head.body?, PlainDate::Start).ok()) != stream.last_at {
            return Ok(Loaded::Useless);
        }
    }
    for event in news {
        stream.fold(event.sequence, event.version, event.body.unwrap_or_default())?;
    }
    Ok(if stream.version - start < source.events_max { Loaded::Current } else { Loaded::Behind })
}

async fn news(
    connection: &mut PgConnection,
    source: Source<'_>,
    streams: &[&mut Stream],
) -> sqlx::Result<HashMap<Uuid, Vec<PgRow>>> {
    let sql = news_sql(source.schema);
    let query = sqlx::query(&sql)
        .bind(Vec::from_iter(streams.iter().map(|stream| stream.id)))
        .bind(Vec::from_iter(streams.iter().map(|stream| stream.state.aggregate_type())))
        .bind(Vec::from_iter(streams.iter().map(|stream| stream.version)))
        .bind(source.brand.0)
        .bind(source.snapshot_format)
        .bind(bigint(source.size))
        .bind(source.events_max)
        .bind(source.snapshot_bytes_max);
    let mut news = HashMap::<_, Vec<_>>::new();
    for row in query.fetch_all(connection).await? {
        news.entry(row.try_get("id")?).or_default().push(row);
    }
    Ok(news)
}

struct News<'row> {
    sequence: i64,
    snapshot_last_at: Option<DateTime<Utc>>,
    version: &'row str,
    body: Option<&'row str>,
}

impl<'row> News<'row> {
    fn from_row(row: &'row PgRow) -> sqlx::Result<Self> {
        Ok(Self {
            sequence: row.try_get("sequence")?,
            snapshot_last_at: row.try_get("last_at")?,
            version: row.try_get("version")?,
            body: row.try_get("body")?,
        })
    }
}
