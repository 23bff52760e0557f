//! The table of signed checkpoints.

use std::ops::Range;
use std::time::Duration;

use chrono::{DateTime, Utc};
use ledger_domain::{BrandId, Timestamp};
use ledger_store::database::LIMIT_LOCK_WAITS;
use ledger_store::log::bigint;
use ledger_store::{Error, Result};
use sqlx::PgConnection;

use super::merkle::Head;
use super::note;
use super::note::VerifierKey;
use super::tiles::Tiles;

#[derive(Clone, Debug)]
pub struct Checkpoint {
    pub head: Head,
    pub note: String,
    pub verifier_key: VerifierKey,
    /// When it was signed, which the signature does not cover. The stored time is the database's.
    pub signed_at: Timestamp,
}

/// A row of `proofs.checkpoints`, whose signature has not been checked.
pub(crate) struct StoredCheckpoint {
    pub note: String,
    pub key: VerifierKey,
    signed_at: Timestamp,
}

impl StoredCheckpoint {
    /// Checks the note against the key that is stored with it. That shows that it is intact, but not who signed it.
    pub(super) fn open(self, brand: BrandId) -> Result<Checkpoint> {
        let Self { note, key, signed_at } = self;
        let damaged = |why| Error::Internal(format!("the newest checkpoint of brand {brand} {why}"));
        Ok(Checkpoint { head: key.open(&note).map_err(damaged)?, note, verifier_key: key, signed_at })
    }
}

pub(crate) async fn newest(
    connection: &mut PgConnection,
    brand: BrandId,
) -> sqlx::Result<Option<StoredCheckpoint>> {
    let sql = "SELECT note, public_key, signed_at FROM proofs.checkpoints WHERE brand = $1 ORDER BY size DESC LIMIT 1";
    let row = sqlx::query_as(sql).bind(brand.0).fetch_optional(connection).await?;
    Ok(row.map(|(note, public_key, signed_at): (_, _, DateTime<Utc>)| StoredCheckpoint {
        note,
        key: VerifierKey { name: note::origin(brand), public_key },
        signed_at: signed_at.into(),
    }))
}

/// The heads of the checkpoints whose last entry is among these positions. Their signatures are not checked.
pub(crate) async fn heads_between(
    connection: &mut PgConnection,
    brand: BrandId,
    positions: Range<u64>,
) -> sqlx::Result<Vec<Head>> {
    let sql =
        "SELECT note FROM proofs.checkpoints WHERE brand = $1 AND size > $2 AND size <= $3 ORDER BY size";
    let query =
        sqlx::query_scalar(sql).bind(brand.0).bind(bigint(positions.start)).bind(bigint(positions.end));
    let notes: Vec<String> = query.fetch_all(connection).await?;
    Ok(notes.iter().filter_map(|note| Some(note::read_body(note)?.1)).collect())
}

/// The public keys of each log's newest checkpoint.
pub(super) async fn keys_in_use(connection: &mut PgConnection) -> sqlx::Result<Vec<Vec<u8>>> {
    let sql = "SELECT DISTINCT public_key FROM logs log, LATERAL ( \
        SELECT public_key FROM proofs.checkpoints WHERE brand = log.brand ORDER BY size DESC LIMIT 1) newest";
    sqlx::query_scalar(sql).fetch_all(connection).await
}

/// A log's size, and how much of it the newest checkpoint covers.
pub(super) struct Backlog {
    pub brand: BrandId,
    pub size: u64,
    pub checkpoint_size: u64,
    /// No node has signed within the interval.
    pub is_due: bool,
}

pub(super) async fn backlogs(
    connection: &mut PgConnection,
    interval: Duration,
) -> sqlx::Result<Vec<Backlog>> {
    let sql = "SELECT brand, log.size, coalesce(newest.size, 0), \
            (newest.signed_at BETWEEN now() - $1 AND now()) IS NOT TRUE \
        FROM logs log LEFT JOIN LATERAL ( \
            SELECT size, signed_at FROM proofs.checkpoints WHERE brand = log.brand ORDER BY size DESC LIMIT 1 \
        ) newest ON true";
    let rows = sqlx::query_as(sql).bind(interval).fetch_all(connection).await?;
    let backlog = |(brand, size, checkpoint_size, is_due): (_, i64, i64, _)| Backlog {
        brand: BrandId(brand),
        size: size.cast_unsigned(),
        checkpoint_size: checkpoint_size.cast_unsigned(),
        is_due,
    };
    Ok(rows.into_iter().map(backlog).collect())
}

/// Stores a checkpoint with its tiles; `false`, with nothing written, if another node extended the previous one
/// first.
pub(super) async fn store(
    connection: &mut PgConnection,
    (brand, previous_size): (BrandId, u64),
    checkpoint: &Checkpoint,
    tiles: &Tiles,
) -> sqlx::Result<bool> {
    let sql = format!(
        "WITH won AS ( \
            INSERT INTO proofs.checkpoints (brand, previous_size, size, note, public_key) \
            SELECT $1, $2, $3, $4, $5 WHERE {LIMIT_LOCK_WAITS} ON CONFLICT DO NOTHING RETURNING brand \
        ), tiles AS ( \
            INSERT INTO proofs.tiles AS old SELECT brand, tile.* FROM won, unnest($6::integer[], $7::bigint[], $8::bytea[]) tile \
            ON CONFLICT (brand, tier, index) DO UPDATE SET hashes = excluded.hashes WHERE old.hashes <> excluded.hashes \
        ) SELECT EXISTS (SELECT FROM won)"
    );
    let (tiers, indexes, hashes) = tiles.columns();
    let query =
        sqlx::query_scalar(&sql).bind(brand.0).bind(bigint(previous_size)).bind(bigint(checkpoint.head.size));
    let query = query.bind(&checkpoint.note).bind(&checkpoint.verifier_key.public_key);
    query.bind(tiers).bind(indexes).bind(hashes).fetch_one(connection).await
}
