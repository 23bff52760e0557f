//! Compares the read models and the vault with what the replay says that they must hold.

use std::collections::HashMap;

use futures::TryStreamExt;
use ledger_domain::{BrandId, Digest, VaultId};
use ledger_projections::{Difference, Rows, Tallies};
use ledger_store::{Entry, Record};
use sqlx::{PgConnection, Row};
use uuid::Uuid;

use super::report::{ProblemKind, VerificationReport};
use crate::replay::{ReplayedEvent, stream_types};

/// The read-model rows and vault records that some whole streams must have.
#[derive(Default)]
pub(super) struct Expected {
    streams: Vec<Uuid>,
    pub rows: Rows,
    records: HashMap<VaultId, ExpectedRecord>,
}

struct ExpectedRecord {
    subject: Uuid,
    /// `None` once an event has erased the record.
    digest: Option<Digest>,
    /// The position of the event that referred to the record, or erased it.
    position: u64,
}

impl Expected {
    pub fn of(stream: Uuid) -> Self {
        Self { streams: vec![stream], ..Self::default() }
    }

    /// Notes the vault records that an event erases and refers to. Call it before any merge, while this holds one
    /// stream.
    pub fn add(&mut self, entry: &Entry, replayed: &ReplayedEvent) {
        let (subject, position) = (self.streams[0], entry.position);
        let erased = replayed.erased.clone().unwrap_or_else(|| self.records.keys().copied().collect());
        self.records
            .extend(erased.into_iter().map(|id| (id, ExpectedRecord { subject, digest: None, position })));
        let vault_refs = replayed.vault_refs.iter();
        self.records.extend(vault_refs.map(|vault_ref| {
            (vault_ref.id, ExpectedRecord { subject, digest: Some(vault_ref.digest), position })
        }));
    }

    pub fn merge(&mut self, other: Self) {
        self.streams.extend(other.streams);
        self.rows.extend(other.rows);
        self.records.extend(other.records);
    }

    pub async fn compare(
        mut self,
        db: &mut PgConnection,
        brand: BrandId,
        has_read_models: bool,
        report: &mut VerificationReport,
    ) -> sqlx::Result<()> {
        if self.streams.is_empty() {
            return Ok(());
        }
        let mut on_difference = |difference: Difference| {
            report.add_problem(
                ProblemKind::ReadModel.of(brand, difference.to_string()).on_license(difference.license_id),
            );
        };
        if has_read_models {
            self.rows.compare(db, &self.streams, &mut on_difference).await?;
        }

        let sql = "SELECT record.* FROM unnest($1::uuid[]) AS wanted (id), \
            LATERAL (SELECT * FROM license_vault.records WHERE subject = wanted.id OFFSET 0) record";
        let mut rows = sqlx::query(sql).bind(&self.streams).fetch(db);
        while let Some(row) = rows.try_next().await? {
            let id = VaultId(row.try_get("id")?);
            let problem = |what| ProblemKind::Vault.of(brand, format!("the vault record {id} {what}"));
            let Some(expected) = self.records.remove(&id) else {
                report.add_problem(problem("is vouched for by no event"));
                continue;
            };
            let record = Record::if_intact(&row).filter(|record| record.subject == expected.subject);
            let digest = record
                .filter(|_| row.try_get("brand").ok() == Some(brand.0))
                .map(|record| record.vault_ref().digest);
            match expected.digest {
                None => report.add_problem(problem("was erased, but is there").at(expected.position)),
                Some(_) if digest != expected.digest => {
                    report.add_problem(problem("was altered").at(expected.position))
                }
                Some(_) => {}
            }
        }
        for (id, expected) in self.records.into_iter().filter(|(_, expected)| expected.digest.is_some()) {
            let message = format!("the vault record {id} is missing, and no event erased it");
            report.add_problem(ProblemKind::Vault.of(brand, message).at(expected.position));
        }
        Ok(())
    }
}

/// Whether `read` has every table and column that a comparison needs. If not, the log must still be verified, since
/// the cure is a rebuild, which trusts the log.
pub(super) async fn has_read_models(
    db: &mut PgConnection,
    report: &mut VerificationReport,
) -> sqlx::Result<bool> {
    let rows = Rows::TABLES.iter().flat_map(|table| [(table.name, "id"), (table.name, table.stream)]);
    let snapshots = ["stream", "brand", "format", "sequence", "last_at", "state", "seats"]
        .map(|column| ("snapshots", column));
    let tallies = Tallies::columns().map(|column| ("tallies", column));
    let (tables, columns): (Vec<_>, Vec<_>) =
        rows.chain(snapshots).chain(tallies).chain([("activations", "id")]).unzip();
    let sql = "SELECT DISTINCT name FROM unnest($1::text[], $2::text[]) AS wanted (name, field) WHERE NOT EXISTS ( \
        SELECT FROM pg_attribute WHERE attrelid = to_regclass('read.' || name) AND attname = field) ORDER BY name";
    let broken: Vec<String> = sqlx::query_scalar(sql).bind(tables).bind(columns).fetch_all(db).await?;
    for table in &broken {
        report.add_problem(
            ProblemKind::ReadModel.of(None, format!("read.{table} is missing, or lacks a column")),
        );
        report.add_note("Not checked, since a part of them is missing: the rows of the read models.");
    }
    Ok(broken.is_empty())
}

/// Reports the rows that belong to no stream, and so to no brand.
pub(super) async fn find_orphans(
    db: &mut PgConnection,
    has_read_models: bool,
    report: &mut VerificationReport,
) -> sqlx::Result<()> {
    let tables = Rows::TABLES
        .iter()
        .map(|table| (ProblemKind::ReadModel, format!("read.{}", table.name), table.stream));
    let others = [
        (ProblemKind::ReadModel, "read.snapshots", "stream"),
        (ProblemKind::ReadModel, "read.tallies", "brand"),
        (ProblemKind::Vault, "license_vault.records", "subject"),
    ];
    for (kind, table, column) in tables
        .chain(others.map(|(kind, table, column)| (kind, table.to_owned(), column)))
        .filter(|(kind, ..)| has_read_models || *kind != ProblemKind::ReadModel)
    {
        let sql = format!(
            "SELECT stream FROM (SELECT DISTINCT {column} AS stream FROM {table}) owners WHERE NOT EXISTS ( \
                 SELECT FROM events WHERE aggregate_type = ANY($1) AND aggregate_id = stream::text AND sequence = 1)"
        );
        let mut orphans = sqlx::query_scalar::<_, Uuid>(&sql).bind(stream_types()).fetch(&mut *db);
        while let Some(stream) = orphans.try_next().await? {
            report.add_problem(
                kind.of(None, format!("{table} has rows of {stream}, a stream that is not in the log")),
            );
        }
    }
    Ok(())
}
