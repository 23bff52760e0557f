//! What happened, and what was true when. All of it is replayed from the log; the vault only fills in the names.

mod disclosure;
mod feed;
mod replay;
mod report;
mod state;
mod story;
mod timeline;
mod unsealed;
mod wording;

use cqrs_es::Aggregate;
use ledger_domain::license_key::LicenseKey;
use ledger_domain::{Email, KeyId, KeyText, Refusal};
use ledger_projections::queries::keys;

pub use disclosure::{DisclosedInstance, DisclosedRecord, Disclosure};
pub use feed::{EventFilter, Feed, LoggedEvent, event_types};
pub use report::{Report, ReportedLicense};
pub use state::{PastKey, PastLicense, PastQuestion};
pub use story::ToldEvent;
pub use timeline::{LicenseTimeline, Timeline};

use crate::{Error, Ledger, Reader, Result};

/// Stands for a text that the vault no longer has.
const ERASED: &str = "[erased]";

impl Ledger {
    /// Whether the reader's brand has ever had a key with this id.
    pub async fn has_key(&self, reader: &Reader, id: KeyId) -> Result<bool> {
        Ok(!self.stream_entries(reader.brand.id, (LicenseKey::TYPE, id.0), 0, 1).await?.is_empty())
    }

    pub async fn customer_of(&self, reader: &Reader, id: KeyId) -> Result<Email> {
        if !self.has_key(reader, id).await? {
            return Err(Refusal::LicenseNotFound.into());
        }
        let address = self.0.database.run("customer", async |db| keys::customer_email(db, id).await).await?;
        let address = address.ok_or_else(|| Refusal::erased("This key's customer was erased"))?;
        Email::parse(&address).map_err(|_| Error::Internal("a stored address is damaged".to_owned()))
    }

    /// The id of the reader's brand's key that has this text now.
    pub async fn key_id(&self, reader: &Reader, text: &KeyText) -> Result<Option<KeyId>> {
        Ok(self.find_current_key(&reader.looking_up(), text, false).await?.map(|found| found.0.id))
    }
}
