//! A brand's past: its events, and its state at any instant, replayed from the log with personal data filled in
//! from the vault. Analytics uses the read models instead, and the overview of a long key its stored state.

mod actors;
mod analytics;
mod disclosure;
mod feed;
mod key_history;
mod lookups;
mod overview;
mod past_key;
mod personal;
mod replay;
mod report;
mod vault_values;
mod wording;

pub use analytics::{Analytics, AnalyticsReport, DayFigures, EXPIRING_WITHIN_DAYS, ProductDay, SeatUse};
pub use disclosure::{DisclosedInstance, DisclosedRecord, Disclosure};
pub use feed::{EventFilter, Feed, LoggedEvent, event_types};
pub use key_history::DescribedEvent;
pub use overview::KeyOverview;
pub use past_key::{PastKey, PastKeyFilter, PastLicense};
pub use personal::{PersonalActivation, PersonalKey};
pub use report::{Report, ReportedLicense};

pub(crate) use actors::actor_names;

use ledger_store::{Clock, Database, Log, Replica, States, Store, Vault};

use crate::catalog::Brands;

/// Replays a brand's log for its readers. It writes nothing.
#[derive(Clone)]
pub struct History {
    database: Database,
    replica: Replica,
    log: Log,
    vault: Vault,
    clock: Clock,
    brands: Brands,
    states: States,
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
            states: store.writer.states(),
        }
    }
}
