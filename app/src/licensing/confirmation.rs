//! Deactivations that the customer must confirm with a mailed code.

use std::sync::Arc;

use ledger_domain::brand::Brand;
use ledger_domain::license_key::LicenseKey;
use ledger_domain::{Email, Instance, Refusal, VaultId};
use ledger_projections::queries::activations::RecordedActivation;
use ledger_projections::queries::{activations, keys};
use ledger_store::{Clock, Command, Database, Error, Result, Store, StreamId, UnitOfWork, Writer};
use uuid::Uuid;

use super::deactivation::InstanceSeat;
use super::key_access::key_streams;
use super::keys::{FoundKey, KeyView};
use super::offline::OfflineDevice;
use super::queries::find_activation;
use super::views::ActivationView;
use crate::catalog::Brands;
use crate::identity::{CodePurpose, Holder, MailedCodes};

/// A seat that this caller may free only with a code.
pub struct SeatToConfirm {
    pub brand: Arc<Brand>,
    pub customer: Email,
    pub seat: ActivationView,
    activation: VaultId,
}

impl SeatToConfirm {
    pub fn purpose(&self) -> CodePurpose {
        CodePurpose::Deactivation(self.activation.0)
    }
}

/// Proof that the code for one activation was given.
#[derive(Clone, Copy)]
pub struct Confirmed(pub(super) VaultId);

/// Finds the seats that need a code, and checks the code.
#[derive(Clone)]
pub struct Confirmations {
    writer: Writer,
    database: Database,
    clock: Clock,
    brands: Brands,
    codes: MailedCodes,
}

impl Confirmations {
    pub(crate) fn new(store: &Store, brands: &Brands, codes: &MailedCodes) -> Self {
        Self {
            writer: store.writer.clone(),
            database: store.database.clone(),
            clock: store.clock.clone(),
            brands: brands.clone(),
            codes: codes.clone(),
        }
    }

    /// The activation with this id, if freeing it needs a code. `None` also if the deactivation will be refused
    /// anyway.
    pub async fn needed_for_activation(
        &self,
        holder: &Holder,
        public_id: Uuid,
    ) -> Result<Option<SeatToConfirm>> {
        self.needed_for(holder, find_activation(&self.database, public_id).await?, false).await
    }

    pub async fn needed_for_instance(
        &self,
        holder: &Holder,
        FoundKey(key): &FoundKey,
        instance: &Instance,
        product_slug: Option<String>,
    ) -> Result<Option<SeatToConfirm>> {
        self.needed_for_seat(holder, key, InstanceSeat::new(holder, key, instance, product_slug)).await
    }

    pub async fn needed_for_return(
        &self,
        holder: &Holder,
        FoundKey(key): &FoundKey,
        device: &OfflineDevice,
    ) -> Result<Option<SeatToConfirm>> {
        self.needed_for_seat(holder, key, InstanceSeat::returned(holder.scope(), key, device)).await
    }

    async fn needed_for_seat(
        &self,
        holder: &Holder,
        key: &KeyView,
        seat: InstanceSeat,
    ) -> Result<Option<SeatToConfirm>> {
        let (id, scope, is_returned) = (key.id, holder.scope(), seat.is_returned());
        if !self.brands.get(key.brand).await?.may_want_confirmation(scope) {
            return Ok(None);
        }
        let find = FindActivation(seat);
        let context = holder.write_context(key.brand, id).without_idempotency();
        let Some(activation) = self.writer.write(context, find).await? else {
            return Ok(None);
        };
        let found =
            self.database.run("activation", async |db| activations::one(db, id, activation).await).await?;
        self.needed_for(holder, found, is_returned).await
    }

    /// Checks the code and, if it is right, spends it.
    pub async fn confirm(&self, seat: SeatToConfirm, code: &str) -> Result<Confirmed> {
        let purpose = seat.purpose();
        match self.codes.redeem(Some(seat.brand.id), seat.customer, purpose, code).await {
            Ok(_) => Ok(Confirmed(seat.activation)),
            Err(Error::Refused(Refusal::Unauthorized { .. })) => Err(Refusal::InvalidCode.into()),
            Err(error) => Err(error),
        }
    }

    async fn needed_for(
        &self,
        holder: &Holder,
        found: Option<RecordedActivation>,
        is_returned: bool,
    ) -> Result<Option<SeatToConfirm>> {
        let is_visible_and_active = |found: &RecordedActivation| {
            holder.sees(found.brand) && found.activation.deactivated_at.is_none()
        };
        let Some(found) = found.filter(is_visible_and_active) else { return Ok(None) };
        let brand = self.brands.with_products(found.brand, [found.product_id]).await?;
        let product = brand.product_by_id(found.product_id)?;
        if !product.wants_confirmation(holder.scope()) || product.require_access(holder.scope()).is_err() {
            return Ok(None);
        }
        let (key, activation) = (found.activation.license_key_id, found.activation.id);
        // A retry gets its first answer, though its code is spent and the instance may hold a new seat.
        if self.writer.is_retry(&holder.write_context(found.brand, key)).await? {
            return Ok(None);
        }
        let state: LicenseKey = self.writer.states().current(found.brand, key).await?;
        let offline_until =
            state.license(found.activation.license_id)?.offline_until(activation, self.clock.now());
        if offline_until.is_some() && !is_returned {
            return Ok(None);
        }
        let address = self.database.run("customer", async |db| keys::customer_email(db, key).await).await?;
        let no_customer = || {
            Refusal::forbidden(
                "This key has no customer to mail a code to; an owner or the vendor can free the seat",
            )
        };
        let customer = address.and_then(|address| Email::parse(&address).ok()).ok_or_else(no_customer)?;
        Ok(Some(SeatToConfirm {
            seat: ActivationView::of(found, &brand, false)?,
            brand,
            customer,
            activation,
        }))
    }
}

/// Finds an instance's activation and appends nothing. It is a command so that it sees the same state as the
/// deactivation.
struct FindActivation(InstanceSeat);

impl Command for FindActivation {
    type Outcome = Option<VaultId>;

    fn streams(&self) -> Vec<StreamId> {
        key_streams(self.0.key_id, None)
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<Option<VaultId>> {
        let (brand, at) = (work.brand()?.clone(), work.instant::<LicenseKey>(self.0.key_id));
        let (license, _) = self.0.license(&brand, work.state::<LicenseKey>(self.0.key_id)?, at)?;
        Ok(license.activations.get(&self.0.instance).map(|active| active.id))
    }
}
