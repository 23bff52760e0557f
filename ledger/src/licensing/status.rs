//! What a key entitles its holder to, now.

use ledger_domain::license_key::select_license;
use ledger_domain::{Instance, LicenseId, Refusal, Timestamp, Validity};
use ledger_projections::queries::activations;
use uuid::Uuid;

use super::activation::product_meant;
use super::floating::has_floating_seats;
use super::lookup::KeyView;
use super::{FoundKey, ProductLabel};
use crate::{Holder, Ledger, LicenseRow, OrganizationView, Result};

pub struct KeyStatus {
    pub key: String,
    pub customer_email: Option<String>,
    pub licenses: Vec<LicenseStatus>,
}

#[derive(Clone)]
pub struct LicenseStatus {
    pub license: LicenseRow,
    pub product: ProductLabel,
    pub validity: Validity,
    /// Whether the instance asked about holds a seat.
    pub activated: Option<bool>,
}

/// A license that is usable.
pub struct Validation {
    pub key: String,
    pub held: LicenseStatus,
    pub organization: Option<OrganizationView>,
}

impl LicenseStatus {
    /// The license is usable, and the instance that was asked about holds a seat.
    pub fn require_in_use(&self, now: Timestamp) -> Result<(), Refusal> {
        self.license.standing().require_usable(now)?;
        if self.activated == Some(true) { Ok(()) } else { Err(Refusal::NotActivated) }
    }
}

impl KeyStatus {
    /// The license that an installed product means.
    pub fn meant(&self) -> Result<&LicenseStatus, Refusal> {
        select_license(
            self.licenses.iter(),
            |held| held.validity.is_valid,
            |held| held.activated == Some(true),
        )
    }

    pub fn is_valid(&self) -> bool {
        self.licenses.iter().any(|license| license.validity.is_valid)
    }
}

impl Ledger {
    /// `key` comes from [`Ledger::find_current_key`]. Licenses whose product wants an API key that the holder
    /// lacks are left out, so that they do not lock out the key's other products.
    pub async fn status(
        &self,
        holder: &Holder,
        key: &FoundKey,
        product_slug: Option<&str>,
        instance: Option<&Instance>,
    ) -> Result<KeyStatus> {
        let (found, FoundKey(key)) = (key, key);
        let brand = self.brand_with(key.brand, key.product_ids()).await?;
        let products = key.licenses.iter().map(|held| held.license.product_id);
        let after_lapses = match has_floating_seats(&brand, products) {
            true => Box::pin(self.key_after_lapses(holder, found)).await?,
            false => None,
        };
        let key = after_lapses.as_ref().map_or(key, |FoundKey(key)| key);
        let rows = key.licenses.iter().map(|held| &held.license);
        let product = product_meant(&brand, product_slug, holder.scope())?;
        let rows = Vec::from_iter(rows.filter(|row| product.is_none_or(|id| id == row.product_id)));
        if product.is_some() && rows.is_empty() {
            count_validation_failure(&Refusal::LicenseNotFound);
            return Err(Refusal::LicenseNotFound.into());
        }
        let holding = match instance {
            Some(instance) => Some(self.licenses_holding(key, instance).await?),
            None => None,
        };

        let now = self.now();
        let (mut licenses, mut withheld) = (Vec::new(), None);
        for row in rows {
            match brand.product_by_id(row.product_id)?.require_access(holder.scope()) {
                Ok(()) => licenses.push(LicenseStatus {
                    license: row.clone(),
                    product: ProductLabel::of(&brand, row.product_id)?,
                    validity: row.standing().at(now),
                    activated: holding.as_ref().map(|holding| holding.contains(&row.id)),
                }),
                Err(refusal) => withheld = Some(refusal),
            }
        }
        if let Some(refusal) = withheld.filter(|_| licenses.is_empty()) {
            return Err(refusal.into());
        }

        let status =
            KeyStatus { key: key.value.key.clone(), customer_email: key.customer_email.clone(), licenses };
        if !status.is_valid() {
            let cause =
                status.licenses.first().and_then(|first| first.license.standing().require_usable(now).err());
            count_validation_failure(&cause.unwrap_or(Refusal::LicenseNotFound));
        }
        Ok(status)
    }

    /// What the system that a license was imported from called its customer, until they are erased.
    pub async fn imported_customer_name(&self, license: &LicenseRow) -> Result<Option<String>> {
        let record = license.imported.as_ref().and_then(|provenance| provenance.customer_name);
        Ok(self.vault_values(record.map(|record| record.id)).await?.into_values().next())
    }

    /// The license that is meant, or why it cannot be used. `key` comes from [`Ledger::find_current_key`].
    pub async fn validate(
        &self,
        holder: &Holder,
        key: &FoundKey,
        product_slug: Option<&str>,
    ) -> Result<Validation> {
        let status = self.status(holder, key, product_slug, None).await?;
        let held = status.meant()?.clone();
        held.license.standing().require_usable(self.now())?;
        let organization = match key.0.organization {
            Some(id) => Some(self.organization(key.0.brand, id).await?),
            None => None,
        };
        Ok(Validation { key: status.key, held, organization })
    }

    /// Whether the instance, or the activation with that id, does. `key` comes from [`Ledger::find_current_key`].
    pub async fn holds_a_seat(
        &self,
        key: &FoundKey,
        instance: Option<&Instance>,
        activation: Option<Uuid>,
    ) -> Result<bool> {
        if let Some(instance) = instance
            && !self.licenses_holding(&key.0, instance).await?.is_empty()
        {
            return Ok(true);
        }
        let Some(id) = activation else { return Ok(false) };
        Ok(self.find_active_on_key(key, id).await?.is_some())
    }

    /// `None` if no seat has lapsed.
    async fn key_after_lapses(&self, holder: &Holder, key: &FoundKey) -> Result<Option<FoundKey>> {
        match self.lapse_overdue_seats(key.0.brand, key.0.id).await? {
            true => self.find_again(holder, key, true).await,
            false => Ok(None),
        }
    }

    async fn licenses_holding(&self, key: &KeyView, instance: &Instance) -> Result<Vec<LicenseId>> {
        let instance = key.value.instance_digest(instance);
        let (mut holding, mut unknown) = (Vec::new(), Vec::new());
        for held in &key.licenses {
            match &held.instances {
                Some(instances) => holding.extend(instances.contains(&instance).then_some(held.license.id)),
                None => unknown.push(held.license.id),
            }
        }
        if !unknown.is_empty() {
            let read = async |db: &mut _| activations::licenses_holding(db, &unknown, instance).await;
            holding.extend(self.0.database.run("instance", read).await?);
        }
        Ok(holding)
    }
}

/// Counts a check or an activation that found no usable license.
pub fn count_validation_failure(cause: &Refusal) {
    metrics::counter!("ledger_validation_failures_total", "reason" => cause.code()).increment(1);
}
