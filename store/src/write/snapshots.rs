//! Snapshots: a stream's state at one of its events, so that loading it needs no replay.
//!
//! A short or small key's is written in each append's own statement, so loading the key reads one row. Any other
//! stream's is saved now and then in the background, so that a long history does not slow its writes.

use chrono::{DateTime, Utc};
use ledger_domain::{BrandId, STATE_FORMAT};
use ledger_projections::{EncodedState, is_short_key};
use sqlx::PgConnection;
use uuid::Uuid;

use super::load::SNAPSHOT_TIMEOUT;
use super::parameters::Parameters;
use crate::{Database, Error, Result, Stream};

/// In memory, which is about 80 seats.
const SMALL_STATE_BYTES_MAX: usize = 12 << 10;
/// More than a short key has, so that a snapshot from the background never replaces one that holds seats.
const EVENTS_BETWEEN_MIN: i64 = 100;
const _: () = assert!(!is_short_key(EVENTS_BETWEEN_MIN));
/// A larger state is saved less often, which keeps the cost per event constant.
const STATE_BYTES_PER_EVENT: usize = 256;

pub struct Snapshot {
    brand: BrandId,
    stream: Uuid,
    sequence: i64,
    last_at: Option<DateTime<Utc>>,
    encoded: EncodedState,
}

impl Snapshot {
    pub fn of(brand: BrandId, stream: &Stream) -> Result<Self> {
        let last_at = stream.last_at.map(DateTime::from);
        Ok(Self { brand, stream: stream.id, sequence: stream.version, last_at, encoded: stream.encode()? })
    }
}

/// Whether the events since `previous_version` must be written together with a snapshot. For a key that was short,
/// that is so at any size, because the snapshot that they replace holds its seats.
pub fn goes_with_events(stream: &Stream, previous_version: i64) -> bool {
    stream.is_saved_with_events()
        && stream.version > previous_version
        && (is_short_key(previous_version) || stream.size_bytes() <= SMALL_STATE_BYTES_MAX)
}

pub fn is_due(stream: &Stream) -> bool {
    let events_between = i64::try_from(stream.size_bytes() / STATE_BYTES_PER_EVENT).unwrap_or(i64::MAX);
    stream.version - stream.snapshot_version >= events_between.max(EVENTS_BETWEEN_MIN)
}

pub(super) async fn save(database: &Database, brand: BrandId, stream: Stream) -> Result<()> {
    let aggregate_type = stream.aggregate_type();
    let encoded = tokio::task::spawn_blocking(move || Snapshot::of(brand, &stream)).await;
    let snapshot = encoded.map_err(|error| Error::Internal(error.to_string()))??;
    // A failover may have undone the events by now, and left the key short again.
    let is_in_log = format!(
        "EXISTS (SELECT FROM events WHERE aggregate_type = '{aggregate_type}' \
         AND aggregate_id = new.stream::text AND sequence = new.sequence)"
    );
    let upsert = async |connection: &mut _| upsert_if(connection, "read", &[snapshot], &is_in_log).await;
    database.acquire().await?.extended_by(SNAPSHOT_TIMEOUT).run("snapshot", upsert).await
}

pub async fn upsert(connection: &mut PgConnection, schema: &str, snapshots: &[Snapshot]) -> sqlx::Result<()> {
    upsert_if(connection, schema, snapshots, "true").await
}

async fn upsert_if(
    connection: &mut PgConnection,
    schema: &str,
    snapshots: &[Snapshot],
    condition: &str,
) -> sqlx::Result<()> {
    let mut parameters = Parameters::default();
    let sql = upsert_sql(&mut parameters, schema, snapshots, condition)?;
    sqlx::query_with(&sql, parameters.0).execute(connection).await.map(drop)
}

pub(super) fn upsert_sql(
    parameters: &mut Parameters,
    schema: &str,
    snapshots: &[Snapshot],
    condition: &str,
) -> sqlx::Result<String> {
    let columns = [
        parameters.array(snapshots.iter().map(|snapshot| snapshot.stream))?,
        parameters.array(snapshots.iter().map(|snapshot| snapshot.brand.0))?,
        parameters.array(snapshots.iter().map(|snapshot| snapshot.sequence))?,
        parameters.array(snapshots.iter().map(|snapshot| snapshot.last_at))?,
        parameters.array(snapshots.iter().map(|snapshot| snapshot.encoded.state.as_slice()))?,
        parameters.array(snapshots.iter().map(|snapshot| snapshot.encoded.seats.as_deref()))?,
    ]
    .join(", ");
    Ok(format!(
        "INSERT INTO {schema}.snapshots (format, stream, brand, sequence, last_at, state, seats) \
         SELECT {STATE_FORMAT}, * FROM unnest({columns}) AS new (stream, brand, sequence) WHERE {condition} \
         ON CONFLICT (stream) DO UPDATE SET format = excluded.format, sequence = excluded.sequence, \
             last_at = excluded.last_at, state = excluded.state, seats = excluded.seats"
    ))
}
