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

    /// `None` for a key that has had no customer yet.
    pub async fn customer_of(&self, reader: &Reader, id: KeyId) -> Result<Option<Email>> {
        if !self.has_key(reader, id).await? {
            return Err(Refusal::LicenseNotFound.into());
        }
        let address = self.database.run("customer", async |db| keys::customer_email(db, id).await).await?;
        let Some(address) = address else {
            let is_anonymous = self.database.replay::<LicenseKey>(id.0).await?.is_anonymous();
            return if is_anonymous {
                Ok(None)
            } else {
                Err(Refusal::erased("This key's customer was erased").into())
            };
        };
        Email::parse(&address)
            .map(Some)
            .map_err(|_| Error::Internal("a stored address is damaged".to_owned()))
    }
}
