//! Deactivations that the customer must confirm with a mailed code.

use std::sync::Arc;

use ledger_domain::brand::Brand;
use ledger_domain::license_key::LicenseKey;
use ledger_domain::{Email, Instance, Refusal, VaultId};
use ledger_projections::queries::activations::{self, RecordedActivation};
use ledger_projections::queries::keys;
use uuid::Uuid;

use super::activation::product_meant;
use super::{ActivationView, FoundKey, brand_and_key_streams};
use crate::write::Unit;
use crate::{Error, Holder, Ledger, Purpose, Result};

/// A seat that this caller may free only with a code.
pub struct GuardedSeat {
    pub brand: Arc<Brand>,
    pub customer: Email,
    pub seat: ActivationView,
    activation: VaultId,
}

impl GuardedSeat {
    pub fn purpose(&self) -> Purpose {
        Purpose::Deactivation(self.activation.0)
    }
}

/// Proof that the code for one activation was given.
#[derive(Clone, Copy)]
pub struct Confirmed(pub(super) VaultId);

impl Ledger {
    /// `None` where no code is needed, or the deactivation will be refused anyway.
    pub async fn guarded_activation(&self, holder: &Holder, public_id: Uuid) -> Result<Option<GuardedSeat>> {
        self.guarded(holder, self.find_activation(public_id).await?).await
    }

    pub async fn guarded_instance(
        &self,
        holder: &Holder,
        FoundKey(key): &FoundKey,
        instance: &Instance,
        product_slug: Option<String>,
    ) -> Result<Option<GuardedSeat>> {
        let (id, key_record, scope) = (key.id, key.key_record, holder.scope());
        if !self
            .brand_with_id(key.brand)
            .await?
            .products
            .values()
            .any(|product| product.wants_confirmation(scope))
        {
            return Ok(None);
        }
        let instance = key.value.instance_digest(instance);
        let find = move |unit: &mut Unit<'_>| {
            let product = product_meant(unit.brand()?, product_slug.as_deref(), scope)?;
            let at = unit.instant::<LicenseKey>(id);
            let state = unit.state::<LicenseKey>(id)?;
            state.require_current_text(key_record)?;
            Ok(state
                .license_to_deactivate(product, &instance, at)?
                .activations
                .get(&instance)
                .map(|active| active.id))
        };
        let author = holder.author(key.brand, id).without_receipt();
        let Some(activation) = self.write(author, brand_and_key_streams(key.brand, id), find).await? else {
            return Ok(None);
        };
        let found =
            self.0.database.run("activation", async |db| activations::one(db, id, activation).await).await?;
        self.guarded(holder, found).await
    }

    /// Uses the code up.
    pub async fn confirm(&self, seat: GuardedSeat, code: &str) -> Result<Confirmed> {
        let purpose = seat.purpose();
        match self.redeem_code(Some(seat.brand.id), seat.customer, purpose, code).await {
            Ok(_) => Ok(Confirmed(seat.activation)),
            Err(Error::Refused(Refusal::Unauthorized { .. })) => Err(Refusal::InvalidCode.into()),
            Err(error) => Err(error),
        }
    }

    async fn guarded(
        &self,
        holder: &Holder,
        found: Option<RecordedActivation>,
    ) -> Result<Option<GuardedSeat>> {
        let is_open = |found: &RecordedActivation| {
            holder.sees(found.brand) && found.activation.deactivated_at.is_none()
        };
        let Some(found) = found.filter(is_open) else { return Ok(None) };
        let brand = self.brand_with(found.brand, [found.product_id]).await?;
        let product = brand.product_by_id(found.product_id)?;
        if !product.wants_confirmation(holder.scope()) || product.require_access(holder.scope()).is_err() {
            return Ok(None);
        }
        let (key, activation) = (found.activation.license_key_id, found.activation.id);
        let address = self.0.database.run("customer", async |db| keys::customer_email(db, key).await).await?;
        let nobody = || {
            Refusal::forbidden(
                "This key has no customer to mail a code to; an owner or the vendor can free the seat",
            )
        };
        let customer = address.and_then(|address| Email::parse(&address).ok()).ok_or_else(nobody)?;
        Ok(Some(GuardedSeat { seat: ActivationView::of(found, &brand, false)?, brand, customer, activation }))
    }
}
