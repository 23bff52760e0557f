//! Freeing a seat. The answer is read after the write, so a repeat gives the same one as the first request.

use ledger_domain::brand::{Product, Scope};
use ledger_domain::license_key::{Confirmation, KeyCommand, LicenseKey};
use ledger_domain::{Instance, KeyText, LicenseId, Refusal, Timestamp};
use ledger_projections::ActivationRow;
use ledger_projections::queries::activations::{self, RecordedActivation};
use uuid::Uuid;

use super::activation::product_meant;
use super::amendment::seal_reason;
use super::{ActivationView, Confirmed, FoundKey, LicenseView, brand_and_key_streams};
use crate::access::Author;
use crate::stream::Stream;
use crate::write::Unit;
use crate::{Holder, Ledger, Result, vault};

impl Ledger {
    pub async fn deactivate(
        &self,
        holder: &Holder,
        public_id: Uuid,
        confirmed: Option<Confirmed>,
        reason: Option<String>,
    ) -> Result<ActivationView> {
        let found = self.find_activation(public_id).await?;
        let RecordedActivation { activation, brand, .. } =
            found.filter(|found| holder.sees(found.brand)).ok_or(Refusal::ActivationNotFound)?;
        let (key, license, scope) = (activation.license_key_id, activation.license_id, holder.scope());
        let permit = move |unit: &mut Unit<'_>| {
            let product = unit.state::<LicenseKey>(key)?.license(license)?.product_id;
            let product = unit.brand()?.product_by_id(product)?;
            product.require_access(scope)?;
            Ok(confirmation(product, scope, confirmed))
        };
        let (author, reads) = (holder.author(brand, key), brand_and_key_streams(brand, key));
        let mut freed = self.free_seat(author, reads, activation, reason, permit).await?;
        // Whoever held an earlier key knows its activations' ids, and must not learn the new key by them.
        if scope != Some(Scope::Brand)
            && self.find_activation(public_id).await?.is_none_or(|found| found.predates_key)
        {
            freed.key = KeyText::mask(&freed.product.brand_slug);
        }
        Ok(freed)
    }

    /// The key's activation that has this id, if it holds a seat.
    pub async fn active_on_key(&self, key: &FoundKey, public_id: Uuid) -> Result<ActivationView> {
        self.activation_view(self.find_active_on_key(key, public_id).await?).await
    }

    pub(super) async fn find_active_on_key(
        &self,
        FoundKey(key): &FoundKey,
        public_id: Uuid,
    ) -> Result<Option<RecordedActivation>> {
        let is_active = |found: &RecordedActivation| {
            found.activation.license_key_id == key.id && found.activation.deactivated_at.is_none()
        };
        Ok(self.find_activation(public_id).await?.filter(is_active))
    }

    /// One of a license that the caller has been let in to.
    pub async fn activation_of(&self, license: &LicenseView, public_id: Uuid) -> Result<ActivationView> {
        let found = self.find_activation(public_id).await?;
        self.activation_view(found.filter(|found| found.activation.license_id == license.license.id)).await
    }

    pub(crate) async fn find_activation(&self, public_id: Uuid) -> Result<Option<RecordedActivation>> {
        let lookup = vault::activation_lookup(public_id);
        self.0.database.run("activation", async |db| activations::with_lookup(db, &lookup).await).await
    }

    pub(crate) async fn free_seat(
        &self,
        author: Author,
        reads: Vec<Stream>,
        activation: ActivationRow,
        reason: Option<String>,
        permit: impl Fn(&mut Unit<'_>) -> Result<Confirmation> + Send + 'static,
    ) -> Result<ActivationView> {
        let ActivationRow { license_key_id: key, id: activation_id, license_id, instance, .. } = activation;
        let decide = move |unit: &mut Unit<'_>| {
            let confirmation = permit(unit)?;
            let reason = seal_reason(unit, key, reason.as_deref())?;
            unit.execute::<LicenseKey>(
                key,
                KeyCommand::Deactivate { license_id, instance, activation_id, confirmation, reason },
            )?;
            Ok(())
        };
        self.once(&author, self.write(author, reads, decide)).await?;
        let freed =
            self.0.database.run("activation", async |db| activations::one(db, key, activation_id).await);
        self.activation_view(freed.await?).await
    }

    /// For a product that kept no activation id.
    pub async fn deactivate_instance(
        &self,
        holder: &Holder,
        key: &FoundKey,
        instance: &Instance,
        product_slug: Option<String>,
        confirmed: Option<Confirmed>,
    ) -> Result<ActivationView> {
        let FoundKey(key) = key;
        let (key_id, key_record, scope) = (key.id, key.key_record, holder.scope());
        let instance = key.value.instance_digest(instance);
        let decide = move |unit: &mut Unit<'_>| {
            let (brand, at) = (unit.brand()?.clone(), unit.instant::<LicenseKey>(key_id));
            let product = product_meant(&brand, product_slug.as_deref(), scope)?;
            let admit = |product| brand.product_by_id(product)?.require_access(scope);
            let state = unit.state::<LicenseKey>(key_id)?;
            state.require_current_text(key_record)?;
            let license = state.license_to_deactivate(product, &instance, at)?;
            admit(license.product_id)?;
            let Some(active) = license.activations.get(&instance) else {
                let open_to_caller =
                    state.licenses_of(product).filter(|license| admit(license.product_id).is_ok());
                return Ok((open_to_caller.map(|license| license.id).collect(), at));
            };
            let (license_id, activation_id) = (license.id, active.id);
            let confirmation = confirmation(brand.product_by_id(license.product_id)?, scope, confirmed);
            let command =
                KeyCommand::Deactivate { license_id, instance, activation_id, confirmation, reason: None };
            unit.execute::<LicenseKey>(key_id, command)?;
            Ok((vec![license_id], at))
        };
        let author = holder.author(key.brand, key_id);
        let (licenses, at): (Vec<LicenseId>, Timestamp) =
            self.once(&author, self.write(author, brand_and_key_streams(key.brand, key_id), decide)).await?;
        let read =
            async |connection: &mut _| activations::last_freed(connection, &licenses, instance, at).await;
        let freed = self.activation_view(self.0.database.run("activation", read).await?).await?;
        // A repeat by Idempotency-Key can come with a key that has been replaced since.
        Ok(ActivationView { key: key.value.key.clone(), ..freed })
    }

    async fn activation_view(&self, found: Option<RecordedActivation>) -> Result<ActivationView> {
        let found = found.ok_or(Refusal::ActivationNotFound)?;
        let brand = self.brand_with(found.brand, [found.product_id]).await?;
        ActivationView::of(found, &brand, true)
    }
}

fn confirmation(product: &Product, scope: Option<Scope>, confirmed: Option<Confirmed>) -> Confirmation {
    match product.wants_confirmation(scope) {
        true => Confirmation::Needed(confirmed.map(|Confirmed(activation)| activation)),
        false => Confirmation::NotNeeded,
    }
}
