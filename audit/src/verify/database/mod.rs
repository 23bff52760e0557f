//! Verification of the database. Three connections share one snapshot, so writes that go on cause no false alarm:
//! one hashes each log in the order of its positions, one replays it stream by stream, and one compares what the
//! replay gives with the read models and the vault.

mod hashing;
mod replaying;

use std::collections::BTreeMap;
use std::time::Duration;

use futures::future::BoxFuture;
use ledger_domain::brand::{Brand, BrandEvent};
use ledger_domain::{BrandId, Timestamped};
use ledger_store::{Progress, Result, database, log};
use sqlx::{Executor, PgConnection};
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use self::hashing::hash_logs;
use self::replaying::{compare_stored, replay_logs};
use super::report::{ProblemKind, VerificationReport};
use super::{AUDITORS_CHECKPOINT, ExpectedHead, TrustAnchors, Verifier, stored};
use crate::{VerifierKey, proofs};

const BEGIN: &str = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SET LOCAL jit = off";
const STEP_DEADLINE: Duration = Duration::from_secs(600);
/// Caps the positions that the replay searches, so that a forged, huge position cannot keep it busy without end.
const MISSING_POSITIONS_MAX: u64 = 1_000_000;

/// Every brand that has events, a counter or a tree, with its size, its count of events and its last position.
const LOGS: &str = "SELECT brand, coalesce(size, 0), coalesce(count, 0), coalesce(last, -1) \
    FROM (SELECT * FROM logs WHERE brand = coalesce($1, brand)) logs FULL JOIN ( \
        SELECT brand, count(*), max(position) AS last FROM events WHERE brand = coalesce($1, brand) GROUP BY brand \
    ) stored USING (brand) FULL JOIN ( \
        SELECT DISTINCT brand FROM proofs.tiles WHERE brand = coalesce($1, brand) \
    ) sealed USING (brand)";

/// What is known of a log before its entries are read.
#[derive(Clone, Default)]
struct LogFacts {
    /// The size that its row in `logs` gives.
    size: u64,
    /// How many rows it has in `events`.
    events: u64,
    /// The position after its last entry, capped by [`MISSING_POSITIONS_MAX`].
    end: u64,
    /// How many entries its newest valid checkpoint covers.
    checkpoint_size: u64,
    expected_heads: Vec<ExpectedHead>,
    /// The note that the auditor kept, and the key that must have signed it.
    auditors_checkpoint: Option<(VerifierKey, String)>,
}

type Logs = BTreeMap<BrandId, LogFacts>;

impl Verifier {
    /// The brand whose log begins with this slug. It asks no read model, since those are under examination.
    pub async fn brand_created_as(&self, wanted: &str) -> Result<Option<BrandId>> {
        for (brand, _) in self.log.sizes().await? {
            let first = self.database.run("entries", async |db| log::page(db, brand, 0, 1).await).await?;
            // An entry that cannot be read is left for the verification to report.
            if let Some(Ok(Some(Timestamped { value: BrandEvent::BrandCreated { slug, .. }, .. }))) =
                first.first().map(|entry| entry.event::<Brand>())
                && slug == wanted
            {
                return Ok(Some(brand));
            }
        }
        Ok(None)
    }

    /// Verifies one brand's log, or all. An error means that the verification could not finish, and says nothing
    /// about the log.
    pub fn verify(
        &self,
        only: Option<BrandId>,
        anchors: TrustAnchors,
        progress: Progress,
    ) -> BoxFuture<'_, Result<VerificationReport>> {
        Box::pin(async move {
            // Read the last seen checkpoints before the snapshot is taken, so that it holds all the entries that they
            // cover.
            let last_seen = &self.keys.last_seen;
            let (mut logs, mut accepted_losses) = (Logs::new(), Vec::new());
            for brand in
                last_seen.brands()?.into_iter().filter(|brand| only.is_none_or(|only| only == *brand))
            {
                let label = "the last checkpoint that this data folder saw";
                logs.entry(brand)
                    .or_default()
                    .expected_heads
                    .extend(last_seen.get(brand)?.map(|head| ExpectedHead { head, label }));
                accepted_losses.extend(last_seen.is_loss_accepted(brand)?.then_some(brand));
            }

            let connect = || self.database.dedicated();
            let (mut comparing, mut replaying, mut hashing) =
                tokio::try_join!(connect(), connect(), connect())?;
            with_deadline(share_snapshot(&mut comparing, [&mut replaying, &mut hashing])).await?;
            let found = sqlx::query_as(LOGS).bind(only.map(|brand| brand.0)).fetch_all(&mut hashing);
            for (brand, size, events, last) in with_deadline::<Vec<(_, i64, i64, i64)>>(found).await? {
                let log = logs.entry(BrandId(brand)).or_default();
                (log.size, log.events) = (size.cast_unsigned(), events.cast_unsigned());
                log.end = last.saturating_add(1).cast_unsigned().min(log.events + MISSING_POSITIONS_MAX);
            }
            let mut report = VerificationReport::default();
            for brand in accepted_losses {
                if logs.get(&brand).is_some_and(|log| log.size == 0 && log.events == 0) {
                    logs.remove(&brand);
                    report.add_note(format!(
                        "Brand {brand} has no log in this database, and the operator gave it up."
                    ));
                }
            }
            self.open_checkpoints(&mut hashing, &mut logs, &anchors, &mut report).await?;
            let has_read_models = with_deadline(stored::has_read_models(&mut comparing, &mut report)).await?;

            progress.start("Verifying", 2 * logs.values().map(|log| log.events).sum::<u64>());
            // A `JoinSet` aborts its task if this future is dropped.
            let (mut hashed, mut compared) = (JoinSet::new(), JoinSet::new());
            let (finished, waiting) = mpsc::channel(1);
            hashed.spawn(hash_logs(hashing, logs.clone(), progress.clone()));
            compared.spawn(compare_stored(comparing, has_read_models, waiting));
            let mut replayed = replay_logs(replaying, logs, has_read_models, finished, progress).await?;
            while let Some(compared) = compared.join_next().await {
                replayed.merge(compared??);
            }
            while let Some(hashed) = hashed.join_next().await {
                report.merge(hashed??);
            }
            report.merge(replayed);
            Ok(report)
        })
    }

    /// Checks the signature of each log's newest checkpoint, and matches the auditor's key and checkpoint to their
    /// logs.
    async fn open_checkpoints(
        &self,
        db: &mut PgConnection,
        logs: &mut Logs,
        anchors: &TrustAnchors,
        report: &mut VerificationReport,
    ) -> Result<()> {
        let (mut auditors_checkpoint, mut given_key) = (anchors.checkpoint.as_deref(), anchors.key.clone());
        for (&brand, log) in logs.iter_mut() {
            let newest = with_deadline(proofs::newest(db, brand)).await?;
            let mut key =
                given_key.take_if(|key| key.brand() == Some(brand)).or(self.keys.verifier_key(brand)?);
            if let Some(newest) = newest {
                let key = key.get_or_insert_with(|| {
                    report.add_note(
                        "This data folder has no checkpoint key, so the database's own key was trusted.",
                    );
                    newest.key
                });
                let expected = report.open_checkpoint(key, &newest.note, "the newest checkpoint");
                log.checkpoint_size = expected.map_or(0, |expected| expected.head.size);
                log.expected_heads.extend(expected);
            }
            if let Some(key) = key
                && let Some(note) = auditors_checkpoint.take_if(|note| proofs::brand_of(note) == Some(brand))
            {
                log.auditors_checkpoint = Some((key, note.to_owned()));
            }
            report.unsealed += log.events.saturating_sub(log.checkpoint_size);
        }
        let unused = [
            (auditors_checkpoint.map(proofs::brand_of), AUDITORS_CHECKPOINT),
            (given_key.map(|key| key.brand()), "the key that you gave"),
        ];
        for (brand, what) in unused.into_iter().filter_map(|(brand, what)| Some((brand?, what))) {
            report.add_problem(
                ProblemKind::Checkpoint.of(brand, format!("{what} is of no signed log that was verified")),
            );
        }
        Ok(())
    }
}

/// Begins a transaction on each connection, all in one snapshot. The lock is taken first, and keeps a rebuild from
/// swapping in tables that are younger than the snapshot.
async fn share_snapshot(first: &mut PgConnection, others: [&mut PgConnection; 2]) -> sqlx::Result<()> {
    first.execute(format!("{BEGIN}; LOCK TABLE live.read_models_in_use IN SHARE MODE").as_str()).await?;
    let snapshot: String = sqlx::query_scalar("SELECT pg_export_snapshot()").fetch_one(first).await?;
    for other in others {
        other.execute(format!("{BEGIN}; SET TRANSACTION SNAPSHOT '{snapshot}'").as_str()).await?;
    }
    Ok(())
}

async fn with_deadline<T>(step: impl Future<Output = sqlx::Result<T>>) -> Result<T> {
    Ok(tokio::time::timeout(STEP_DEADLINE, step).await.map_err(|_| database::too_slow())??)
}
