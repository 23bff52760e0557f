//! The rows for batches of codes.

use ledger_domain::key_batch::{BatchEvent, CodeTerms, KeyBatch};
use ledger_domain::{BatchId, BrandId, ProductId, Timestamp, Timestamped};
use serde::{Deserialize, Serialize};
use sqlx::postgres::PgRow;
use sqlx::types::Json;
use sqlx::{FromRow, Row};

use crate::rows::{count, optional_time, time};
use crate::{Origin, Project, ReadModel, Rows, Table};

/// Its fields mean what those of [`KeyBatch`] do.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct BatchRow {
    pub id: BatchId,
    pub brand: BrandId,
    pub product_id: ProductId,
    pub name: String,
    pub count: u32,
    pub terms: CodeTerms,
    pub issued: u32,
    pub redeemed: u32,
    pub created_at: Timestamp,
    pub withdrawn_at: Option<Timestamp>,
}

impl BatchRow {
    pub fn of(brand: BrandId, id: BatchId, batch: &KeyBatch) -> Self {
        let KeyBatch { product_id, name, count, terms, issued, redeemed, created_at, withdrawn_at } =
            batch.clone();
        Self { id, brand, product_id, name, count, terms, issued, redeemed, created_at, withdrawn_at }
    }
}

impl Project for KeyBatch {
    fn project(
        &self,
        Origin { brand, stream, .. }: Origin<'_, Self>,
        _: &Timestamped<BatchEvent>,
        rows: &mut Rows,
    ) {
        rows.batches.insert(BatchId(stream), BatchRow::of(brand, BatchId(stream), self));
    }
}

impl ReadModel for BatchRow {
    const TABLE: &'static Table = &Table {
        name: "batches",
        primary_key: "id",
        stream: "id",
        changing: &["issued", "redeemed", "withdrawn_at"],
    };
}

impl FromRow<'_, PgRow> for BatchRow {
    fn from_row(row: &PgRow) -> sqlx::Result<Self> {
        Ok(Self {
            id: BatchId(row.try_get("id")?),
            brand: BrandId(row.try_get("brand")?),
            product_id: ProductId(row.try_get("product_id")?),
            name: row.try_get("name")?,
            count: count(row.try_get("count")?)?,
            terms: row.try_get::<Json<_>, _>("terms")?.0,
            issued: count(row.try_get("issued")?)?,
            redeemed: count(row.try_get("redeemed")?)?,
            created_at: time(row, "created_at")?,
            withdrawn_at: optional_time(row, "withdrawn_at")?,
        })
    }
}
