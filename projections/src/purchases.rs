//! The rows for Stripe purchases, and for finding a purchase by one of its payments.

use ledger_domain::{BrandId, KeyId, LicenseId, OrganizationId, PaymentId, PurchaseId, Timestamp};
use ring::digest::{SHA256, digest};
use serde::Serialize;
use sqlx::postgres::PgRow;
use sqlx::{FromRow, Row};
use uuid::Uuid;

use crate::rows::time;
use crate::{ReadModel, Table};

/// Derives a UUID from a Stripe id, within a brand or a purchase. Stream ids come from it, so the derivation must
/// never change.
pub fn stripe_uuid(within: impl Into<Uuid>, stripe_id: &str) -> Uuid {
    let hash = digest(&SHA256, &[within.into().as_bytes(), stripe_id.as_bytes()].concat());
    uuid::Builder::from_custom_bytes(std::array::from_fn(|index| hash.as_ref()[index])).into_uuid()
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct PurchaseRow {
    pub id: PurchaseId,
    pub brand: BrandId,
    pub stripe_id: String,
    pub is_sale: bool,
    pub is_ended: bool,
    pub organization_id: Option<OrganizationId>,
    pub license_key_id: Option<KeyId>,
    pub license_id: Option<LicenseId>,
    pub opened_at: Timestamp,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub further_license_ids: Vec<LicenseId>,
    pub pending_for: Option<OrganizationId>,
    pub has_open_alerts: bool,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub foreign_price_ids: Vec<String>,
    pub needs_review: bool,
}

impl ReadModel for PurchaseRow {
    const TABLE: &'static Table = &Table {
        name: "purchases",
        primary_key: "id",
        stream: "id",
        changing: &[
            "is_sale",
            "is_ended",
            "organization_id",
            "license_key_id",
            "license_id",
            "further_license_ids",
            "pending_for",
            "has_open_alerts",
            "foreign_price_ids",
            "needs_review",
        ],
    };

    fn license_id(&self) -> Option<LicenseId> {
        self.license_id
    }
}

impl FromRow<'_, PgRow> for PurchaseRow {
    fn from_row(row: &PgRow) -> sqlx::Result<Self> {
        let id = |column| row.try_get::<Option<Uuid>, _>(column);
        Ok(Self {
            id: PurchaseId(row.try_get("id")?),
            brand: BrandId(row.try_get("brand")?),
            stripe_id: row.try_get("stripe_id")?,
            is_sale: row.try_get("is_sale")?,
            is_ended: row.try_get("is_ended")?,
            organization_id: id("organization_id")?.map(OrganizationId),
            license_key_id: id("license_key_id")?.map(KeyId),
            license_id: id("license_id")?.map(LicenseId),
            opened_at: time(row, "opened_at")?,
            further_license_ids: row
                .try_get::<Option<Vec<_>>, _>("further_license_ids")?
                .into_iter()
                .flatten()
                .map(LicenseId)
                .collect(),
            pending_for: id("pending_for")?.map(OrganizationId),
            has_open_alerts: row.try_get("has_open_alerts")?,
            foreign_price_ids: row.try_get::<Option<_>, _>("foreign_price_ids")?.unwrap_or_default(),
            needs_review: row.try_get("needs_review")?,
        })
    }
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct PaymentRow {
    pub id: PaymentId,
    /// The [`stripe_uuid`] within the brand.
    pub payment: Uuid,
    pub purchase_id: PurchaseId,
}

impl ReadModel for PaymentRow {
    const TABLE: &'static Table =
        &Table { name: "payments", primary_key: "id", stream: "purchase_id", changing: &[] };
}

impl FromRow<'_, PgRow> for PaymentRow {
    fn from_row(row: &PgRow) -> sqlx::Result<Self> {
        Ok(Self {
            id: PaymentId(row.try_get("id")?),
            payment: row.try_get("payment")?,
            purchase_id: PurchaseId(row.try_get("purchase_id")?),
        })
    }
}
