//! The service for seats, and its lookups. Its writes are in `activation`, `deactivation`, `offline` and `heartbeat`.

use ledger_domain::Refusal;
use ledger_domain::license_key::LicenseKey;
use ledger_projections::queries::activations::RecordedActivation;
use ledger_store::{Budget, Clock, Database, Result, Store, Vault, Writer};
use uuid::Uuid;

use super::keys::FoundKey;
use super::leases::SeatLeases;
use super::queries::{find_activation, find_active_on_key};
use super::views::{ActivationView, LicenseView};
use crate::catalog::Brands;

/// Takes and frees seats.
#[derive(Clone)]
pub struct Seats {
    pub(super) writer: Writer,
    pub(super) database: Database,
    pub(super) vault: Vault,
    pub(super) clock: Clock,
    pub(super) brands: Brands,
    pub(super) leases: SeatLeases,
    pub(super) activation_budget: Budget<Uuid>,
    pub(super) metadata_budget: Budget<Uuid>,
}

impl Seats {
    pub(crate) fn new(
        store: &Store,
        brands: &Brands,
        leases: &SeatLeases,
        activation_budget: &Budget<Uuid>,
        metadata_budget: &Budget<Uuid>,
    ) -> Self {
        Self {
            writer: store.writer.clone(),
            database: store.database.clone(),
            vault: store.vault.clone(),
            clock: store.clock.clone(),
            brands: brands.clone(),
            leases: leases.clone(),
            activation_budget: activation_budget.clone(),
            metadata_budget: metadata_budget.clone(),
        }
    }

    /// The key's activation that has this id, if it holds a seat.
    pub async fn active_on_key(&self, key: &FoundKey, public_id: Uuid) -> Result<ActivationView> {
        self.activation_view(find_active_on_key(&self.database, key, public_id).await?).await
    }

    /// The license's activation that has this id. The caller must already have checked access to the license.
    pub async fn activation_of(&self, license: &LicenseView, public_id: Uuid) -> Result<ActivationView> {
        let found = find_activation(&self.database, public_id).await?;
        let found = found.filter(|found| found.activation.license_id == license.license.id);
        let found = found.ok_or(Refusal::ActivationNotFound)?;
        let brand = self.brands.with_products(found.brand, [found.product_id]).await?;
        let key: LicenseKey =
            self.writer.states().current(found.brand, license.license.license_key_id).await?;
        ActivationView::on_key(found, &brand, true, (&key, self.clock.now()))
    }

    pub(super) async fn activation_view(&self, found: Option<RecordedActivation>) -> Result<ActivationView> {
        let found = found.ok_or(Refusal::ActivationNotFound)?;
        let brand = self.brands.with_products(found.brand, [found.product_id]).await?;
        ActivationView::of(found, &brand, true)
    }
}
