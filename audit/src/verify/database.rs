//! Verification of the database. Three connections share one snapshot, so writes that go on cause no false alarm:
//! one hashes each log in the order of its positions, one replays it stream by stream, and one compares what the
//! replay gives with the read models and the vault.

use std::collections::BTreeMap;
use std::time::Duration;

use futures::future::BoxFuture;
use ledger_domain::brand::{Brand, BrandEvent};
use ledger_domain::{BrandId, Timestamped};
use ledger_store::{Progress, Result, StreamWalk, log};
use sqlx::{Executor, PgConnection};
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use super::replay::StreamCheck;
use super::stored::{Expected, Snapshots};
use super::tree::TreeCheck;
use super::verdict::{Kind, Verdict};
use super::{Claim, KEPT, Trusted, Verifier, stored};
use crate::proofs::{Subtree, Tiles};
use crate::{Head, VerifierKey, leaf_hash, proofs};
use ledger_store::database;

const BEGIN: &str = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SET LOCAL jit = off";
const STEP_DEADLINE: Duration = Duration::from_secs(600);
/// A forged position must not send the replay searching through empty ages.
const MISSING_POSITIONS_MAX: u64 = 1_000_000;

/// Every brand that has events, a counter or a tree, with its size, its count of events and its last position.
const LOGS: &str = "SELECT brand, coalesce(size, 0), coalesce(count, 0), coalesce(last, -1) \
    FROM (SELECT * FROM logs WHERE brand = coalesce($1, brand)) logs FULL JOIN ( \
        SELECT brand, count(*), max(position) AS last FROM events WHERE brand = coalesce($1, brand) GROUP BY brand \
    ) stored USING (brand) FULL JOIN ( \
        SELECT DISTINCT brand FROM proofs.tiles WHERE brand = coalesce($1, brand) \
    ) sealed USING (brand)";

#[derive(Clone, Default)]
struct Log {
    size: u64,
    events: u64,
    end: u64,
    sealed: u64,
    claims: Vec<Claim>,
    /// The note that the auditor kept, and the key that must have signed it.
    kept: Option<(VerifierKey, String)>,
}

type Logs = BTreeMap<BrandId, Log>;

impl Verifier {
    /// The brand whose log begins with this slug. It asks no read model, since those are under examination.
    pub async fn brand_created_as(&self, wanted: &str) -> Result<Option<BrandId>> {
        for (brand, _) in self.log.sizes().await? {
            let first = self.database.run("entries", async |db| log::page(db, brand, 0, 1).await).await?;
            // One that cannot be read is for the verification to report.
            if let Some(Ok(Some(Timestamped { value: BrandEvent::BrandCreated { slug, .. }, .. }))) =
                first.first().map(|entry| entry.event::<Brand>())
                && slug == wanted
            {
                return Ok(Some(brand));
            }
        }
        Ok(None)
    }

    /// Of one brand, or of all. An error means that the check broke off, and says nothing about the log.
    pub fn verify(
        &self,
        only: Option<BrandId>,
        trusted: Trusted,
        progress: Progress,
    ) -> BoxFuture<'_, Result<Verdict>> {
        Box::pin(async move {
            // Read before the snapshot is taken, which then has all that these have seen.
            let last_seen = &self.keys.last_seen;
            let (mut logs, mut excused) = (Logs::new(), Vec::new());
            for brand in
                last_seen.brands()?.into_iter().filter(|brand| only.is_none_or(|only| only == *brand))
            {
                let by = "the last checkpoint that this data folder saw";
                logs.entry(brand)
                    .or_default()
                    .claims
                    .extend(last_seen.get(brand)?.map(|head| Claim { head, by }));
                excused.extend(last_seen.is_excused(brand)?.then_some(brand));
            }

            let connect = || self.database.dedicated();
            let (mut comparing, mut replaying, mut hashing) =
                tokio::try_join!(connect(), connect(), connect())?;
            patiently(share_snapshot(&mut comparing, [&mut replaying, &mut hashing])).await?;
            let found = sqlx::query_as(LOGS).bind(only.map(|brand| brand.0)).fetch_all(&mut hashing);
            for (brand, size, events, last) in patiently::<Vec<(_, i64, i64, i64)>>(found).await? {
                let log = logs.entry(BrandId(brand)).or_default();
                (log.size, log.events) = (size.cast_unsigned(), events.cast_unsigned());
                log.end = last.saturating_add(1).cast_unsigned().min(log.events + MISSING_POSITIONS_MAX);
            }
            let mut verdict = Verdict::default();
            for brand in excused {
                if logs.get(&brand).is_some_and(|log| log.size == 0 && log.events == 0) {
                    logs.remove(&brand);
                    verdict.note(format!(
                        "Brand {brand} has no log in this database, and the operator gave it up."
                    ));
                }
            }
            self.open_checkpoints(&mut hashing, &mut logs, &trusted, &mut verdict).await?;
            let has_read_models = patiently(stored::has_read_models(&mut comparing, &mut verdict)).await?;

            progress.start("Verifying", 2 * logs.values().map(|log| log.events).sum::<u64>());
            // Dropping a set ends its task, should this future be dropped.
            let (mut hashed, mut compared) = (JoinSet::new(), JoinSet::new());
            let (finished, waiting) = mpsc::channel(1);
            hashed.spawn(hash_logs(hashing, logs.clone(), progress.clone()));
            compared.spawn(compare_stored(comparing, has_read_models, waiting));
            let mut replayed = replay_logs(replaying, logs, has_read_models, finished, progress).await?;
            while let Some(compared) = compared.join_next().await {
                replayed.merge(compared??);
            }
            while let Some(hashed) = hashed.join_next().await {
                verdict.merge(hashed??);
            }
            verdict.merge(replayed);
            Ok(verdict)
        })
    }

    async fn open_checkpoints(
        &self,
        db: &mut PgConnection,
        logs: &mut Logs,
        trusted: &Trusted,
        verdict: &mut Verdict,
    ) -> Result<()> {
        let (mut kept, mut given_key) = (trusted.checkpoint.as_deref(), trusted.key.clone());
        for (&brand, log) in logs.iter_mut() {
            let newest = patiently(proofs::newest(db, brand)).await?;
            let mut key =
                given_key.take_if(|key| key.brand() == Some(brand)).or(self.keys.verifier_key(brand)?);
            if let Some(newest) = newest {
                let key = key.get_or_insert_with(|| {
                    verdict.note(
                        "This data folder has no checkpoint key, so the database's own key was trusted.",
                    );
                    newest.key
                });
                let claim = verdict.open(key, &newest.note, "the newest checkpoint");
                log.sealed = claim.map_or(0, |claim| claim.head.size);
                log.claims.extend(claim);
            }
            if let Some(key) = key
                && let Some(note) = kept.take_if(|note| proofs::brand_of(note) == Some(brand))
            {
                log.kept = Some((key, note.to_owned()));
            }
            verdict.unsealed += log.events.saturating_sub(log.sealed);
        }
        let unused =
            [(kept.map(proofs::brand_of), KEPT), (given_key.map(|key| key.brand()), "the key that you gave")];
        for (brand, what) in unused.into_iter().filter_map(|(brand, what)| Some((brand?, what))) {
            verdict
                .report(Kind::Checkpoint.of(brand, format!("{what} is of no signed log that was verified")));
        }
        Ok(())
    }
}

/// The lock comes before the snapshot, and keeps a rebuild from swapping in tables that are younger than it.
async fn share_snapshot(first: &mut PgConnection, others: [&mut PgConnection; 2]) -> sqlx::Result<()> {
    first.execute(format!("{BEGIN}; LOCK TABLE live.read_models_in_use IN SHARE MODE").as_str()).await?;
    let snapshot: String = sqlx::query_scalar("SELECT pg_export_snapshot()").fetch_one(first).await?;
    for other in others {
        other.execute(format!("{BEGIN}; SET TRANSACTION SNAPSHOT '{snapshot}'").as_str()).await?;
    }
    Ok(())
}

async fn patiently<T>(step: impl Future<Output = sqlx::Result<T>>) -> Result<T> {
    Ok(tokio::time::timeout(STEP_DEADLINE, step).await.map_err(|_| database::too_slow())??)
}

async fn hash_logs(mut db: PgConnection, logs: Logs, progress: Progress) -> Result<Verdict> {
    let mut verdict = Verdict::default();
    for (brand, log) in logs {
        let mut check = TreeCheck::new(brand);
        check.expect(log.claims);
        if let Some((key, note)) = &log.kept {
            check.expect_kept(key, note);
        }
        while let hashed @ 1.. = patiently(hash_page(&mut db, brand, log.sealed, &mut check)).await? {
            progress.advance(hashed);
        }
        verdict.merge(check.finish(log.size));
    }
    Ok(verdict)
}

/// The stored leaves and the older checkpoints prove nothing, but they say where a difference is.
async fn hash_page(
    db: &mut PgConnection,
    brand: BrandId,
    sealed: u64,
    check: &mut TreeCheck,
) -> sqlx::Result<usize> {
    let from = check.next_position();
    let entries = log::page(db, brand, from, log::PAGE_ENTRIES_MAX).await?;
    let Some(last) = entries.last().filter(|last| last.position >= from) else { return Ok(0) };
    let older = proofs::heads_between(db, brand, from..last.position.saturating_add(1)).await?;
    check.expect(older.into_iter().map(|head: Head| Claim { head, by: "a stored checkpoint" }));

    let leaf_at = |index| Subtree { level: 0, index };
    let leaves =
        Tiles::load(db, brand, &Vec::from_iter(entries.iter().map(|entry| leaf_at(entry.position)))).await?;
    let mut higher = Vec::new();
    for entry in &entries {
        let (leaf, is_sealed) = (leaf_hash(entry.line().as_bytes()), entry.position < sealed);
        check.push(entry, leaf, |subtree, hash| {
            higher.extend((is_sealed && subtree.level > 0 && subtree.is_stored()).then_some((subtree, hash)));
        });
        if is_sealed && leaves.subtree(leaf_at(entry.position)) != Some(leaf) {
            check.diverge(Kind::Altered, entry.position, "this entry differs from the hash that was sealed");
        }
    }
    if !check.has_diverged() {
        let tiles =
            Tiles::load(db, brand, &Vec::from_iter(higher.iter().map(|(subtree, _)| *subtree))).await?;
        for (subtree, _) in
            higher.into_iter().filter(|(subtree, hash)| tiles.subtree(*subtree) != Some(*hash))
        {
            let message = "the stored tree above this entry is wrong, and so are proofs made from it";
            check.verdict.report(Kind::Checkpoint.of(brand, message).at(subtree.index << subtree.level));
        }
    }
    Ok(entries.len())
}

/// Ends only after the replay, so its connection holds the lock on the read models for both.
async fn compare_stored(
    mut db: PgConnection,
    has_read_models: bool,
    mut waiting: mpsc::Receiver<(BrandId, Expected)>,
) -> Result<Verdict> {
    let mut verdict = Verdict::default();
    while let Some((brand, expected)) = waiting.recv().await {
        patiently(expected.compare(&mut db, brand, has_read_models, &mut verdict)).await?;
    }
    Ok(verdict)
}

async fn replay_logs(
    mut db: PgConnection,
    logs: Logs,
    has_read_models: bool,
    finished: mpsc::Sender<(BrandId, Expected)>,
    progress: Progress,
) -> Result<Verdict> {
    let snapshots =
        if has_read_models { patiently(Snapshots::list(&mut db)).await? } else { Snapshots::default() };
    let verdict = Verdict::default();
    let mut replay = Replay { db, snapshots, open: None, finished: Expected::default(), verdict };
    for (brand, log) in logs {
        let (mut walk, mut replayed) = (StreamWalk::new(brand, log.end, None), 0);
        loop {
            let count = patiently(replay.next_page(brand, &mut walk)).await?;
            if finished.send((brand, std::mem::take(&mut replay.finished))).await.is_err() {
                // The comparison broke off, and its task has the error.
                return Ok(replay.verdict);
            }
            let Some(count) = count else { break };
            progress.advance(count);
            replayed += count as u64;
        }
        if replayed < log.events {
            let message =
                format!("{} entries belong to streams that have no first event", log.events - replayed);
            replay.verdict.report(Kind::Malformed.of(brand, message));
        }
    }
    patiently(stored::find_strays(&mut replay.db, has_read_models, &mut replay.verdict)).await?;
    Ok(replay.verdict)
}

struct Replay {
    db: PgConnection,
    snapshots: Snapshots,
    /// The stream that may go on in the next page, by its type and id.
    open: Option<((String, String), StreamCheck, Expected)>,
    finished: Expected,
    verdict: Verdict,
}

impl Replay {
    /// How many entries the page had; `None` after the last.
    async fn next_page(&mut self, brand: BrandId, walk: &mut StreamWalk) -> sqlx::Result<Option<usize>> {
        let page = walk.next_page(&mut self.db).await?;
        for entry in page.iter().flatten() {
            if self
                .open
                .as_ref()
                .is_none_or(|((kind, id), ..)| *id != entry.stream || *kind != entry.stream_type)
            {
                self.finish_stream(brand);
                self.open = StreamCheck::start(entry, &mut self.verdict).map(|check| {
                    let expected = Expected::of(check.stream.id);
                    ((entry.stream_type.clone(), entry.stream.clone()), check, expected)
                });
            }
            let Some((_, check, expected)) = &mut self.open else { continue };
            if let Some(replayed) = check.push(entry, &mut expected.rows, &mut self.verdict) {
                expected.add(entry, &replayed);
            }
            if self.snapshots.is_of(&check.stream) && !Snapshots::matches(&mut self.db, &check.stream).await?
            {
                let message = "the snapshot of this entry's stream differs from the replay";
                self.verdict.report(Kind::ReadModel.of(brand, message).at(entry.position));
            }
        }
        if page.is_none() {
            self.finish_stream(brand);
        }
        Ok(page.map(|page| page.len()))
    }

    fn finish_stream(&mut self, brand: BrandId) {
        let Some((_, check, expected)) = self.open.take() else { return };
        if self.snapshots.is_ahead_of(&check.stream) {
            let message =
                format!("the snapshot of stream {} is of an event that is not in the log", check.stream.id);
            self.verdict.report(Kind::ReadModel.of(brand, message));
        }
        self.finished.merge(expected);
    }
}
