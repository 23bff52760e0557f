//! License keys, their licenses and their seats.

mod activation;
mod amendment;
mod confirmation;
mod deactivation;
mod email_search;
mod heartbeat;
mod key_access;
mod key_reads;
mod keys;
mod leases;
mod provisioning;
mod queries;
mod reissue;
mod status;
mod views;

use ledger_store::{Budget, Clock, Database, Store, Vault, Writer};
use uuid::Uuid;

use crate::catalog::Brands;

pub use activation::NewActivation;
pub(crate) use activation::Requester;
pub use amendment::LicenseChange;
pub use confirmation::{Confirmations, Confirmed, GuardedSeat};
pub(crate) use deactivation::{Deactivate, FreedBy};
pub use email_search::EmailSearch;
pub(crate) use key_access::{key_streams, role_on_key};
pub use keys::{FoundKey, Keys};
pub use leases::SeatLeases;
pub(crate) use leases::sweep_leases;
pub(crate) use provisioning::IssueKey;
pub use provisioning::{IssuedKey, NewLicense};
pub use queries::{LicenseFilter, LicenseQueries};
pub(crate) use queries::{find_activation, license_of_brand};
pub use status::{KeyStatus, LicenseStatus, StatusChecks, Validation, count_validation_failure};
pub(crate) use views::key_or_mask;
pub use views::{ActivationView, LicenseView, ProductLabel};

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

/// Takes and frees seats.
#[derive(Clone)]
pub struct Seats {
    writer: Writer,
    database: Database,
    vault: Vault,
    clock: Clock,
    brands: Brands,
    leases: SeatLeases,
    activation_budget: Budget<Uuid>,
}

impl Seats {
    pub(crate) fn new(
        store: &Store,
        brands: &Brands,
        leases: &SeatLeases,
        activation_budget: &Budget<Uuid>,
    ) -> Self {
        Self {
            writer: store.writer.clone(),
            database: store.database.clone(),
            vault: store.vault.clone(),
            clock: store.clock.clone(),
            brands: brands.clone(),
            leases: leases.clone(),
            activation_budget: activation_budget.clone(),
        }
    }
}
