//! Small lookups that need no replay: the log's size, whether a key exists, and its customer.

use ledger_domain::license_key::LicenseKey;
use ledger_domain::{Email, KeyId, Refusal};
use ledger_projections::queries::keys;
use ledger_store::{Error, Result};

use super::History;
use crate::identity::Reader;

impl History {
    pub async fn log_size(&self, reader: &Reader) -> Result<u64> {
        self.log.size(reader.brand.id).await
    }

    /// Whether the reader's brand has ever had a key with this id.
    pub async fn has_key(&self, reader: &Reader, id: KeyId) -> Result<bool> {
        Ok(!self.log.stream_entries::<LicenseKey>(reader.brand.id, id.0, 0, 1).await?.is_empty())
    }

    pub async fn customer_of(&self, reader: &Reader, id: KeyId) -> Result<Email> {
        if !self.has_key(reader, id).await? {
            return Err(Refusal::LicenseNotFound.into());
        }
        let address = self.database.run("customer", async |db| keys::customer_email(db, id).await).await?;
        let address = address.ok_or_else(|| Refusal::erased("This key's customer was erased"))?;
        Email::parse(&address).map_err(|_| Error::Internal("a stored address is damaged".to_owned()))
    }
}
