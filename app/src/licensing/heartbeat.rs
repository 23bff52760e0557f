//! Renewing the lease of a floating seat.

use ledger_domain::lease::SeatLease;
use ledger_domain::{Refusal, Timestamp};
use ledger_projections::queries::activations::RecordedActivation;
use ledger_store::Result;
use uuid::Uuid;

use super::Seats;
use super::queries::{find_activation, license_of_brand};
use crate::identity::Holder;

impl Seats {
    /// Renews the seat's lease and returns its new end; `None` if the product's seats do not float.
    pub async fn heartbeat(&self, holder: &Holder, public_id: Uuid) -> Result<Option<Timestamp>> {
        let found =
            find_activation(&self.database, public_id).await?.filter(|found| holder.sees(found.brand));
        let RecordedActivation { activation, brand, product_id, .. } =
            found.ok_or(Refusal::ActivationNotFound)?;
        self.brands
            .with_products(brand, [product_id])
            .await?
            .product_by_id(product_id)?
            .require_access(holder.scope())?;
        let license = license_of_brand(&self.database, brand, activation.license_id).await?.license;
        license.standing().require_usable(self.clock.now())?;
        if activation.deactivated_at.is_some() {
            return Err(Refusal::NotActivated.into());
        }
        let lease = self.leases.renew(&license, activation.id).await?;
        if lease.is_some_and(|lease| !lease.is_held) {
            self.leases.lapse(brand, license.license_key_id).await?;
        }
        Ok(lease.map(SeatLease::require_held).transpose()?)
    }
}
