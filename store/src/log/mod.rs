//! Reading the log: in the order of its positions, or stream by stream.
//!
//! Every read is a page of bounded size. A page that fails is an error, never an early end.

mod entry;
mod scan;

use cqrs_es::Aggregate;
use ledger_domain::BrandId;
use sqlx::PgConnection;
use uuid::Uuid;

use crate::{Database, Error, Result};

pub use self::entry::Entry;
pub use self::scan::StreamScan;

/// The most entries that one statement reads.
pub const PAGE_ENTRIES_MAX: u64 = 2_000;

#[derive(Clone)]
pub struct Log {
    database: Database,
}

impl Log {
    pub(crate) fn new(database: Database) -> Self {
        Self { database }
    }

    /// Each brand with the number of its entries.
    pub async fn sizes(&self) -> Result<Vec<(BrandId, u64)>> {
        self.database.run("log_sizes", sizes).await
    }

    pub async fn size(&self, brand: BrandId) -> Result<u64> {
        let sql = "SELECT size FROM logs WHERE brand = $1";
        let read =
            async |db: &mut PgConnection| sqlx::query_scalar(sql).bind(brand.0).fetch_optional(db).await;
        Ok(self.database.run("log_size", read).await?.map_or(0, i64::cast_unsigned))
    }

    /// The sequence of a stream's last event, or 0.
    pub async fn version<A: Aggregate>(&self, id: Uuid) -> Result<i64> {
        let sql =
            "SELECT coalesce(max(sequence), 0) FROM events WHERE aggregate_type = $1 AND aggregate_id = $2";
        let read = sqlx::query_scalar(sql).bind(A::TYPE).bind(id.to_string());
        self.database.run("version", async |db: &mut PgConnection| read.fetch_one(db).await).await
    }

    /// Up to `limit` entries from a position on, and at most a page. A gap in their positions is an error.
    pub async fn entries(&self, brand: BrandId, from: u64, limit: u64) -> Result<Vec<Entry>> {
        let entries = self.database.run("entries", async |db| page(db, brand, from, limit).await).await?;
        match (from..).zip(&entries).find(|(position, entry)| entry.position != *position) {
            Some((position, _)) => Err(missing_position(brand, position)),
            None => Ok(entries),
        }
    }

    /// Up to `limit` entries of one stream after a sequence, and at most a page.
    pub async fn stream_entries<A: Aggregate>(
        &self,
        brand: BrandId,
        id: Uuid,
        after: i64,
        limit: u64,
    ) -> Result<Vec<Entry>> {
        let id = id.to_string();
        let read = async |db: &mut PgConnection| {
            scan::read(db, brand, vec![(A::TYPE, &id, after)], u64::MAX, limit).await
        };
        self.database.run("stream", read).await
    }
}

/// The error for a gap in a log.
pub fn missing_position(brand: BrandId, position: u64) -> Error {
    Error::Internal(format!("the log of brand {brand} lacks position {position}; run `audit verify`"))
}

pub async fn sizes(connection: &mut PgConnection) -> sqlx::Result<Vec<(BrandId, u64)>> {
    let rows = sqlx::query_as("SELECT brand, size FROM logs ORDER BY brand").fetch_all(connection).await?;
    Ok(rows.into_iter().map(|(brand, size): (_, i64)| (BrandId(brand), size.cast_unsigned())).collect())
}

/// Reads up to `limit` entries from a position on, and at most a page. It does not check for gaps.
pub async fn page(
    connection: &mut PgConnection,
    brand: BrandId,
    from: u64,
    limit: u64,
) -> sqlx::Result<Vec<Entry>> {
    let sql = format!(
        "SELECT {} FROM events WHERE brand = $1 AND position >= $2 ORDER BY position LIMIT $3",
        Entry::COLUMNS
    );
    let query = sqlx::query_as(&sql).bind(brand.0).bind(bigint(from));
    query.bind(bigint(limit.min(PAGE_ENTRIES_MAX))).fetch_all(connection).await
}

/// Converts a position or size to Postgres's `bigint`. It saturates, at a size that no log reaches.
pub fn bigint(number: u64) -> i64 {
    i64::try_from(number).unwrap_or(i64::MAX)
}
