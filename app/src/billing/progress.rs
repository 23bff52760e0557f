//! How far each brand's Stripe account has been read, so that a restart or another node goes on from there.

use chrono::{DateTime, Utc};
use ledger_domain::{BrandId, Timestamp};
use ledger_store::{Database, Result, Store};
use serde::Serialize;
use serde::de::DeserializeOwned;
use sqlx::PgConnection;

use super::inbox::execute;

#[derive(Clone)]
pub struct StripeProgress {
    database: Database,
}

impl StripeProgress {
    pub(crate) fn new(store: &Store) -> Self {
        Self { database: store.database.clone() }
    }

    pub async fn cursors<T: DeserializeOwned>(&self, brand: BrandId) -> Result<Option<T>> {
        let read = sqlx::query_scalar("SELECT cursors::text FROM live.stripe_progress WHERE brand = $1")
            .bind(brand.0);
        let stored: Option<Option<String>> = self
            .database
            .run("stripe_progress", async |db: &mut PgConnection| read.fetch_optional(db).await)
            .await?;
        Ok(stored.flatten().as_deref().map(serde_json::from_str).transpose()?)
    }

    pub async fn save_cursors(&self, brand: BrandId, cursors: &(impl Serialize + Sync)) -> Result<()> {
        let sql = "INSERT INTO live.stripe_progress (brand, cursors) VALUES ($1, $2::jsonb) \
            ON CONFLICT (brand) DO UPDATE SET cursors = excluded.cursors";
        execute(&self.database, sqlx::query(sql).bind(brand.0).bind(serde_json::to_string(cursors)?)).await
    }

    /// `None` unless the brand sold through Stripe with a version that ignored one-off invoices.
    pub(super) async fn ignored_invoices_until(&self, brand: BrandId) -> Result<Option<Timestamp>> {
        let sql = "SELECT ignored_invoices_until FROM live.stripe_progress WHERE brand = $1";
        let read = sqlx::query_scalar::<_, Option<DateTime<Utc>>>(sql).bind(brand.0);
        let until =
            self.database.run("stripe_progress", async |db: &mut PgConnection| read.fetch_optional(db).await);
        Ok(until.await?.flatten().map(Timestamp::from))
    }
}
