//! What happened, and what was true when. All of it is replayed from the log; the vault only fills in the names.

mod disclosure;
mod feed;
mod replay;
mod report;
mod state;
mod story;
mod unsealed;
mod wording;

use cqrs_es::Aggregate;
use ledger_domain::license_key::LicenseKey;
use ledger_domain::{KeyId, KeyText};

pub use disclosure::{DisclosedInstance, DisclosedRecord, Disclosure};
pub use feed::{EventFilter, Feed, LoggedEvent};
pub use report::{Report, ReportedLicense};
pub use state::{PastKey, PastLicense, PastQuestion};
pub use story::ToldEvent;

use crate::{Ledger, Reader, Result};

/// Stands for a text that the vault no longer has.
const ERASED: &str = "[erased]";

impl Ledger {
    /// Whether the reader's brand has ever had a key with this id.
    pub async fn has_key(&self, reader: &Reader, id: KeyId) -> Result<bool> {
        Ok(!self.stream_entries(reader.brand.id, (LicenseKey::TYPE, id.0), 0, 1).await?.is_empty())
    }

    /// The id of the reader's brand's key that has this text now.
    pub async fn key_id(&self, reader: &Reader, text: &KeyText) -> Result<Option<KeyId>> {
        Ok(self.find_current_key(&reader.looking_up(), text, false).await?.map(|found| found.0.id))
    }
}
