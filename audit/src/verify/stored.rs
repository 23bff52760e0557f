//! The read models and the vault, against what the replay of some whole streams says they must hold.

use std::collections::HashMap;

use futures::TryStreamExt;
use ledger_domain::{BrandId, Digest, VaultId};
use ledger_projections::{Difference, Rows};
use ledger_store::{Entry, Record, Replayed, Stream, snapshots};
use sqlx::{PgConnection, Row};
use uuid::Uuid;

use super::verdict::{Kind, Verdict};
use crate::streams::stream_types;

#[derive(Default)]
pub(super) struct Expected {
    streams: Vec<Uuid>,
    pub rows: Rows,
    records: HashMap<VaultId, Vouched>,
}

struct Vouched {
    subject: Uuid,
    /// `None` once it is erased.
    digest: Option<Digest>,
    /// Of the event that sealed or erased it.
    position: u64,
}

impl Expected {
    pub fn of(stream: Uuid) -> Self {
        Self { streams: vec![stream], ..Self::default() }
    }

    /// For the one stream that this was made for.
    pub fn add(&mut self, entry: &Entry, replayed: &Replayed) {
        let (subject, position) = (self.streams[0], entry.position);
        let erased = replayed.erased.clone().unwrap_or_else(|| self.records.keys().copied().collect());
        self.records.extend(erased.into_iter().map(|id| (id, Vouched { subject, digest: None, position })));
        let sealed = replayed.vault_refs.iter();
        self.records.extend(
            sealed.map(|sealed| (sealed.id, Vouched { subject, digest: Some(sealed.digest), position })),
        );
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
        verdict: &mut Verdict,
    ) -> sqlx::Result<()> {
        if self.streams.is_empty() {
            return Ok(());
        }
        let mut report = |difference: Difference| {
            verdict.report(Kind::ReadModel.of(brand, difference.to_string()).on(difference.license_id));
        };
        if has_read_models {
            self.rows.compare(db, &self.streams, &mut report).await?;
        }

        let sql = "SELECT record.* FROM unnest($1::uuid[]) AS wanted (id), \
            LATERAL (SELECT * FROM vault.records WHERE subject = wanted.id OFFSET 0) record";
        let mut rows = sqlx::query(sql).bind(&self.streams).fetch(db);
        while let Some(row) = rows.try_next().await? {
            let id = VaultId(row.try_get("id")?);
            let problem = |what| Kind::Vault.of(brand, format!("the vault record {id} {what}"));
            let Some(vouched) = self.records.remove(&id) else {
                verdict.report(problem("is vouched for by no event"));
                continue;
            };
            let record = Record::if_intact(&row).filter(|record| record.subject == vouched.subject);
            let digest = record
                .filter(|_| row.try_get("brand").ok() == Some(brand.0))
                .map(|record| record.vault_ref().digest);
            match vouched.digest {
                None => verdict.report(problem("was erased, but is there").at(vouched.position)),
                expected if digest != expected => verdict.report(problem("was altered").at(vouched.position)),
                Some(_) => {}
            }
        }
        for (id, vouched) in self.records.into_iter().filter(|(_, vouched)| vouched.digest.is_some()) {
            let message = format!("the vault record {id} is missing, and no event erased it");
            verdict.report(Kind::Vault.of(brand, message).at(vouched.position));
        }
        Ok(())
    }
}

/// Whether `read` has all that a comparison asks for. If not, the log must still get its verdict, since the cure
/// is a rebuild, which trusts the log.
pub(super) async fn has_read_models(db: &mut PgConnection, verdict: &mut Verdict) -> sqlx::Result<bool> {
    let rows = Rows::TABLES.iter().flat_map(|table| [(table.name, "id"), (table.name, table.stream)]);
    let snapshots = ["stream", "format", "sequence", "last_at", "state"].map(|column| ("snapshots", column));
    let (tables, columns): (Vec<_>, Vec<_>) = rows.chain(snapshots).unzip();
    let sql = "SELECT DISTINCT name FROM unnest($1::text[], $2::text[]) AS wanted (name, field) WHERE NOT EXISTS ( \
        SELECT FROM pg_attribute WHERE attrelid = to_regclass('read.' || name) AND attname = field) ORDER BY name";
    let broken: Vec<String> = sqlx::query_scalar(sql).bind(tables).bind(columns).fetch_all(db).await?;
    for table in &broken {
        verdict.report(Kind::ReadModel.of(None, format!("read.{table} is missing, or lacks a column")));
        verdict.note("Not checked, since a part of them is missing: the rows of the read models.");
    }
    Ok(broken.is_empty())
}

/// Rows that belong to no stream, and so to no brand.
pub(super) async fn find_strays(
    db: &mut PgConnection,
    has_read_models: bool,
    verdict: &mut Verdict,
) -> sqlx::Result<()> {
    let tables =
        Rows::TABLES.iter().map(|table| (Kind::ReadModel, format!("read.{}", table.name), table.stream));
    let others = [(Kind::ReadModel, "read.snapshots", "stream"), (Kind::Vault, "vault.records", "subject")];
    for (kind, table, column) in tables
        .chain(others.map(|(kind, table, column)| (kind, table.to_owned(), column)))
        .filter(|(kind, ..)| has_read_models || *kind != Kind::ReadModel)
    {
        let sql = format!(
            "SELECT stream FROM (SELECT DISTINCT {column} AS stream FROM {table}) owners WHERE NOT EXISTS ( \
                 SELECT FROM events WHERE aggregate_type = ANY($1) AND aggregate_id = stream::text AND sequence = 1)"
        );
        let mut strays = sqlx::query_scalar::<_, Uuid>(&sql).bind(stream_types()).fetch(&mut *db);
        while let Some(stream) = strays.try_next().await? {
            verdict.report(
                kind.of(None, format!("{table} has rows of {stream}, a stream that is not in the log")),
            );
        }
    }
    Ok(())
}

/// The snapshots that commands would start from, each with its sequence. An edited one could oversell seats.
#[derive(Default)]
pub(super) struct Snapshots(HashMap<Uuid, i64>);

impl Snapshots {
    pub async fn list(db: &mut PgConnection) -> sqlx::Result<Self> {
        let query = sqlx::query_as("SELECT stream, sequence FROM read.snapshots WHERE format = $1");
        Ok(Self(query.bind(snapshots::FORMAT).fetch_all(db).await?.into_iter().collect()))
    }

    pub fn is_of(&self, stream: &Stream) -> bool {
        self.0.get(&stream.id) == Some(&stream.version)
    }

    pub fn is_ahead_of(&self, stream: &Stream) -> bool {
        self.0.get(&stream.id).is_some_and(|sequence| !(1..=stream.version).contains(sequence))
    }

    pub async fn matches(db: &mut PgConnection, stream: &Stream) -> sqlx::Result<bool> {
        let state = stream.state.to_snapshot().map_err(|error| sqlx::Error::Encode(error.into()))?;
        let query =
            sqlx::query_scalar("SELECT state = $2 AND last_at = $3 FROM read.snapshots WHERE stream = $1");
        query.bind(stream.id).bind(state).bind(stream.last_at.map(chrono::DateTime::from)).fetch_one(db).await
    }
}
