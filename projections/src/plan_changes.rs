//! The products that a license had before its present one.

use ledger_domain::license_key::License;
use ledger_domain::{BrandId, KeyId, LicenseId, ProductId, Timestamp};
use serde::Serialize;
use sqlx::postgres::PgRow;
use sqlx::{FromRow, Row};
use uuid::Uuid;

use crate::rows::time;
use crate::{ReadModel, Table};

/// Identifies one license at one instant.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct PlanChangeId(pub Uuid);

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct PlanChangeRow {
    license_key_id: KeyId,
    pub(crate) id: PlanChangeId,
    brand: BrandId,
    license_id: LicenseId,
    previous_product_id: ProductId,
    changed_at: Timestamp,
}

impl ReadModel for PlanChangeRow {
    const TABLE: &'static Table = &Table {
        name: "plan_changes",
        primary_key: "license_key_id, id",
        stream: "license_key_id",
        changing: &["previous_product_id"],
    };
}

impl FromRow<'_, PgRow> for PlanChangeRow {
    fn from_row(row: &PgRow) -> sqlx::Result<Self> {
        Ok(Self {
            license_key_id: KeyId(row.try_get("license_key_id")?),
            id: PlanChangeId(row.try_get("id")?),
            brand: BrandId(row.try_get("brand")?),
            license_id: LicenseId(row.try_get("license_id")?),
            previous_product_id: ProductId(row.try_get("previous_product_id")?),
            changed_at: time(row, "changed_at")?,
        })
    }
}

impl PlanChangeRow {
    pub(crate) fn of(brand: BrandId, license_key_id: KeyId, before: &License, changed_at: Timestamp) -> Self {
        let id = PlanChangeId(Uuid::from_u128(
            before.id.0.as_u128() ^ u128::from(changed_at.micros().cast_unsigned()),
        ));
        Self {
            license_key_id,
            id,
            brand,
            license_id: before.id,
            previous_product_id: before.product_id,
            changed_at,
        }
    }
}
