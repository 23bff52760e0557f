//! Purchases at Stripe, and the payments that lead to them.

use ledger_domain::purchase::{Purchase, PurchaseEvent};
use ledger_domain::{BrandId, Dated, KeyId, LicenseId, OrganizationId, PaymentId, PurchaseId};
use ring::digest::{SHA256, digest};
use serde::Serialize;
use sqlx::postgres::PgRow;
use sqlx::{FromRow, Row};
use uuid::Uuid;

use crate::{Project, ReadModel, Rows, Table};

/// Stands for one of Stripe's ids within a brand or purchase. Streams are named by it, so it never changes.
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
}

impl ReadModel for PurchaseRow {
    const TABLE: &'static Table = &Table {
        name: "purchases",
        primary_key: "id",
        stream: "id",
        changing: &["is_sale", "is_ended", "organization_id", "license_key_id", "license_id"],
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

impl Project for Purchase {
    fn project(&self, brand: BrandId, stream: Uuid, event: &Dated<PurchaseEvent>, rows: &mut Rows) {
        let purchase_id = PurchaseId(stream);
        let row = PurchaseRow {
            id: purchase_id,
            brand,
            stripe_id: self.stripe_id.clone(),
            is_sale: self.is_sale(),
            is_ended: self.has_ended(),
            organization_id: self.fulfilment.map(|fulfilment| fulfilment.organization_id),
            license_key_id: self.fulfilment.map(|fulfilment| fulfilment.license_key_id),
            license_id: self.fulfilment.map(|fulfilment| fulfilment.license_id),
        };
        rows.purchases.insert(purchase_id, row);
        if let PurchaseEvent::StripeFactNoted { fact } = &event.what {
            for stripe_id in fact.payment_ids() {
                let id = PaymentId(stripe_uuid(stream, stripe_id));
                rows.payments
                    .insert(id, PaymentRow { id, payment: stripe_uuid(brand, stripe_id), purchase_id });
            }
        }
    }
}
