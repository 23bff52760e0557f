//! What became of licenses over time, for the charts.

use ledger_domain::license_key::{KeyEvent, License};
use ledger_domain::{BrandId, Dated, KeyId, LicenseId, ProductId, Status, Timestamp};
use serde::Serialize;
use sqlx::postgres::PgRow;
use sqlx::{FromRow, Row};
use uuid::Uuid;

use crate::rows::{optional_time, time};
use crate::{ReadModel, Rows, Table};

/// One license at one instant. A command's events share their instant, so the last of them decides the row.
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

/// `license` has the event applied.
pub(crate) fn project(
    (brand, license_key_id): (BrandId, KeyId),
    license: &License,
    event: &Dated<KeyEvent>,
    rows: &mut Rows,
) {
    if license.updated_at != event.at {
        return;
    }
    let id =
        MomentId(Uuid::from_u128(license.id.0.as_u128() ^ u128::from(event.at.micros().cast_unsigned())));
    let (standing, product_id) = (license.standing(), license.product_id);
    let row = StandingRow {
        license_key_id,
        id,
        brand,
        license_id: license.id,
        product_id,
        since: event.at,
        is_held: standing.status != Status::Valid,
        usable_until: standing.usable_until(),
    };
    rows.standings.insert(id, row);
    if matches!(event.what, KeyEvent::LicenseRenewed { .. }) {
        rows.renewals.insert(id, RenewalRow { license_key_id, id, brand, product_id, renewed_at: event.at });
    }
}
