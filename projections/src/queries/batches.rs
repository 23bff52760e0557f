//! Queries on batches and their codes.

use ledger_domain::{BatchId, BrandId, KeyId};
use sqlx::PgConnection;

use super::KeysetPage;
use crate::BatchRow;

pub async fn one(
    connection: &mut PgConnection,
    brand: BrandId,
    id: BatchId,
) -> sqlx::Result<Option<BatchRow>> {
    let query = sqlx::query_as("SELECT * FROM read.batches WHERE id = $1 AND brand = $2");
    query.bind(id.0).bind(brand.0).fetch_optional(connection).await
}

pub async fn of_brand(
    connection: &mut PgConnection,
    brand: BrandId,
    window: KeysetPage,
) -> sqlx::Result<Vec<BatchRow>> {
    let query =
        sqlx::query_as("SELECT * FROM read.batches WHERE brand = $1 AND id > $2 ORDER BY id LIMIT $3");
    query.bind(brand.0).bind(window.lower_bound()).bind(i64::from(window.limit)).fetch_all(connection).await
}

/// `None` for a key that is no code.
pub async fn of_key(connection: &mut PgConnection, key: KeyId) -> sqlx::Result<Option<BatchId>> {
    let query =
        sqlx::query_scalar("SELECT batch_id FROM read.license_keys WHERE id = $1 AND batch_id IS NOT NULL");
    Ok(query.bind(key.0).fetch_optional(connection).await?.map(BatchId))
}

pub struct StoredCode {
    pub id: KeyId,
    /// `None` once it is erased.
    pub key_value: Option<String>,
    pub is_redeemed: bool,
}

pub async fn codes(
    connection: &mut PgConnection,
    batch: BatchId,
    window: KeysetPage,
) -> sqlx::Result<Vec<StoredCode>> {
    // The page is cut first, whatever the statistics of a batch that was just written say of its size.
    let sql = "SELECT id, (SELECT value FROM license_vault.records WHERE id = k.key_record), \
            (SELECT true FROM read.licenses WHERE license_key_id = k.id LIMIT 1) IS TRUE \
        FROM (SELECT id, key_record FROM read.license_keys WHERE batch_id = $1 AND id > $2 ORDER BY id LIMIT $3) k ORDER BY id";
    let query = sqlx::query_as(sql).bind(batch.0).bind(window.lower_bound()).bind(i64::from(window.limit));
    let code = |(id, key_value, is_redeemed)| StoredCode { id: KeyId(id), key_value, is_redeemed };
    Ok(query.fetch_all(connection).await?.into_iter().map(code).collect())
}
