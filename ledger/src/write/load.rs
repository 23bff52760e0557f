//! Brings streams up to date: all of a batch's in one statement, each from the version in hand or its snapshot.

use std::collections::HashMap;

use chrono::{DateTime, Utc};
use ledger_domain::BrandId;
use sqlx::postgres::PgRow;
use sqlx::{PgConnection, Row};
use uuid::Uuid;

use super::snapshots;
use crate::database::Lease;
use crate::log::bigint;
use crate::stream::Stream;
use crate::{Error, Result};

/// For each stream, a snapshot (the row with `last_at`) if none of it is in hand, then the events after that.
/// A row without `body` says that the version in hand does not exist, as after a restore from a backup.
fn news_sql(schema: &str) -> String {
    format!("
    SELECT wanted.id, news.*
    FROM unnest($1::uuid[], $2::text[], $3::bigint[]) AS wanted (id, type, version)
    LEFT JOIN LATERAL (
        SELECT * FROM {schema}.snapshots WHERE stream = wanted.id AND wanted.version = 0 AND format = $5 LIMIT 1
    ) snapshot ON true
    LEFT JOIN LATERAL (
        SELECT snapshot.sequence, snapshot.last_at, NULL AS version, snapshot.state AS body WHERE snapshot.stream IS NOT NULL
        UNION ALL
        (SELECT sequence, NULL, event_version, CASE WHEN sequence > wanted.version THEN payload::text ELSE '' END FROM events
         WHERE aggregate_type = wanted.type AND aggregate_id = wanted.id::text
           AND sequence >= coalesce(snapshot.sequence + 1, wanted.version) AND (brand = $4 AND position < $6) IS TRUE
         ORDER BY sequence)
    ) news ON true")
}

/// Where states come from: a schema's snapshots of one format, and a log's first entries.
#[derive(Clone, Copy)]
struct Source<'schema> {
    schema: &'schema str,
    snapshot_format: i32,
    brand: BrandId,
    size: u64,
}

pub(super) async fn refresh(
    lease: &mut Lease,
    brand: BrandId,
    streams: &mut HashMap<Uuid, Stream>,
) -> Result<()> {
    for snapshot_format in [snapshots::FORMAT, snapshots::NO_FORMAT] {
        let source = Source { schema: "read", snapshot_format, brand, size: u64::MAX };
        let rows = lease.run("load", async |connection| news(connection, source, streams).await).await?;
        if apply(&rows, streams)? {
            break;
        }
        streams.values_mut().for_each(|stream| *stream = stream.emptied());
    }
    Ok(())
}

/// Fills empty streams as they were when the log had `size` entries. `schema` has no snapshot from after that.
pub(crate) async fn as_of(
    connection: &mut PgConnection,
    schema: &str,
    (brand, size): (BrandId, u64),
    streams: &mut HashMap<Uuid, Stream>,
) -> Result<()> {
    let source = Source { schema, snapshot_format: snapshots::FORMAT, brand, size };
    if !apply(&news(connection, source, streams).await?, streams)? {
        return Err(Error::Internal(format!("a snapshot in the schema {schema} is damaged")));
    }
    Ok(())
}

/// `false` if what is in hand, or a snapshot, turned out to be useless.
fn apply(rows: &[PgRow], streams: &mut HashMap<Uuid, Stream>) -> Result<bool> {
    let mut news = rows.iter().map(News::from_row).collect::<sqlx::Result<Vec<_>>>()?;
    news.sort_by_key(|news| news.sequence);
    for News { id, sequence, snapshot_last_at, version, body } in news {
        let Some(stream) = streams.get_mut(&id) else { continue };
        match (sequence.zip(body), snapshot_last_at) {
            (None, _) if stream.version > 0 => return Ok(false),
            (None, _) => {}
            (Some((sequence, state)), Some(last_at)) => {
                if let Err(error) = stream.state.restore(state) {
                    tracing::warn!(stream = %id, %error, "a snapshot is damaged; replaying its stream");
                    return Ok(false);
                }
                (stream.version, stream.snapshot_version) = (sequence, sequence);
                stream.last_at = Some(last_at.into());
            }
            (Some((sequence, _)), None) if sequence == stream.version => {}
            (Some((sequence, payload)), None) => {
                stream.fold(sequence, version.unwrap_or_default(), payload)?
            }
        }
    }
    Ok(true)
}

async fn news(
    connection: &mut PgConnection,
    source: Source<'_>,
    streams: &HashMap<Uuid, Stream>,
) -> sqlx::Result<Vec<PgRow>> {
    let sql = news_sql(source.schema);
    let query = sqlx::query(&sql)
        .bind(Vec::from_iter(streams.values().map(|stream| stream.id)))
        .bind(Vec::from_iter(streams.values().map(|stream| stream.state.aggregate_type())))
        .bind(Vec::from_iter(streams.values().map(|stream| stream.version)));
    query
        .bind(source.brand.0)
        .bind(source.snapshot_format)
        .bind(bigint(source.size))
        .fetch_all(connection)
        .await
}

struct News<'row> {
    id: Uuid,
    sequence: Option<i64>,
    snapshot_last_at: Option<DateTime<Utc>>,
    version: Option<&'row str>,
    body: Option<&'row str>,
}

impl<'row> News<'row> {
    fn from_row(row: &'row PgRow) -> sqlx::Result<Self> {
        Ok(Self {
            id: row.try_get("id")?,
            sequence: row.try_get("sequence")?,
            snapshot_last_at: row.try_get("last_at")?,
            version: row.try_get("version")?,
            body: row.try_get("body")?,
        })
    }
}
