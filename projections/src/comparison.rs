//! Compares stored rows with those that a replay of the log gives, for the audit.

use std::collections::HashMap;
use std::fmt;

use futures::TryStreamExt;
use ledger_domain::LicenseId;
use serde_json::Value;
use sqlx::{PgConnection, Row};
use uuid::Uuid;

use crate::{ReadModel, Table};

pub struct Difference {
    table: &'static Table,
    id: Uuid,
    pub license_id: Option<LicenseId>,
    problem: String,
}

impl fmt::Display for Difference {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "the row {} of read.{} {}", self.id, self.table.name, self.problem)
    }
}

/// `expected` must be all the rows of these streams.
pub(crate) async fn compare<R: ReadModel>(
    connection: &mut PgConnection,
    streams: &[Uuid],
    mut expected: HashMap<Uuid, &R>,
    report: &mut impl FnMut(Difference),
) -> sqlx::Result<()> {
    let Table { name, stream, .. } = R::TABLE;
    let mut differs = |id, row: Option<&R>, problem: &str| {
        report(Difference {
            table: R::TABLE,
            id,
            license_id: row.and_then(R::license_id),
            problem: problem.to_owned(),
        });
    };
    let sql = format!(
        "SELECT stored.* FROM unnest($1::uuid[]) AS wanted (id), \
         LATERAL (SELECT * FROM read.{name} WHERE {stream} = wanted.id OFFSET 0) stored"
    );
    let mut rows = sqlx::query(&sql).bind(streams).fetch(connection);
    while let Some(row) = rows.try_next().await? {
        let id = row.try_get("id")?;
        match (R::from_row(&row), expected.remove(&id)) {
            (Ok(stored), Some(replayed)) if stored == *replayed => {}
            (Ok(stored), Some(replayed)) => {
                let columns = differing_columns(&stored, replayed).join(", ");
                differs(id, Some(replayed), &format!("differs from the replay in {columns}"));
            }
            (Ok(stored), None) => differs(id, Some(&stored), "comes from no event"),
            (Err(_), replayed) => differs(id, replayed, "holds a value that cannot be read"),
        }
    }
    expected.into_iter().for_each(|(id, replayed)| differs(id, Some(replayed), "is missing"));
    Ok(())
}

fn differing_columns<R: ReadModel>(one: &R, other: &R) -> Vec<String> {
    match (serde_json::to_value(one), serde_json::to_value(other)) {
        (Ok(Value::Object(one)), Ok(other)) => one
            .into_iter()
            .filter(|(column, value)| other[column] != *value)
            .map(|(column, _)| column)
            .collect(),
        _ => Vec::new(),
    }
}
