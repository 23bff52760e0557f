//! Freeing a seat. The answer is read after the write, so a repeat gives the same one as the first request.

use ledger_domain::brand::{Brand, NamedProduct, Scope};
use ledger_domain::license_key::{Confirmation, KeyAccess, KeyCommand, License, LicenseKey};
use ledger_domain::{Digest, Instance, KeyId, KeyText, LicenseId, Refusal, Timestamp, VaultId};
use ledger_projections::ActivationRow;
use ledger_projections::queries::activations;
use ledger_projections::queries::activations::RecordedActivation;
use ledger_store::{Command, Result, StreamId, UnitOfWork, WriteContext};
use uuid::Uuid;

use super::Seats;
use super::confirmation::Confirmed;
use super::key_access::{key_streams, role_on_key};
use super::keys::{FoundKey, KeyView};
use super::offline::OfflineDevice;
use super::queries::find_activation;
use super::reason::put_reason_in_vault;
use super::views::ActivationView;
use crate::identity::{Agent, Holder};

impl Seats {
    pub async fn deactivate(
        &self,
        holder: &Holder,
        public_id: Uuid,
        confirmed: Option<Confirmed>,
        reason: Option<String>,
    ) -> Result<ActivationView> {
        self.free_by_id(holder, public_id, FreedBy::KeyHolder { scope: holder.scope(), confirmed }, reason)
            .await
    }

    /// Frees an offline seat too. The answer then says until when its machine can go on working.
    pub async fn reclaim(
        &self,
        agent: &Agent,
        public_id: Uuid,
        reason: Option<String>,
    ) -> Result<ActivationView> {
        self.free_by_id(&agent.as_holder(), public_id, FreedBy::Staff, reason).await
    }

    async fn free_by_id(
        &self,
        holder: &Holder,
        public_id: Uuid,
        by: FreedBy,
        reason: Option<String>,
    ) -> Result<ActivationView> {
        let found = find_activation(&self.database, public_id).await?;
        let RecordedActivation { activation, brand, .. } =
            found.filter(|found| holder.sees(found.brand)).ok_or(Refusal::ActivationNotFound)?;
        let (context, scope) = (holder.write_context(brand, activation.license_key_id), holder.scope());
        let command = Deactivate { activation, by, reason };
        let mut freed = self.free_seat(context, command).await?;
        // Whoever held the key before it was reissued knows its activations' ids, and must not learn the new key
        // through them.
        if !Scope::is_of_brand(scope)
            && find_activation(&self.database, public_id).await?.is_none_or(|found| found.predates_key)
        {
            freed.key = KeyText::mask(&freed.product.brand_slug);
        }
        Ok(freed)
    }

    pub(crate) async fn free_seat(
        &self,
        context: WriteContext,
        command: Deactivate,
    ) -> Result<ActivationView> {
        let ActivationRow { license_key_id: key, id, .. } = command.activation;
        let offline_until = self.writer.write_idempotent(context, command).await?;
        let freed = self.database.run("activation", async |db| activations::one(db, key, id).await).await?;
        Ok(ActivationView { offline_until, ..self.activation_view(freed).await? })
    }

    /// Frees a seat by its instance, for a product that kept no activation id.
    pub async fn deactivate_instance(
        &self,
        holder: &Holder,
        key: &FoundKey,
        instance: &Instance,
        product_slug: Option<String>,
        confirmed: Option<Confirmed>,
    ) -> Result<ActivationView> {
        let FoundKey(key) = key;
        let seat = InstanceSeat::new(holder, key, instance, product_slug);
        let (context, instance) = (holder.write_context(key.brand, key.id), seat.instance);
        let (licenses, at) =
            self.writer.write_idempotent(context, DeactivateInstance { seat, confirmed }).await?;
        self.last_freed(key, &licenses, instance, at).await
    }

    pub(super) async fn last_freed(
        &self,
        key: &KeyView,
        licenses: &[LicenseId],
        instance: Digest,
        at: Timestamp,
    ) -> Result<ActivationView> {
        let read =
            async |connection: &mut _| activations::last_freed(connection, licenses, instance, at).await;
        let freed = self.activation_view(self.database.run("activation", read).await?).await?;
        // Answer with the key that was sent: a retry with an Idempotency-Key can carry a key that has since been
        // replaced.
        Ok(ActivationView { key: key.value.key.clone(), ..freed })
    }
}

pub(crate) enum FreedBy {
    /// An installed product, or the brand.
    KeyHolder { scope: Option<Scope>, confirmed: Option<Confirmed> },
    /// A customer who has signed in.
    Customer(KeyAccess),
    /// The brand, by its own route or the console.
    Staff,
}

impl FreedBy {
    pub(super) fn access(&self) -> Option<KeyAccess> {
        match self {
            Self::KeyHolder { .. } | Self::Staff => None,
            Self::Customer(access) => Some(*access),
        }
    }

    pub(super) fn scope(&self) -> Option<Scope> {
        match self {
            Self::KeyHolder { scope, .. } => *scope,
            // Whoever has signed in needs no API key, even if the product requires one.
            Self::Customer(_) | Self::Staff => Some(Scope::Brand),
        }
    }

    /// Checks that they may free the license's seats, and says whether they need a mailed code.
    pub(super) fn authorize(
        &self,
        work: &mut UnitOfWork,
        key: KeyId,
        license: LicenseId,
    ) -> Result<Confirmation> {
        match *self {
            Self::KeyHolder { scope, confirmed } => {
                let product = work.state::<LicenseKey>(key)?.license(license)?.product_id;
                let product = work.brand()?.product_by_id(product)?;
                product.require_access(scope)?;
                return Ok(product.confirmation(scope, confirmed.map(|Confirmed(activation)| activation)));
            }
            Self::Customer(access) => role_on_key(work, key, access)?.require_owner()?,
            Self::Staff => {}
        }
        Ok(Confirmation::NotNeeded)
    }
}

/// Its outcome is when the answer of a reclaimed offline seat ends.
pub(crate) struct Deactivate {
    pub activation: ActivationRow,
    pub by: FreedBy,
    pub reason: Option<String>,
}

impl Command for Deactivate {
    type Outcome = Option<Timestamp>;

    fn streams(&self) -> Vec<StreamId> {
        key_streams(self.activation.license_key_id, self.by.access())
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<Self::Outcome> {
        let ActivationRow { license_key_id: key, id: activation_id, license_id, instance, .. } =
            self.activation;
        let (confirmation, at) = (self.by.authorize(work, key, license_id)?, work.instant::<LicenseKey>(key));
        let offline_until =
            work.state::<LicenseKey>(key)?.license(license_id)?.offline_until(activation_id, at);
        let reason = put_reason_in_vault(work, key, self.reason.as_deref())?;
        let command = match self.by {
            FreedBy::Staff => KeyCommand::Reclaim { license_id, instance, activation_id, reason },
            _ => KeyCommand::Deactivate { license_id, instance, activation_id, confirmation, reason },
        };
        work.execute::<LicenseKey>(key, command)?;
        Ok(offline_until)
    }
}

/// A seat identified by its key and instance, rather than by an activation id.
pub(super) struct InstanceSeat {
    pub key_id: KeyId,
    key_record: VaultId,
    pub instance: Digest,
    product_slug: Option<String>,
    scope: Option<Scope>,
    /// The nonce that a return file proves, if one names the seat.
    nonce: Option<Digest>,
}

impl InstanceSeat {
    pub fn new(holder: &Holder, key: &KeyView, instance: &Instance, product_slug: Option<String>) -> Self {
        let instance = key.value.instance_digest(instance);
        Self {
            key_id: key.id,
            key_record: key.key_record,
            instance,
            product_slug,
            scope: holder.scope(),
            nonce: None,
        }
    }

    pub fn returned(scope: Option<Scope>, key: &KeyView, device: &OfflineDevice) -> Self {
        Self {
            key_id: key.id,
            key_record: key.key_record,
            instance: key.value.instance_digest(&device.instance),
            product_slug: device.product_slug.clone(),
            scope,
            nonce: Some(device.nonce),
        }
    }

    pub fn is_returned(&self) -> bool {
        self.nonce.is_some()
    }

    /// The license that the seat is on, or would be on, and the product that the request selects.
    pub fn license<'key>(
        &self,
        brand: &Brand,
        key: &'key LicenseKey,
        at: Timestamp,
    ) -> Result<(&'key License, Option<NamedProduct>), Refusal> {
        let product = brand.select_product(self.product_slug.as_deref(), self.scope)?;
        if let Some(nonce) = self.nonce {
            let license =
                key.license_to_return(self.key_record, product.as_ref(), (self.instance, nonce), at)?;
            return Ok((license, product));
        }
        key.require_current_text(self.key_record)?;
        Ok((key.license_to_deactivate(product.as_ref(), &self.instance, at)?, product))
    }
}

/// Its outcome says where to read the freed seat: on which licenses, and up to which instant.
struct DeactivateInstance {
    seat: InstanceSeat,
    confirmed: Option<Confirmed>,
}

impl Command for DeactivateInstance {
    type Outcome = (Vec<LicenseId>, Timestamp);

    fn streams(&self) -> Vec<StreamId> {
        key_streams(self.seat.key_id, None)
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<Self::Outcome> {
        let InstanceSeat { key_id, instance, scope, .. } = self.seat;
        let (brand, at) = (work.brand()?.clone(), work.instant::<LicenseKey>(key_id));
        let key = work.state::<LicenseKey>(key_id)?;
        let (license, product) = self.seat.license(&brand, key, at)?;
        let require_access =
            |license: &License| brand.product_by_id(license.product_id)?.require_access(scope);
        require_access(license)?;
        let Some(active) = license.activations.get(&instance) else {
            let open_to_caller =
                key.licenses_of(product.as_ref()).filter(|license| require_access(license).is_ok());
            return Ok((open_to_caller.map(|license| license.id).collect(), at));
        };
        let (license_id, activation_id) = (license.id, active.id);
        let confirmed = self.confirmed.map(|Confirmed(activation)| activation);
        let confirmation = brand.product_by_id(license.product_id)?.confirmation(scope, confirmed);
        let command =
            KeyCommand::Deactivate { license_id, instance, activation_id, confirmation, reason: None };
        work.execute::<LicenseKey>(key_id, command)?;
        Ok((vec![license_id], at))
    }
}
