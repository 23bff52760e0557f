//! Each license's standing over time, and its changes of plan.

use ledger_domain::license_key::License;
use ledger_domain::{BrandId, KeyId, LicenseId, ProductId, Status, Timestamp};
use serde::Serialize;
use sqlx::postgres::PgRow;
use sqlx::{FromRow, Row};
use uuid::Uuid;

use crate::rows::{optional_time, time};
use crate::{ReadModel, Table};

/// Identifies one license at one instant. A command's events share their instant, so the last of them decides the
/// row.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct MomentId(pub Uuid);

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct StandingRow {
    license_key_id: KeyId,
    id: MomentId,
    brand: BrandId,
    license_id: LicenseId,
    product_id: ProductId,
    since: Timestamp,
    is_held: bool,
    usable_until: Option<Timestamp>,
}

impl ReadModel for StandingRow {
    const TABLE: &'static Table = &Table {
        name: "standings",
        primary_key: "license_key_id, id",
        stream: "license_key_id",
        changing: &["product_id", "is_held", "usable_until"],
    };

    fn license_id(&self) -> Option<LicenseId> {
        Some(self.license_id)
    }
}

impl FromRow<'_, PgRow> for StandingRow {
    fn from_row(row: &PgRow) -> sqlx::Result<Self> {
        Ok(Self {
            license_key_id: KeyId(row.try_get("license_key_id")?),
            id: MomentId(row.try_get("id")?),
            brand: BrandId(row.try_get("brand")?),
            license_id: LicenseId(row.try_get("license_id")?),
            product_id: ProductId(row.try_get("product_id")?),
            since: time(row, "since")?,
            is_held: row.try_get("is_held")?,
            usable_until: optional_time(row, "usable_until")?,
        })
    }
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct PlanChangeRow {
    license_key_id: KeyId,
    id: MomentId,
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
            id: MomentId(row.try_get("id")?),
            brand: BrandId(row.try_get("brand")?),
            license_id: LicenseId(row.try_get("license_id")?),
            previous_product_id: ProductId(row.try_get("previous_product_id")?),
            changed_at: time(row, "changed_at")?,
        })
    }
}

impl MomentId {
    fn of(license_id: LicenseId, at: Timestamp) -> Self {
        Self(Uuid::from_u128(license_id.0.as_u128() ^ u128::from(at.micros().cast_unsigned())))
    }
}

/// The license's standing since its last change.
pub(crate) fn standing(brand: BrandId, license_key_id: KeyId, license: &License) -> (MomentId, StandingRow) {
    let (id, standing) = (MomentId::of(license.id, license.updated_at), license.standing());
    let row = StandingRow {
        license_key_id,
        id,
        brand,
        license_id: license.id,
        product_id: license.product_id,
        since: license.updated_at,
        is_held: standing.status != Status::Valid,
        usable_until: standing.usable_until(),
    };
    (id, row)
}

pub(crate) fn plan_change(
    brand: BrandId,
    license_key_id: KeyId,
    before: &License,
    changed_at: Timestamp,
) -> (MomentId, PlanChangeRow) {
    let (id, license_id, previous_product_id) =
        (MomentId::of(before.id, changed_at), before.id, before.product_id);
    (id, PlanChangeRow { license_key_id, id, brand, license_id, previous_product_id, changed_at })
}
