//! Copies one brand's log, a batch at a time.

use std::time::{Duration, Instant};

use ledger_audit::{Frontier, TreeStore};
use ledger_domain::BrandId;
use ledger_store::Log;

use super::MirrorError;
use super::connection::Connection;
use super::event::{Event, stream_name};
use super::gauges::Gauges;

const BATCH_ENTRIES_MAX: u64 = 500;
/// Half of what servers before 25.1 accept. The limits on input keep any one entry below it.
const BATCH_BYTES_MAX: usize = 512 * 1024;
const RECHECK_INTERVAL: Duration = Duration::from_secs(10);

pub struct Copier {
    brand: BrandId,
    log: Log,
    trees: TreeStore,
    /// The Merkle tree of the entries in the stream. `None` at first and after any failure, when it is recovered from
    /// the stream's last event.
    mirrored: Option<Frontier>,
    stop: Option<Stop>,
}

struct Stop {
    cause: String,
    checked_at: Instant,
}

impl Copier {
    pub fn new(brand: BrandId, log: Log, trees: TreeStore) -> Self {
        Self { brand, log, trees, mirrored: None, stop: None }
    }

    pub fn is_due(&self, log_size: u64) -> bool {
        match &self.stop {
            Some(stop) => stop.checked_at.elapsed() >= RECHECK_INTERVAL,
            None => self.mirrored.as_ref().is_none_or(|tree| tree.size() != log_size),
        }
    }

    /// Copies one batch, and returns whether another is ready. A permanent failure is not returned: it stops this
    /// brand until a later check succeeds.
    pub async fn step(&mut self, to: &Connection, gauges: &Gauges) -> Result<bool, MirrorError> {
        let brand = self.brand;
        let has_backlog = match self.copy_batch(to, gauges).await {
            Ok(has_backlog) => {
                if self.stop.take().is_some() {
                    tracing::info!(%brand, "the mirror of this brand goes on");
                }
                has_backlog
            }
            Err(MirrorError::Permanent(cause)) => {
                if self.stop.as_ref().is_none_or(|stop| stop.cause != cause) {
                    tracing::error!(%brand, cause, "the mirror of this brand has stopped");
                }
                self.stop = Some(Stop { cause, checked_at: Instant::now() });
                false
            }
            Err(transient) => return Err(transient),
        };
        gauges.update(brand, |progress| progress.is_stopped = self.stop.is_some());
        Ok(has_backlog)
    }

    async fn copy_batch(&mut self, to: &Connection, gauges: &Gauges) -> Result<bool, MirrorError> {
        let brand = self.brand;
        let known = match self.mirrored.take() {
            Some(tree) => Some(tree),
            None => self.resume(to).await?,
        };
        let Some(mut tree) = known else { return Ok(false) };
        let from = tree.size();
        gauges.update(brand, |progress| progress.mirrored = from);

        let checkpoint_size =
            self.trees.newest_checkpoint(brand).await?.map_or(0, |checkpoint| checkpoint.head.size);
        if from < checkpoint_size {
            let batch = self.read_batch(&mut tree, checkpoint_size).await?;
            to.append(stream_name(brand), from, batch).await?;
            gauges.update(brand, |progress| progress.mirrored = tree.size());
        }
        Ok(self.mirrored.insert(tree).size() < checkpoint_size)
    }

    /// Recovers the Merkle tree of the entries in the stream. `None` until a checkpoint covers them.
    async fn resume(&self, to: &Connection) -> Result<Option<Frontier>, MirrorError> {
        let Some(last) = to.last_event(stream_name(self.brand)).await? else {
            return Ok(Some(Frontier::default()));
        };
        let position = last.revision;
        let diverged =
            |how| MirrorError::Permanent(format!("the stream has diverged: its event {position} {how}"));
        let Some(entry) = self.log.entries(self.brand, position, 1).await?.pop() else {
            return Err(diverged("lies past the end of the log"));
        };
        let Some(mut tree) = self.trees.frontier(self.brand, position).await? else { return Ok(None) };
        if !Event::next(&mut tree, &entry).matches(&last) {
            return Err(diverged("or an earlier one differs from the log"));
        }
        Ok(Some(tree))
    }

    /// Reads the entries that follow `tree`, and adds them to it.
    async fn read_batch(&self, tree: &mut Frontier, checkpoint_size: u64) -> Result<Vec<Event>, MirrorError> {
        let from = tree.size();
        let (mut batch, mut bytes) = (Vec::new(), 0);
        for entry in self.log.entries(self.brand, from, BATCH_ENTRIES_MAX.min(checkpoint_size - from)).await?
        {
            let mut grown = tree.clone();
            let event = Event::next(&mut grown, &entry);
            bytes += event.bytes();
            if bytes > BATCH_BYTES_MAX && !batch.is_empty() {
                break;
            }
            batch.push(event);
            *tree = grown;
        }
        // A stream cannot be corrected, so an entry that was edited after its checkpoint must not reach it.
        let checkpointed_tree = self.trees.frontier(self.brand, tree.size()).await?;
        if batch.is_empty() || checkpointed_tree.is_none_or(|checkpointed| checkpointed.head() != tree.head())
        {
            return Err(MirrorError::Permanent(format!(
                "the entries from {from} on are not those that were sealed; run `audit verify`"
            )));
        }
        Ok(batch)
    }
}
