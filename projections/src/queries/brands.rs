//! Queries that list brands, or find one by its slug or an API key.

use ledger_domain::{BrandId, Digest};
use sqlx::PgConnection;

use crate::BrandRow;

/// Oldest first.
pub async fn all(connection: &mut PgConnection) -> sqlx::Result<Vec<BrandRow>> {
    sqlx::query_as("SELECT * FROM read.brands ORDER BY created_at, id").fetch_all(connection).await
}

pub async fn with_slug(connection: &mut PgConnection, slug: &str) -> sqlx::Result<Option<BrandId>> {
    let query = sqlx::query_scalar("SELECT id FROM read.brands WHERE slug = $1").bind(slug);
    Ok(query.fetch_optional(connection).await?.map(BrandId))
}

pub async fn with_api_key(connection: &mut PgConnection, hash: Digest) -> sqlx::Result<Option<BrandId>> {
    let query = sqlx::query_scalar("SELECT brand FROM read.api_keys WHERE hash = $1").bind(hash.to_string());
    Ok(query.fetch_optional(connection).await?.map(BrandId))
}
