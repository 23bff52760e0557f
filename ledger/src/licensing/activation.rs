use ledger_domain::brand::{Brand, Scope};
use ledger_domain::license_key::{Activation, ActivationRequest, KeyCommand, LicenseKey};
use ledger_domain::{Components, Instance, LicenseId, Metadata, ProductId, Refusal, Timestamp, VaultId};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{ActivationView, FoundKey, ProductLabel, brand_and_key_streams};
use crate::access::Author;
use crate::stream::Stream;
use crate::vault::{ActivationValue, Kind};
use crate::write::Unit;
use crate::{Error, Holder, Ledger, LicenseRow, Result};

pub struct NewActivation {
    pub instance: Instance,
    pub product_slug: Option<String>,
    pub metadata: Metadata,
    pub components: Components,
}

impl NewActivation {
    pub fn of(instance: Instance) -> Self {
        Self {
            instance,
            product_slug: None,
            metadata: Metadata::default(),
            components: Components::default(),
        }
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Seated {
    pub license: LicenseRow,
    pub product: ProductLabel,
    /// When it was decided.
    pub at: Timestamp,
    pub activation: Activation,
    /// `None` where the instance was active already, and the vault has what it first sent.
    value: Option<ActivationValue>,
}

impl Ledger {
    /// Takes a seat, or gives the activation that the instance already has.
    pub async fn activate(
        &self,
        holder: &Holder,
        key: &FoundKey,
        new: NewActivation,
    ) -> Result<ActivationView> {
        let (brand, key_id, scope) = (key.0.brand, key.0.id, holder.scope());
        let permit = move |unit: &mut Unit<'_>, license| {
            let product = unit.state::<LicenseKey>(key_id)?.license(license)?.product_id;
            Ok(unit.brand()?.product_by_id(product)?.require_activation_access(scope)?)
        };
        let (author, reads) = (holder.author(brand, key_id), brand_and_key_streams(brand, key_id));
        let sent = new.instance.clone();
        let Seated { license, product, activation, value, .. } =
            self.take_seat(author, reads, key, new, scope, permit).await?;
        let lease = self.renew_lease(&license, activation.id).await?;
        let value = match value {
            Some(value) => value,
            None => self.value_of_active(activation.id, &sent).await?,
        };
        Ok(ActivationView {
            id: Some(value.public_id),
            license_id: license.id,
            key: key.0.value.key.clone(),
            product,
            instance_identifier: value.instance_identifier,
            metadata: value.metadata,
            activated_at: activation.at,
            deactivated_at: None,
            is_staging: activation.seat.is_staging(),
            lease_expires_at: lease.and_then(|lease| lease.require_held().ok()),
        })
    }

    /// What an active instance first sent. A device that was known by its components answers to its new name only.
    async fn value_of_active(&self, activation: VaultId, sent: &Instance) -> Result<ActivationValue> {
        let stored = self.vault_values([activation]).await?.remove(&activation);
        let mut value: ActivationValue = serde_json::from_str(&stored.ok_or(Refusal::LicenseNotFound)?)?;
        if Instance::parse(&value.instance_identifier)
            .is_ok_and(|first| first.normalized() != sent.normalized())
        {
            sent.as_sent().clone_into(&mut value.instance_identifier);
        }
        Ok(value)
    }

    /// `permit` says whether this caller may use the license that is meant.
    pub(crate) async fn take_seat(
        &self,
        author: Author,
        reads: Vec<Stream>,
        FoundKey(key): &FoundKey,
        new: NewActivation,
        scope: Option<Scope>,
        permit: impl Fn(&mut Unit<'_>, LicenseId) -> Result<()> + Send + 'static,
    ) -> Result<Seated> {
        let (key_id, key_record) = (key.id, key.key_record);
        // The key's licenses may be outdated here, so they cannot tell whether a seat floats.
        self.lapse_overdue_seats(key.brand, key_id).await?;
        let fingerprint = new.components.fingerprint(|component| key.value.digest(component));
        let instance = key.value.instance_digest(&new.instance);
        let value = ActivationValue {
            public_id: Uuid::new_v4(),
            instance_identifier: new.instance.as_sent().to_owned(),
            metadata: new.metadata.into_raw(),
        };
        let (ledger, mut is_paid_for) = (self.clone(), false);
        let decide = move |unit: &mut Unit<'_>| {
            let product = product_meant(unit.brand()?, new.product_slug.as_deref(), scope)?;
            let at = unit.instant::<LicenseKey>(key_id);
            let state = unit.state::<LicenseKey>(key_id)?;
            state.require_current_text(key_record)?;
            let license = state.license_for(product, &instance, at)?;
            let (license_id, product_id) = (license.id, license.product_id);
            permit(unit, license_id)?;

            let record = unit.seal(key_id, Kind::Activation, serde_json::to_string(&value)?)?;
            let policies = unit.brand()?.product_by_id(product_id)?.policies.clone();
            let is_staging_site = policies.free_staging_sites > 0 && new.instance.is_staging_site();
            let device = match fingerprint.is_empty() {
                true => None,
                false => Some((
                    fingerprint.clone(),
                    unit.seal(key_id, Kind::Identifier, value.instance_identifier.clone())?,
                )),
            };
            let applicant = Box::new(ActivationRequest {
                instance,
                record,
                is_staging_site,
                country: author.origin.country,
                device,
            });
            let is_news = unit.execute::<LicenseKey>(
                key_id,
                KeyCommand::Activate { license_id, request: applicant, policies },
            )?;
            // Once, however often this is decided.
            if is_news && !is_paid_for {
                ledger.0.activation_budget.spend(&key_id)?;
                is_paid_for = true;
            }
            let license = unit.state::<LicenseKey>(key_id)?.license(license_id)?;
            let activation = *license.activations.get(&instance).ok_or(Refusal::ActivationNotFound)?;
            let license = LicenseRow::of(author.brand, key_id, license);
            let product = ProductLabel::of(unit.brand()?, product_id)?;
            Ok(Seated {
                license,
                product,
                at,
                activation,
                value: (activation.id == record.id).then(|| value.clone()),
            })
        };
        self.once(&author, self.write(author, reads, decide)).await.inspect_err(count_refusal)
    }
}

/// The product that a request names, or that its API key implies.
pub(super) fn product_meant(
    brand: &Brand,
    slug: Option<&str>,
    scope: Option<Scope>,
) -> Result<Option<ProductId>, Refusal> {
    // Forms and templates send an empty value for none.
    let Some(slug) = slug.filter(|slug| !slug.is_empty()) else {
        return Ok(scope.and_then(Scope::implied_product));
    };
    // To an installed product, a product that does not exist is one that the key has no license for.
    let product = brand.product(slug).map_err(|_| Refusal::LicenseNotFound)?;
    product.require_access(scope)?;
    Ok(Some(product.id))
}

fn count_refusal(error: &Error) {
    match error {
        Error::Refused(Refusal::SeatLimitReached { .. }) => {
            metrics::counter!("ledger_seat_limit_refusals_total").increment(1);
        }
        Error::Refused(
            refusal @ (Refusal::LicenseNotFound
            | Refusal::LicenseCancelled
            | Refusal::LicenseSuspended
            | Refusal::LicenseExpired { .. }),
        ) => super::status::count_validation_failure(refusal),
        _ => {}
    }
}
