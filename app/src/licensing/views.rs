//! Licenses and activations as callers see them: with their secrets filled in, or masked.

use ledger_domain::brand::{BaseProduct, Brand};
use ledger_domain::license_key::{LicenseKey, Source};
use ledger_domain::vault::{ActivationValue, KeyValue, OrderValue};
use ledger_domain::{KeyId, KeyText, LicenseId, Metadata, OrganizationId, ProductId, Timestamp, Validity};
use ledger_projections::queries::activations::RecordedActivation;
use ledger_projections::queries::licenses::OwnedLicense;
use ledger_store::{Result, UnitOfWork};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use uuid::Uuid;

use crate::LicenseRow;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ProductLabel {
    pub id: ProductId,
    pub slug: String,
    pub name: String,
    /// An outcome that an earlier release stored lacks it.
    #[serde(default)]
    pub edition_of: Option<BaseProduct>,
    pub default_seat_limit: Option<u32>,
    pub brand_slug: String,
    pub brand_name: String,
}

impl ProductLabel {
    /// The slug that its software goes by: its base's or, if it is no edition, its own.
    pub fn software_slug(&self) -> &str {
        self.edition_of.as_ref().map_or(&self.slug, |base| &base.slug)
    }

    pub(crate) fn of(brand: &Brand, id: ProductId) -> Result<Self> {
        let product = brand.product_by_id(id)?;
        Ok(Self {
            id,
            slug: product.slug.clone(),
            name: product.name.clone(),
            edition_of: product.edition_of.clone(),
            default_seat_limit: product.terms.seat_limit,
            brand_slug: brand.slug.clone(),
            brand_name: brand.name.clone(),
        })
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct LicenseView {
    pub license: LicenseRow,
    pub product: ProductLabel,
    /// Masked where the reader may not see it, and once it is erased.
    pub key: String,
    pub customer_email: Option<String>,
    /// Its key has had no customer yet. An outcome that an earlier release stored lacks it.
    #[serde(default)]
    pub is_anonymous: bool,
    pub organization_id: Option<OrganizationId>,
    /// For the license's own brand only. A stored outcome leaves it out, so that it cannot outlive an erasure.
    #[serde(skip)]
    pub order: Option<OrderView>,
    pub as_of: Timestamp,
}

/// Why a license was granted, and what its brand says of the order.
#[derive(Clone)]
pub struct OrderView {
    pub source: Source,
    /// For an imported license, the id of its order in the other system.
    pub order_ref: Option<String>,
    pub metadata: Option<Metadata>,
}

impl OrderView {
    /// `value` is that of the license's `order_record`.
    pub(crate) fn of(license: &LicenseRow, value: Option<&str>) -> Result<Self> {
        let OrderValue { order_ref, metadata } =
            value.map(serde_json::from_str).transpose()?.unwrap_or_default();
        let imported = || Some(license.imported.as_ref()?.order_id?.to_string());
        Ok(Self { source: license.source, order_ref: order_ref.or_else(imported), metadata })
    }
}

impl LicenseView {
    pub fn validity(&self) -> Validity {
        self.license.standing().at(self.as_of)
    }

    pub(crate) fn of(owned: OwnedLicense, brand: &Brand, shows_key: bool, as_of: Timestamp) -> Result<Self> {
        Ok(Self {
            product: ProductLabel::of(brand, owned.license.product_id)?,
            key: key_or_mask(owned.key_value.as_deref().filter(|_| shows_key), brand)?,
            // Erasing a customer erases the key too, unless an organization holds it.
            is_anonymous: owned.customer_email.is_none()
                && owned.key_value.is_some()
                && owned.organization_id.is_none(),
            license: owned.license,
            customer_email: owned.customer_email,
            organization_id: owned.organization_id,
            order: None,
            as_of,
        })
    }

    /// The license in the state that the current command has left it in.
    pub(crate) fn after_command(
        work: &mut UnitOfWork,
        (key_id, license_id): (KeyId, LicenseId),
        key: &str,
        customer_email: Option<&str>,
    ) -> Result<Self> {
        let brand = work.brand()?.id;
        let license = LicenseRow::of(brand, key_id, work.state::<LicenseKey>(key_id)?.license(license_id)?);
        Ok(Self {
            product: ProductLabel::of(work.brand()?, license.product_id)?,
            license,
            key: key.to_owned(),
            customer_email: customer_email.map(str::to_owned),
            is_anonymous: work.state::<LicenseKey>(key_id)?.is_anonymous(),
            organization_id: work.state::<LicenseKey>(key_id)?.organization(),
            order: None,
            as_of: work.instant::<LicenseKey>(key_id),
        })
    }
}

#[derive(Clone)]
pub struct ActivationView {
    /// The public id; `None` where the reader may not see it.
    pub id: Option<Uuid>,
    pub license_id: LicenseId,
    pub key: String,
    pub product: ProductLabel,
    pub instance_identifier: String,
    pub metadata: Box<RawValue>,
    pub activated_at: Timestamp,
    pub deactivated_at: Option<Timestamp>,
    /// Whether it is an active staging site, which takes no seat.
    pub is_staging: bool,
    /// Set only when a floating seat was just taken or renewed.
    pub lease_expires_at: Option<Timestamp>,
    /// When the answer of a machine with no network ends, if that is still to come. A freed seat has it only in the
    /// answer to the staff who freed it.
    pub offline_until: Option<Timestamp>,
}

impl ActivationView {
    pub(crate) fn of(recorded: RecordedActivation, brand: &Brand, shows_credentials: bool) -> Result<Self> {
        let value: ActivationValue = serde_json::from_str(&recorded.value)?;
        Ok(Self {
            id: shows_credentials.then_some(value.public_id),
            license_id: recorded.activation.license_id,
            key: key_or_mask(recorded.key_value.as_deref().filter(|_| shows_credentials), brand)?,
            product: ProductLabel::of(brand, recorded.product_id)?,
            instance_identifier: value.instance_identifier,
            metadata: value.metadata,
            activated_at: recorded.activation.activated_at,
            deactivated_at: recorded.activation.deactivated_at,
            is_staging: recorded.activation.is_staging,
            lease_expires_at: None,
            offline_until: None,
        })
    }

    /// As [`ActivationView::of`], with what only the key's state knows.
    pub(crate) fn on_key(
        recorded: RecordedActivation,
        brand: &Brand,
        shows_credentials: bool,
        (key, now): (&LicenseKey, Timestamp),
    ) -> Result<Self> {
        let license = key.license(recorded.activation.license_id)?;
        let offline_until = license.offline_until(recorded.activation.id, now);
        Ok(Self { offline_until, ..Self::of(recorded, brand, shows_credentials)? })
    }
}

pub(crate) fn key_or_mask(key_value: Option<&str>, brand: &Brand) -> Result<String> {
    Ok(match key_value {
        Some(value) => serde_json::from_str::<KeyValue>(value)?.key,
        None => KeyText::mask(&brand.slug),
    })
}
