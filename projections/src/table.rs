//! Describes a read model's table, and builds the SQL that writes its rows.

use ledger_domain::LicenseId;
use serde::Serialize;
use sqlx::FromRow;
use sqlx::postgres::PgRow;

/// A table of the schema `read`.
#[derive(Debug, PartialEq, Eq)]
pub struct Table {
    pub name: &'static str,
    pub primary_key: &'static str,
    /// The column with the id of the stream that a row comes from.
    pub stream: &'static str,
    /// The columns that a later event can change.
    pub changing: &'static [&'static str],
}

/// A row whose fields are named after its table's columns, of which `id` is unique.
pub trait ReadModel: Serialize + PartialEq + Send + Sync + for<'row> FromRow<'row, PgRow> {
    const TABLE: &'static Table;

    /// The license that the row is about, for the audit to name.
    fn license_id(&self) -> Option<LicenseId> {
        None
    }
}

/// One statement's worth of changes to a table.
pub struct Write {
    /// The statement's only parameter.
    pub json: String,
    /// Gives the statement for a schema, and an SQL expression that stands for `json`.
    pub sql: fn(&str, &str) -> String,
}

/// Inserts or updates the rows of a JSON array.
pub(crate) fn upsert_sql<R: ReadModel>(schema: &str, json: &str) -> String {
    let Table { name, primary_key, changing, .. } = R::TABLE;
    let assignments: Vec<_> = changing.iter().map(|column| format!("{column} = excluded.{column}")).collect();
    let on_conflict = if changing.is_empty() {
        "NOTHING".to_owned()
    } else {
        format!("UPDATE SET {}", assignments.join(", "))
    };
    format!(
        "INSERT INTO {schema}.{name} SELECT * FROM json_populate_recordset(NULL::{schema}.{name}, {json}::json) \
         ON CONFLICT ({primary_key}) DO {on_conflict}"
    )
}
