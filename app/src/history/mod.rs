//! What happened, and what was true when. All of it is replayed from the log; the vault only fills in the names.

mod analytics;
mod disclosure;
mod feed;
mod key_history;
mod replay;
mod report;
mod state;
mod timeline;
mod vault_values;
mod wording;

use ledger_domain::license_key::LicenseKey;
use ledger_domain::{Email, KeyId, Refusal};
use ledger_projections::queries::keys;
use ledger_store::{Clock, Database, Error, Log, Replica, Result, Store, Vault};

use crate::catalog::Brands;
use crate::identity::Reader;

pub use analytics::{Analytics, AnalyticsReport, DayFigures, EXPIRING_WITHIN_DAYS, ProductDay, SeatUse};
pub use disclosure::{DisclosedInstance, DisclosedRecord, Disclosure};
pub use feed::{EventFilter, Feed, LoggedEvent, event_types};
pub use key_history::ToldEvent;
pub use report::{Report, ReportedLicense};
pub use state::{PastKey, PastLicense, PastQuestion};
pub use timeline::{LicenseTimeline, Timeline};

/// Stands for a text that the vault no longer has.
const ERASED: &str = "[erased]";

/// Replays a brand's log for its readers. It writes nothing.
#[derive(Clone)]
pub struct History {
    database: Database,
    replica: Replica,
    log: Log,
    vault: Vault,
    clock: Clock,
    brands: Brands,
}

impl History {
    pub(crate) fn new(store: &Store, brands: &Brands) -> Self {
        Self {
            database: store.database.clone(),
            replica: store.replica.clone(),
            log: store.log.clone(),
            vault: store.vault.clone(),
            clock: store.clock.clone(),
            brands: brands.clone(),
        }
    }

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
