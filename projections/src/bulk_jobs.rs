//! The rows for bulk jobs.

use ledger_domain::bulk::{BulkAction, BulkEvent, BulkFilter, BulkJob};
use ledger_domain::{BrandId, BulkJobId, Timestamp, Timestamped};
use serde::Serialize;
use sqlx::postgres::PgRow;
use sqlx::types::Json;
use sqlx::{FromRow, Row};

use crate::rows::{count, optional_time, time};
use crate::{Origin, Project, ReadModel, Rows, Table};

/// Its fields mean what those of [`BulkJob`] do.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct BulkJobRow {
    pub id: BulkJobId,
    pub brand: BrandId,
    pub filter: BulkFilter,
    pub action: BulkAction,
    pub count: u32,
    pub changed: u32,
    pub skipped: u32,
    pub started_at: Timestamp,
    pub ended_at: Option<Timestamp>,
}

impl BulkJobRow {
    /// `running`, `done` or `stopped`.
    pub fn state(&self) -> &'static str {
        match self.ended_at {
            None => "running",
            Some(_) if self.changed + self.skipped < self.count => "stopped",
            Some(_) => "done",
        }
    }
}

impl Project for BulkJob {
    fn project(
        &self,
        Origin { brand, stream, .. }: Origin<'_, Self>,
        _: &Timestamped<BulkEvent>,
        rows: &mut Rows,
    ) {
        let Self { filter, action, count, changed, skipped, started_at, ended_at, .. } = self.clone();
        let (id, started_at) = (BulkJobId(stream), started_at.unwrap_or_default());
        rows.bulk_jobs.insert(
            id,
            BulkJobRow { id, brand, filter, action, count, changed, skipped, started_at, ended_at },
        );
    }
}

impl ReadModel for BulkJobRow {
    const TABLE: &'static Table = &Table {
        name: "bulk_jobs",
        primary_key: "id",
        stream: "id",
        changing: &["changed", "skipped", "ended_at"],
    };
}

impl FromRow<'_, PgRow> for BulkJobRow {
    fn from_row(row: &PgRow) -> sqlx::Result<Self> {
        Ok(Self {
            id: BulkJobId(row.try_get("id")?),
            brand: BrandId(row.try_get("brand")?),
            filter: row.try_get::<Json<_>, _>("filter")?.0,
            action: row.try_get::<Json<_>, _>("action")?.0,
            count: count(row.try_get("count")?)?,
            changed: count(row.try_get("changed")?)?,
            skipped: count(row.try_get("skipped")?)?,
            started_at: time(row, "started_at")?,
            ended_at: optional_time(row, "ended_at")?,
        })
    }
}
