//! Small lookups that need no replay: the log's size, what a request wrote, and whether a key exists, and its version.

use ledger_domain::bulk::BulkJob;
use ledger_domain::license_key::LicenseKey;
use ledger_domain::{BrandId, BulkJobId, KeyId};
use ledger_store::log::bigint;
use ledger_store::{Precondition, Result};
use sqlx::PgConnection;
use uuid::Uuid;

use super::History;
use crate::identity::Reader;

impl History {
    pub async fn log_size(&self, reader: &Reader) -> Result<u64> {
        self.log.size(reader.brand.id).await
    }

    /// The key as it is now, for a request that must not act on it once it has changed.
    pub async fn key_version(&self, id: KeyId) -> Result<Precondition> {
        Ok(Precondition { stream: id.0, version: self.log.version::<LicenseKey>(id.0).await? })
    }

    /// Who started the job, in words.
    pub async fn starter_of(&self, reader: &Reader, job: BulkJobId) -> Result<Option<String>> {
        let first = self.log.stream_entries::<BulkJob>(reader.brand.id, job.0, 0, 1).await?.pop();
        let actor =
            first.map(|entry| entry.stored().actor().map_err(|error| entry.damaged(error))).transpose()?;
        Ok(self.actor_names(reader, Vec::from_iter(actor)).await?.into_values().next())
    }

    /// The position that the brand's next event gets.
    pub async fn next_position(&self, brand: BrandId) -> Result<u64> {
        self.log.size(brand).await
    }

    /// Whether a request has appended an event, at this position or a later one.
    pub async fn has_event_of(&self, request_id: Uuid, brand: BrandId, from: u64) -> Result<bool> {
        let sql = "SELECT EXISTS (SELECT FROM events WHERE brand = $1 AND position >= $2 AND metadata->>'request_id' = $3)";
        let read = sqlx::query_scalar(sql).bind(brand.0).bind(bigint(from)).bind(request_id.to_string());
        self.database.run("request_events", async |db: &mut PgConnection| read.fetch_one(db).await).await
    }

    /// Whether the reader's brand has ever had a key with this id.
    pub async fn has_key(&self, reader: &Reader, id: KeyId) -> Result<bool> {
        Ok(!self.log.stream_entries::<LicenseKey>(reader.brand.id, id.0, 0, 1).await?.is_empty())
    }
}
