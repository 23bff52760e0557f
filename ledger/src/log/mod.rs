//! Reading the log: in the order of its positions, or stream by stream.
//!
//! Every read is a page of bounded size. A page that fails is an error, never an early end.

mod entry;
mod walk;

use ledger_domain::BrandId;
use sqlx::PgConnection;

pub use entry::Entry;
pub(crate) use walk::{Walk, stream_page};

use crate::{Error, Ledger, Result};

/// Entries that one statement reads.
pub(crate) const PAGE_ENTRIES_MAX: u64 = 2_000;

impl Ledger {
    /// Each brand with the number of its entries.
    pub async fn log_sizes(&self) -> Result<Vec<(BrandId, u64)>> {
        self.0.database.run("log_sizes", sizes).await
    }

    pub async fn log_size(&self, brand: BrandId) -> Result<u64> {
        let sql = "SELECT size FROM logs WHERE brand = $1";
        let read =
            async |db: &mut PgConnection| sqlx::query_scalar(sql).bind(brand.0).fetch_optional(db).await;
        Ok(self.0.database.run("log_size", read).await?.map_or(0, i64::cast_unsigned))
    }

    /// Up to `limit` entries from a position on, and fewer than that only at the log's end or a page's.
    pub async fn entries(&self, brand: BrandId, from: u64, limit: u64) -> Result<Vec<Entry>> {
        let entries = self.0.database.run("entries", async |db| page(db, brand, from, limit).await).await?;
        match (from..).zip(&entries).find(|(position, entry)| entry.position != *position) {
            Some((position, _)) => Err(lacks(brand, position)),
            None => Ok(entries),
        }
    }
}

pub(crate) fn lacks(brand: BrandId, position: u64) -> Error {
    Error::Internal(format!("the log of brand {brand} lacks position {position}; run `audit verify`"))
}

pub(crate) async fn sizes(connection: &mut PgConnection) -> sqlx::Result<Vec<(BrandId, u64)>> {
    let rows = sqlx::query_as("SELECT brand, size FROM logs ORDER BY brand").fetch_all(connection).await?;
    Ok(rows.into_iter().map(|(brand, size): (_, i64)| (BrandId(brand), size.cast_unsigned())).collect())
}

/// What is stored from a position on, gaps and all.
pub(crate) async fn page(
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

/// A position or size as Postgres takes it. No log reaches the ceiling.
pub(crate) fn bigint(number: u64) -> i64 {
    i64::try_from(number).unwrap_or(i64::MAX)
}
