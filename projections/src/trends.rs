//! The rows behind the charts: each license's standing over time, and its renewals.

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
pub struct RenewalRow {
    license_key_id: KeyId,
    id: MomentId,
    brand: BrandId,
    product_id: ProductId,
    renewed_at: Timestamp,
}

impl ReadModel for RenewalRow {
    const TABLE: &'static Table = &Table {
        name: "renewals",
        primary_key: "license_key_id, id",
        stream: "license_key_id",
        changing: &["product_id"],
    };
}

impl FromRow<'_, PgRow> for RenewalRow {
    fn from_row(row: &PgRow) -> sqlx::Result<Self> {
        Ok(Self {
            license_key_id: KeyId(row.try_get("license_key_id")?),
            id: MomentId(row.try_get("id")?),
            brand: BrandId(row.try_get("brand")?),
            product_id: ProductId(row.try_get("product_id")?),
            renewed_at: time(row, "renewed_at")?,
        })
    }
}

impl MomentId {
    fn of(license_id: LicenseId, at: Timestamp) -> Self {
        Self(Uuid::from_u128(license_id.0.as_u128() ^ u128::from(at.micros().cast_unsigned())))
    }
}

/// The license's standing from `at` on, or `None` if its status and terms did not change at that instant.
pub(crate) fn standing(
    brand: BrandId,
    license_key_id: KeyId,
    license: &License,
    at: Timestamp,
) -> Option<(MomentId, StandingRow)> {
    if license.updated_at != at {
        return None;
    }
    let (id, standing) = (MomentId::of(license.id, at), license.standing());
    let row = StandingRow {
        license_key_id,
        id,
        brand,
        license_id: license.id,
        product_id: license.product_id,
        since: at,
        is_held: standing.status != Status::Valid,
        usable_until: standing.usable_until(),
    };
    Some((id, row))
}

pub(crate) fn renewal(
    brand: BrandId,
    license_key_id: KeyId,
    license: &License,
    at: Timestamp,
) -> (MomentId, RenewalRow) {
    let id = MomentId::of(license.id, at);
    (id, RenewalRow { license_key_id, id, brand, product_id: license.product_id, renewed_at: at })
}
