//! License keys, their licenses and their seats.

mod activation;
mod amendment;
mod batches;
mod bulk;
mod bulk_queue;
mod bulk_steps;
mod confirmation;
mod correction;
mod deactivation;
mod email_search;
mod heartbeat;
mod issuing;
mod key_access;
mod key_details;
mod key_reads;
mod key_values;
mod keys;
mod leases;
mod lists;
mod notes;
mod offline;
mod pasted_keys;
mod provisioning;
mod queries;
mod reason;
mod redemption;
mod reissue;
mod seats;
mod status;
mod trials;
mod unnamed_seats;
mod views;

pub use activation::NewActivation;
pub use amendment::{ChangedLicense, LicenseChange, PlanChange};
pub use batches::{BatchView, Batches, CodeStatus, NewBatch};
pub use bulk::{BulkJobs, BulkPreview};
pub use confirmation::{Confirmations, Confirmed, SeatToConfirm};
pub use correction::Correction;
pub use email_search::{EmailSearch, TextMatches};
pub use issuing::IssuedKey;
pub use key_details::{KeyDetails, NoteView};
pub use keys::{FoundKey, Keys};
pub use lists::{LicenseFilter, LicenseList, UpdatedSince};
pub use offline::{OfflineDevice, OfflineRequest};
pub use provisioning::{NewLicense, NewOrder, OrderDetails, OrderItem};
pub use queries::LicenseQueries;
pub use seats::Seats;
pub use status::{KeyStatus, LicenseStatus, StatusChecks, Validation, count_validation_failure};
pub use trials::{NewTrial, StartedTrial, Trials};
pub use views::{ActivationView, LicenseView, OrderView, ProductLabel};

pub(crate) use activation::Requester;
pub(crate) use bulk_queue::sweep_bulk_steps;
pub(crate) use deactivation::{Deactivate, FreedBy};
pub(crate) use issuing::{IssueKey, put_address_in_vault};
pub(crate) use key_access::{key_streams, role_on_key};
pub(crate) use key_details::notes_with_ids;
pub(crate) use key_values::{KeyValues, write_with_key_values};
pub(crate) use leases::{SeatLeases, sweep_leases};
pub(crate) use pasted_keys::{mask_keys_in_orders, mask_pasted_keys};
pub(crate) use queries::{find_activation, license_of_brand};
pub(crate) use reason::{put_required_reason_in_vault, required_reason};
pub(crate) use views::key_or_mask;

use ledger_store::{Database, Result, Store, Vault, Writer};

/// Issues keys and licenses, and changes them.
#[derive(Clone)]
pub struct Licenses {
    writer: Writer,
    database: Database,
    vault: Vault,
}

impl Licenses {
    pub(crate) fn new(store: &Store) -> Self {
        Self { writer: store.writer.clone(), database: store.database.clone(), vault: store.vault.clone() }
    }

    /// Adds what a command's outcome leaves out.
    async fn add_orders(&self, views: &mut [LicenseView]) -> Result<()> {
        let values = self
            .vault
            .values(Vec::from_iter(views.iter().filter_map(|view| view.license.order_record)))
            .await?;
        for view in views {
            let value = view.license.order_record.and_then(|record| values.get(&record));
            view.order = Some(OrderView::of(&view.license, value.map(String::as_str))?);
        }
        Ok(())
    }
}
