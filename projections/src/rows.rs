//! The rows for brands, keys, licenses, activations and organizations: one struct for each table.

use std::str::FromStr;

use chrono::{DateTime, Utc};
use ledger_domain::license_key::ImportSource;
use ledger_domain::license_key::{Holds, License, Provenance, Source, Subscription};
use ledger_domain::organization::Role;
use ledger_domain::release::Coverage;
use ledger_domain::{
    ApiKeyId, BatchId, BrandId, Digest, KeyFormat, KeyId, LicenseId, OrganizationId, ProductId, Standing,
    Status, Terms, Timestamp, VaultId,
};
use serde::{Deserialize, Serialize};
use sqlx::postgres::PgRow;
use sqlx::types::Json;
use sqlx::{FromRow, Row};

use crate::{ReadModel, Table};

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct BrandRow {
    pub id: BrandId,
    pub slug: String,
    pub name: String,
    pub key_format: KeyFormat,
    pub created_at: Timestamp,
}

impl ReadModel for BrandRow {
    const TABLE: &'static Table = &Table { name: "brands", primary_key: "id", stream: "id", changing: &[] };
}

impl FromRow<'_, PgRow> for BrandRow {
    fn from_row(row: &PgRow) -> sqlx::Result<Self> {
        Ok(Self {
            id: BrandId(row.try_get("id")?),
            slug: row.try_get("slug")?,
            name: row.try_get("name")?,
            key_format: parsed(row, "key_format")?,
            created_at: time(row, "created_at")?,
        })
    }
}

/// Leads from a presented API key to its brand, whose state says what the key may do.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct ApiKeyRow {
    pub id: ApiKeyId,
    pub brand: BrandId,
    pub hash: Digest,
}

impl ReadModel for ApiKeyRow {
    const TABLE: &'static Table =
        &Table { name: "api_keys", primary_key: "id", stream: "brand", changing: &[] };
}

impl FromRow<'_, PgRow> for ApiKeyRow {
    fn from_row(row: &PgRow) -> sqlx::Result<Self> {
        Ok(Self {
            id: ApiKeyId(row.try_get("id")?),
            brand: BrandId(row.try_get("brand")?),
            hash: parsed(row, "hash")?,
        })
    }
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct LicenseKeyRow {
    pub id: KeyId,
    pub brand: BrandId,
    pub key_record: Option<VaultId>,
    pub customer_record: Option<VaultId>,
    pub name_record: Option<VaultId>,
    pub organization_id: Option<OrganizationId>,
    pub created_at: Timestamp,
    pub reissued_at: Option<Timestamp>,
    pub batch_id: Option<BatchId>,
}

impl ReadModel for LicenseKeyRow {
    const TABLE: &'static Table = &Table {
        name: "license_keys",
        primary_key: "id",
        stream: "id",
        changing: &["key_record", "customer_record", "name_record", "organization_id", "reissued_at"],
    };
}

impl FromRow<'_, PgRow> for LicenseKeyRow {
    fn from_row(row: &PgRow) -> sqlx::Result<Self> {
        Ok(Self {
            id: KeyId(row.try_get("id")?),
            brand: BrandId(row.try_get("brand")?),
            key_record: row.try_get::<Option<_>, _>("key_record")?.map(VaultId),
            customer_record: row.try_get::<Option<_>, _>("customer_record")?.map(VaultId),
            name_record: row.try_get::<Option<_>, _>("name_record")?.map(VaultId),
            organization_id: row.try_get::<Option<_>, _>("organization_id")?.map(OrganizationId),
            reissued_at: optional_time(row, "reissued_at")?,
            batch_id: row.try_get::<Option<_>, _>("batch_id")?.map(BatchId),
            created_at: time(row, "created_at")?,
        })
    }
}

/// The fields with a serde default are missing from the outcomes that an earlier release stored.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct LicenseRow {
    pub id: LicenseId,
    pub brand: BrandId,
    pub license_key_id: KeyId,
    pub product_id: ProductId,
    pub status: Status,
    #[serde(default, skip_serializing_if = "Holds::is_empty")]
    pub holds: Holds,
    pub expires_at: Option<Timestamp>,
    /// Only for queries.
    #[serde(default)]
    usable_until: Option<Timestamp>,
    #[serde(default)]
    pub updates_until: Option<Timestamp>,
    #[serde(default)]
    pub is_trial: bool,
    #[serde(default)]
    pub source: Source,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub order_record: Option<VaultId>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub former_product_ids: Vec<ProductId>,
    #[serde(flatten)]
    pub terms: Terms,
    pub seats_used: u32,
    pub subscription: Option<Box<Subscription>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub imported: Option<Box<Provenance>>,
    pub created_at: Timestamp,
    pub updated_at: Timestamp,
}

impl LicenseRow {
    pub fn of(brand: BrandId, license_key_id: KeyId, license: &License) -> Self {
        Self {
            id: license.id,
            brand,
            license_key_id,
            product_id: license.product_id,
            status: license.status(),
            holds: license.holds.clone(),
            expires_at: license.expires_at,
            usable_until: license.standing().usable_until(),
            updates_until: license.updates_until,
            is_trial: license.is_trial,
            source: license.source,
            order_record: license.order,
            former_product_ids: license.former_products.clone(),
            terms: license.terms.clone(),
            seats_used: license.seats_used(),
            subscription: license.billing.as_ref().map(|billing| Box::new(billing.subscription.clone())),
            imported: license.imported.clone(),
            created_at: license.created_at,
            updated_at: license.updated_at,
        }
    }

    pub fn standing(&self) -> Standing {
        Standing { status: self.status, expires_at: self.expires_at, grace_days: self.terms.grace_days }
    }

    pub fn is_from_edd(&self) -> bool {
        self.imported.as_ref().is_some_and(|from| from.source == ImportSource::Edd)
    }

    pub fn coverage(&self) -> Coverage<'_> {
        Coverage { terms: &self.terms, updates_until: self.updates_until }
    }
}

impl ReadModel for LicenseRow {
    const TABLE: &'static Table = &Table {
        name: "licenses",
        primary_key: "id",
        stream: "license_key_id",
        changing: &[
            "product_id",
            "status",
            "holds",
            "expires_at",
            "usable_until",
            "updates_until",
            "is_trial",
            "source",
            "order_record",
            "former_product_ids",
            "grace_days",
            "seat_limit",
            "seats_used",
            "tier",
            "features",
            "allowed_versions",
            "subscription",
            "updated_at",
        ],
    };

    fn license_id(&self) -> Option<LicenseId> {
        Some(self.id)
    }
}

impl FromRow<'_, PgRow> for LicenseRow {
    fn from_row(row: &PgRow) -> sqlx::Result<Self> {
        Ok(Self {
            id: LicenseId(row.try_get("id")?),
            brand: BrandId(row.try_get("brand")?),
            license_key_id: KeyId(row.try_get("license_key_id")?),
            product_id: ProductId(row.try_get("product_id")?),
            status: parsed(row, "status")?,
            holds: row.try_get::<Option<Json<_>>, _>("holds")?.map(|json| json.0).unwrap_or_default(),
            expires_at: optional_time(row, "expires_at")?,
            usable_until: optional_time(row, "usable_until")?,
            updates_until: optional_time(row, "updates_until")?,
            is_trial: row.try_get("is_trial")?,
            source: parsed(row, "source")?,
            order_record: row.try_get::<Option<_>, _>("order_record")?.map(VaultId),
            former_product_ids: row
                .try_get::<Option<Vec<_>>, _>("former_product_ids")?
                .into_iter()
                .flatten()
                .map(ProductId)
                .collect(),
            terms: Terms {
                seat_limit: row.try_get::<Option<i32>, _>("seat_limit")?.map(count).transpose()?,
                grace_days: count(row.try_get("grace_days")?)?,
                tier: row.try_get("tier")?,
                features: row.try_get("features")?,
                allowed_versions: row.try_get("allowed_versions")?,
            },
            seats_used: count(row.try_get("seats_used")?)?,
            subscription: row.try_get::<Option<Json<_>>, _>("subscription")?.map(|json| json.0),
            imported: row.try_get::<Option<Json<_>>, _>("imported")?.map(|json| json.0),
            created_at: time(row, "created_at")?,
            updated_at: time(row, "updated_at")?,
        })
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ActivationRow {
    pub license_key_id: KeyId,
    pub id: VaultId,
    pub license_id: LicenseId,
    pub instance: Digest,
    pub activated_at: Timestamp,
    pub deactivated_at: Option<Timestamp>,
    /// Whether this is an active staging site, which takes no seat.
    pub is_staging: bool,
}

impl ReadModel for ActivationRow {
    const TABLE: &'static Table = &Table {
        name: "activation_rows",
        primary_key: "license_key_id, id",
        stream: "license_key_id",
        changing: &["instance", "deactivated_at", "is_staging"],
    };

    fn license_id(&self) -> Option<LicenseId> {
        Some(self.license_id)
    }
}

impl FromRow<'_, PgRow> for ActivationRow {
    fn from_row(row: &PgRow) -> sqlx::Result<Self> {
        Ok(Self {
            license_key_id: KeyId(row.try_get("license_key_id")?),
            id: VaultId(row.try_get("id")?),
            license_id: LicenseId(row.try_get("license_id")?),
            instance: parsed(row, "instance")?,
            activated_at: time(row, "activated_at")?,
            deactivated_at: optional_time(row, "deactivated_at")?,
            is_staging: row.try_get("is_staging")?,
        })
    }
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct OrganizationRow {
    pub id: OrganizationId,
    pub brand: BrandId,
    pub label_record: Option<VaultId>,
    pub created_at: Timestamp,
}

impl ReadModel for OrganizationRow {
    const TABLE: &'static Table =
        &Table { name: "organizations", primary_key: "id", stream: "id", changing: &["label_record"] };
}

impl FromRow<'_, PgRow> for OrganizationRow {
    fn from_row(row: &PgRow) -> sqlx::Result<Self> {
        Ok(Self {
            id: OrganizationId(row.try_get("id")?),
            brand: BrandId(row.try_get("brand")?),
            label_record: row.try_get::<Option<_>, _>("label_record")?.map(VaultId),
            created_at: time(row, "created_at")?,
        })
    }
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct MemberRow {
    pub id: VaultId,
    pub organization_id: OrganizationId,
    pub role: Option<Role>,
    pub accepted_role: Option<Role>,
    pub added_at: Timestamp,
}

impl ReadModel for MemberRow {
    const TABLE: &'static Table = &Table {
        name: "members",
        primary_key: "id",
        stream: "organization_id",
        changing: &["role", "accepted_role", "added_at"],
    };
}

impl MemberRow {
    /// Reads the row from a join, in which the two id columns have other names.
    pub(crate) fn from_columns(row: &PgRow, id: &str, organization_id: &str) -> sqlx::Result<Self> {
        let role = |column| {
            row.try_get::<Option<&str>, _>(column)?.map(str::parse).transpose().map_err(sqlx::Error::decode)
        };
        Ok(Self {
            id: VaultId(row.try_get(id)?),
            organization_id: OrganizationId(row.try_get(organization_id)?),
            role: role("role")?,
            accepted_role: role("accepted_role")?,
            added_at: time(row, "added_at")?,
        })
    }
}

impl FromRow<'_, PgRow> for MemberRow {
    fn from_row(row: &PgRow) -> sqlx::Result<Self> {
        Self::from_columns(row, "id", "organization_id")
    }
}

pub(crate) fn time(row: &PgRow, column: &str) -> sqlx::Result<Timestamp> {
    Ok(row.try_get::<DateTime<Utc>, _>(column)?.into())
}

pub(crate) fn optional_time(row: &PgRow, column: &str) -> sqlx::Result<Option<Timestamp>> {
    Ok(row.try_get::<Option<DateTime<Utc>>, _>(column)?.map(Timestamp::from))
}

pub(crate) fn count(number: i32) -> sqlx::Result<u32> {
    u32::try_from(number).map_err(sqlx::Error::decode)
}

fn parsed<T>(row: &PgRow, column: &str) -> sqlx::Result<T>
where
    T: FromStr<Err: std::error::Error + Send + Sync + 'static>,
{
    row.try_get::<&str, _>(column)?.parse().map_err(sqlx::Error::decode)
}
