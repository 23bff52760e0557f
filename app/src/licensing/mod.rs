//! License keys, their licenses and their seats.

mod activation;
mod amendment;
mod batches;
mod confirmation;
mod deactivation;
mod email_search;
mod heartbeat;
mod key_access;
mod key_reads;
mod key_values;
mod keys;
mod leases;
mod provisioning;
mod queries;
mod reason;
mod redemption;
mod reissue;
mod seats;
mod status;
mod trials;
mod views;

pub use activation::NewActivation;
pub use amendment::{ChangedLicense, LicenseChange, PlanChange};
pub use batches::{BatchView, Batches, CodeStatus, NewBatch};
pub use confirmation::{Confirmations, Confirmed, SeatToConfirm};
pub use email_search::EmailSearch;
pub use keys::{FoundKey, Keys};
pub use provisioning::{IssuedKey, NewLicense, NewOrder, OrderItem};
pub use queries::{LicenseFilter, LicenseQueries};
pub use seats::Seats;
pub use status::{KeyStatus, LicenseStatus, StatusChecks, Validation, count_validation_failure};
pub use trials::{NewTrial, StartedTrial, Trials};
pub use views::{ActivationView, LicenseView, ProductLabel};

pub(crate) use activation::Requester;
pub(crate) use deactivation::{Deactivate, FreedBy};
pub(crate) use key_access::{key_streams, role_on_key};
pub(crate) use key_values::{KeyValues, write_with_key_values};
pub(crate) use leases::{SeatLeases, sweep_leases};
pub(crate) use provisioning::{IssueKey, put_address_in_vault};
pub(crate) use queries::{find_activation, license_of_brand};
pub(crate) use reason::{put_required_reason_in_vault, required_reason};
pub(crate) use views::key_or_mask;

use ledger_store::{Database, Store, Writer};

/// Issues keys and licenses, and changes them.
#[derive(Clone)]
pub struct Licenses {
    writer: Writer,
    database: Database,
}

impl Licenses {
    pub(crate) fn new(store: &Store) -> Self {
        Self { writer: store.writer.clone(), database: store.database.clone() }
    }
}
