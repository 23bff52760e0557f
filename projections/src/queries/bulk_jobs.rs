//! Queries on bulk jobs.

use ledger_domain::{BrandId, BulkJobId};
use sqlx::PgConnection;
use uuid::Uuid;

use super::KeysetPage;
use crate::BulkJobRow;

pub async fn one(
    connection: &mut PgConnection,
    brand: BrandId,
    id: BulkJobId,
) -> sqlx::Result<Option<BulkJobRow>> {
    let query = sqlx::query_as("SELECT * FROM read.bulk_jobs WHERE id = $1 AND brand = $2");
    query.bind(id.0).bind(brand.0).fetch_optional(connection).await
}

/// Newest first.
pub async fn of_brand(
    connection: &mut PgConnection,
    brand: BrandId,
    page: KeysetPage,
) -> sqlx::Result<Vec<BulkJobRow>> {
    let query =
        sqlx::query_as("SELECT * FROM read.bulk_jobs WHERE brand = $1 AND id < $2 ORDER BY id DESC LIMIT $3");
    query
        .bind(brand.0)
        .bind(page.after.unwrap_or(Uuid::max()))
        .bind(i64::from(page.limit))
        .fetch_all(connection)
        .await
}
