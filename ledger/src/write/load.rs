//! Brings streams up to date: all of a batch's in one statement, each from the version in hand or its snapshot.

use std::collections::HashMap;

use chrono::{DateTime, Utc};
use ledger_domain::BrandId;
use sqlx::postgres::PgRow;
use sqlx::{PgConnection, Row};
use uuid::Uuid;

use super::snapshots;
use crate::Result;
use crate::database::Lease;
use crate::stream::Stream;

/// For each stream, a snapshot (the row with `last_at`) if none of it is in hand, then the events after that.
/// A row without `body` says that the version in hand does not exist, as after a restore from a backup.
const NEWS: &str = "
    SELECT wanted.id, news.*
    FROM unnest($1::uuid[], $2::text[], $3::bigint[]) AS wanted (id, type, version)
    LEFT JOIN LATERAL (
        SELECT * FROM read.snapshots WHERE stream = wanted.id AND wanted.version = 0 AND format = $5 LIMIT 1
    ) snapshot ON true
    LEFT JOIN LATERAL (
        SELECT snapshot.sequence, snapshot.last_at, snapshot.state AS body WHERE snapshot.stream IS NOT NULL
        UNION ALL
        (SELECT sequence, NULL, CASE WHEN sequence > wanted.version THEN payload::text ELSE '' END FROM events
         WHERE aggregate_type = wanted.type AND aggregate_id = wanted.id::text
           AND sequence >= coalesce(snapshot.sequence + 1, wanted.version) AND (brand = $4) IS TRUE
         ORDER BY sequence)
    ) news ON true";

pub(super) async fn refresh(
    lease: &mut Lease,
    brand: BrandId,
    streams: &mut HashMap<Uuid, Stream>,
) -> Result<()> {
    if !apply_news(lease, brand, streams, snapshots::FORMAT).await? {
        streams.values_mut().for_each(|stream| *stream = stream.emptied());
        apply_news(lease, brand, streams, snapshots::NO_FORMAT).await?;
    }
    Ok(())
}

/// `false` if what is in hand, or a snapshot, turned out to be useless.
async fn apply_news(
    lease: &mut Lease,
    brand: BrandId,
    streams: &mut HashMap<Uuid, Stream>,
    snapshot_format: i32,
) -> Result<bool> {
    let rows =
        lease.run("load", async |connection| news(connection, brand, streams, snapshot_format).await).await?;
    let mut news = rows.iter().map(News::from_row).collect::<sqlx::Result<Vec<_>>>()?;
    news.sort_by_key(|news| news.sequence);
    for News { id, sequence, snapshot_last_at, body } in news {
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
            (Some((sequence, payload)), None) => stream.fold(sequence, payload)?,
        }
    }
    Ok(true)
}

async fn news(
    connection: &mut PgConnection,
    brand: BrandId,
    streams: &HashMap<Uuid, Stream>,
    snapshot_format: i32,
) -> sqlx::Result<Vec<PgRow>> {
    let query = sqlx::query(NEWS)
        .bind(Vec::from_iter(streams.values().map(|stream| stream.id)))
        .bind(Vec::from_iter(streams.values().map(|stream| stream.state.aggregate_type())))
        .bind(Vec::from_iter(streams.values().map(|stream| stream.version)));
    query.bind(brand.0).bind(snapshot_format).fetch_all(connection).await
}

struct News<'row> {
    id: Uuid,
    sequence: Option<i64>,
    snapshot_last_at: Option<DateTime<Utc>>,
    body: Option<&'row str>,
}

impl<'row> News<'row> {
    fn from_row(row: &'row PgRow) -> sqlx::Result<Self> {
        Ok(Self {
            id: row.try_get("id")?,
            sequence: row.try_get("sequence")?,
            snapshot_last_at: row.try_get("last_at")?,
            body: row.try_get("body")?,
        })
    }
}
