//! Compares the stored snapshots with the replay. Commands start from them, so an edited one could oversell seats.

use std::collections::HashMap;

use chrono::{DateTime, Utc};
use ledger_domain::{BrandId, STATE_FORMAT};
use ledger_projections::{EncodedState, is_short_key};
use ledger_store::{Entry, Stream};
use sqlx::postgres::PgRow;
use sqlx::{PgConnection, Row};
use uuid::Uuid;

/// A state is fetched only with the page that has its event, since a long stream's is large.
const OF_PAGE: &str = "SELECT stream, brand, sequence, last_at, format, seats, \
        CASE WHEN sequence BETWEEN wanted.first AND wanted.last THEN state ELSE '' END AS state \
    FROM unnest($1::uuid[], $2::bigint[], $3::bigint[]) AS wanted (id, first, last), \
        LATERAL (SELECT * FROM read.snapshots WHERE stream = wanted.id OFFSET 0) stored";

/// The snapshots of the streams in one page of a replay.
#[derive(Default)]
pub(super) struct Snapshots(HashMap<Uuid, StoredSnapshot>);

struct StoredSnapshot {
    brand: BrandId,
    sequence: i64,
    last_at: DateTime<Utc>,
    format: i32,
    encoded: EncodedState,
}

impl Snapshots {
    pub async fn of_page(db: &mut PgConnection, page: &[Entry]) -> sqlx::Result<Self> {
        // An entry whose stream has no id is reported when it is replayed.
        let spans = page.chunk_by(|one, next| one.stream == next.stream).filter_map(|entries| {
            Some((entries[0].stream_id().ok()?, entries[0].sequence, entries.last()?.sequence))
        });
        let (ids, firsts, lasts): (Vec<_>, Vec<_>, Vec<_>) = spans.collect();
        let rows = sqlx::query(OF_PAGE).bind(ids).bind(firsts).bind(lasts).fetch_all(db).await?;
        let read = |row: &PgRow| {
            let stored = StoredSnapshot {
                brand: BrandId(row.try_get("brand")?),
                sequence: row.try_get("sequence")?,
                last_at: row.try_get("last_at")?,
                format: row.try_get("format")?,
                encoded: EncodedState { state: row.try_get("state")?, seats: row.try_get("seats")? },
            };
            Ok((row.try_get("stream")?, stored))
        };
        rows.iter().map(read).collect::<sqlx::Result<_>>().map(Self)
    }

    pub fn sequence_of(&self, stream: &Stream) -> Option<i64> {
        self.0.get(&stream.id).map(|stored| stored.sequence)
    }

    /// Whether there is a snapshot of the stream's present version that is not its present state.
    pub fn differs_from(&self, brand: BrandId, stream: &Stream) -> bool {
        let Some(stored) = self.0.get(&stream.id).filter(|stored| stored.sequence == stream.version) else {
            return false;
        };
        // No command reads a state of another format, but the seats are read in any.
        let is_same = |replayed: EncodedState| {
            replayed.seats == stored.encoded.seats
                && (stored.format != STATE_FORMAT || replayed.state == stored.encoded.state)
        };
        stored.brand != brand
            || Some(stored.last_at.into()) != stream.last_at
            || !stream.encode().is_ok_and(is_same)
    }
}

/// What is wrong with the place of a wholly replayed stream's snapshot, which is at `sequence`.
pub(super) fn misplacement(stream: &Stream, sequence: Option<i64>) -> Option<&'static str> {
    // A short key's snapshot holds its seats, so it may not lag.
    let holds_seats = |sequence| stream.is_saved_with_events() && is_short_key(sequence);
    match sequence {
        None => holds_seats(stream.version).then_some("is missing"),
        Some(sequence) if !(1..=stream.version).contains(&sequence) => {
            Some("is of an event that is not in the log")
        }
        Some(sequence) => (holds_seats(sequence) && sequence < stream.version).then_some("is out of date"),
    }
}
