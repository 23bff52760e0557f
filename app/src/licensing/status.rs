//! What a key entitles its holder to, now.

use ledger_domain::license_key::select_license;
use ledger_domain::organization::OrganizationSummary;
use ledger_domain::{Instance, LicenseId, Refusal, Timestamp, Validity};
use ledger_projections::queries::activations;
use ledger_projections::queries::keys;
use ledger_store::{Clock, Database, Result, Store};
use uuid::Uuid;

use super::keys::{FoundKey, KeyView, Keys};
use super::leases::SeatLeases;
use super::queries::find_active_on_key;
use super::unnamed_seats::last_unnamed_seat;
use super::views::ProductLabel;
use crate::LicenseRow;
use crate::catalog::Brands;
use crate::customers::find_organization;
use crate::identity::Holder;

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
    pub status: LicenseStatus,
    pub organization: Option<OrganizationSummary>,
}

impl LicenseStatus {
    /// The license is usable, and the instance that was asked about holds a seat.
    pub fn require_in_use(&self, now: Timestamp) -> Result<(), Refusal> {
        self.license.standing().require_usable(now)?;
        if self.activated == Some(true) { Ok(()) } else { Err(Refusal::NotActivated) }
    }
}

impl KeyStatus {
    /// The license that a request from an installed product refers to.
    pub fn select_license(&self) -> Result<&LicenseStatus, Refusal> {
        self.select_license_among(|_| true)
    }

    /// As [`Self::select_license`], of the licenses that the request accepts.
    pub fn select_license_among(
        &self,
        accepts: impl Fn(&LicenseStatus) -> bool,
    ) -> Result<&LicenseStatus, Refusal> {
        select_license(
            self.licenses.iter().filter(|entry| accepts(entry)),
            |entry| entry.validity.is_valid,
            |entry| entry.activated == Some(true),
        )
    }

    pub fn is_valid(&self) -> bool {
        self.licenses.iter().any(|license| license.validity.is_valid)
    }
}

/// Reports the status of a key's licenses.
#[derive(Clone)]
pub struct StatusChecks {
    database: Database,
    clock: Clock,
    brands: Brands,
    keys: Keys,
    leases: SeatLeases,
}

impl StatusChecks {
    pub(crate) fn new(store: &Store, brands: &Brands, keys: &Keys, leases: &SeatLeases) -> Self {
        Self {
            database: store.database.clone(),
            clock: store.clock.clone(),
            brands: brands.clone(),
            keys: keys.clone(),
            leases: leases.clone(),
        }
    }

    /// The status of the key's licenses. Those whose product requires an API key that the holder lacks are left
    /// out, so that they do not lock out the key's other products. `key` must come from [`Keys::find_current`].
    pub async fn check(
        &self,
        holder: &Holder,
        key: &FoundKey,
        product_slug: Option<&str>,
        instance: Option<&Instance>,
    ) -> Result<KeyStatus> {
        let (found, FoundKey(key)) = (key, key);
        let brand = self.brands.with_products(key.brand, key.product_ids()).await?;
        let products = key.licenses.iter().map(|entry| entry.license.product_id);
        let after_lapses = match brand.has_floating_seats(products) {
            true => Box::pin(self.key_after_lapses(holder, found)).await?,
            false => None,
        };
        let key = after_lapses.as_ref().map_or(key, |FoundKey(key)| key);
        let rows = key.licenses.iter().map(|entry| &entry.license);
        let product = brand.select_product(product_slug, holder.scope())?;
        let is_accepted = |row: &&LicenseRow| {
            product.as_ref().is_none_or(|named| named.accepts(row.product_id, &row.former_product_ids))
        };
        let rows = Vec::from_iter(rows.filter(is_accepted));
        if product.is_some() && rows.is_empty() {
            count_validation_failure(&Refusal::LicenseNotFound);
            return Err(Refusal::LicenseNotFound.into());
        }
        let holding = match instance {
            Some(instance) => Some(self.licenses_holding(key, instance).await?),
            None => None,
        };

        let now = self.clock.now();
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

        let mut status =
            KeyStatus { key: key.value.key.clone(), customer_email: key.customer_email.clone(), licenses };
        // A key can have two editions from before they were declared, and clients that name a product read the first.
        if product.is_some() && status.licenses.len() > 1 {
            let selected = status.select_license()?.license.id;
            status.licenses.sort_by_key(|held| held.license.id != selected);
        }
        if !status.is_valid() {
            let cause =
                status.licenses.first().and_then(|first| first.license.standing().require_usable(now).err());
            count_validation_failure(&cause.unwrap_or(Refusal::LicenseNotFound));
        }
        Ok(status)
    }

    /// The name of the customer who has the license's key now.
    pub async fn customer_name(&self, license: &LicenseRow) -> Result<Option<String>> {
        self.database.run("customer", async |db| keys::customer_name(db, license.license_key_id).await).await
    }

    /// The license that the request refers to, or why it cannot be used. `key` must come from
    /// [`Keys::find_current`].
    pub async fn validate(
        &self,
        holder: &Holder,
        key: &FoundKey,
        product_slug: Option<&str>,
    ) -> Result<Validation> {
        let status = self.check(holder, key, product_slug, None).await?;
        let selected = status.select_license()?.clone();
        selected.license.standing().require_usable(self.clock.now())?;
        let organization = match key.0.organization {
            Some(id) => Some(find_organization(&self.database, key.0.brand, id).await?),
            None => None,
        };
        Ok(Validation { key: status.key, status: selected, organization })
    }

    /// Whether the instance, or the activation with this id, holds a seat on the key. `key` must come from
    /// [`Keys::find_current`].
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
        Ok(find_active_on_key(&self.database, key, id).await?.is_some())
    }

    /// The highest number among the license's [unnamed seats](Instance::unnamed_at_edd).
    pub async fn last_unnamed_seat(&self, license: &LicenseRow) -> Result<Option<u32>> {
        last_unnamed_seat(&self.database, license).await
    }

    /// Whether any instance is active on the license, be it a staging site that takes no seat.
    pub async fn has_activations(&self, license: &LicenseRow) -> Result<bool> {
        let read = async |db: &mut _| activations::is_any_active(db, license, None).await;
        Ok(license.seats_used > 0 || self.database.run("instance", read).await?)
    }

    /// Frees the key's lapsed seats and reads the key again. `None` if no seat had lapsed.
    async fn key_after_lapses(&self, holder: &Holder, key: &FoundKey) -> Result<Option<FoundKey>> {
        match self.leases.lapse_overdue(key.0.brand, key.0.id).await? {
            true => self.keys.find_again(holder, key, true).await,
            false => Ok(None),
        }
    }

    async fn licenses_holding(&self, key: &KeyView, instance: &Instance) -> Result<Vec<LicenseId>> {
        let instance = key.value.instance_digest(instance);
        let (mut holding, mut unknown) = (Vec::new(), Vec::new());
        for entry in &key.licenses {
            match &entry.instances {
                Some(instances) => holding.extend(instances.contains(&instance).then_some(entry.license.id)),
                None => unknown.push(entry.license.id),
            }
        }
        if !unknown.is_empty() {
            let read = async |db: &mut _| activations::licenses_holding(db, key.id, &unknown, instance).await;
            holding.extend(self.database.run("instance", read).await?);
        }
        Ok(holding)
    }
}

/// Counts a check or an activation that found no usable license.
pub fn count_validation_failure(cause: &Refusal) {
    metrics::counter!("ledger_validation_failures_total", "reason" => cause.code()).increment(1);
}
