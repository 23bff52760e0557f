//! The task that commits one brand's commands on this node.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ledger_domain::BrandId;
use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use tokio::sync::{Semaphore, mpsc};
use uuid::Uuid;

use super::batch::Batch;
use super::{Job, append, load, snapshots};
use crate::changes::{Changes, Generation, count_lookup};
use crate::database::{Database, Lease};
use crate::error::Claim;
use crate::stream::Stream;
use crate::{Clock, Error, Result};

const BATCH_JOBS_MAX: usize = 256;
/// After these, the writer locks the brand before it loads, so that a busier node cannot starve it.
const OPTIMISTIC_ATTEMPTS: u32 = 2;
const ATTEMPTS_MAX: u32 = 6;
/// After a conflict another node is evidently writing, and for this long cached streams are refreshed before use.
const WARINESS: Duration = Duration::from_secs(10);
const CACHE_ENTRY_OVERHEAD_BYTES: usize = 384;
const SNAPSHOTS_AT_ONCE_MAX: usize = 2;

/// What a node's writers have in common.
pub(super) struct Shared {
    database: Database,
    changes: Arc<Changes>,
    clock: Clock,
    /// Committed states, possibly outdated: every append checks the versions. A state can stem from a damaged
    /// snapshot, so it is not used after a rebuild.
    streams: Cache<(Generation, BrandId, Uuid), Stream>,
    snapshot_slots: Arc<Semaphore>,
}

impl Shared {
    pub fn new(database: Database, changes: Arc<Changes>, clock: Clock, cache_bytes: u64) -> Self {
        let streams = Cache::builder()
            .max_capacity(cache_bytes)
            .eviction_policy(EvictionPolicy::lru())
            .weigher(|_, stream: &Stream| {
                u32::try_from(stream.state.size_bytes() + CACHE_ENTRY_OVERHEAD_BYTES).unwrap_or(u32::MAX)
            })
            .build();
        Self {
            database,
            changes,
            clock,
            streams,
            snapshot_slots: Arc::new(Semaphore::new(SNAPSHOTS_AT_ONCE_MAX)),
        }
    }
}

pub(super) struct Writer {
    brand: BrandId,
    shared: Arc<Shared>,
    wary_until: Instant,
}

impl Writer {
    pub fn new(brand: BrandId, shared: Arc<Shared>) -> Self {
        Self { brand, shared, wary_until: Instant::now() }
    }

    /// There is no timer: a lone command commits at once, and those that arrive meanwhile form the next batch.
    pub async fn run(mut self, mut queue: mpsc::Receiver<Box<dyn Job>>) {
        let mut jobs = Vec::new();
        while queue.recv_many(&mut jobs, BATCH_JOBS_MAX).await > 0 {
            self.settle(std::mem::take(&mut jobs)).await;
        }
    }

    /// Answers every job. A group that Postgres refuses is halved until the job at fault stands alone.
    async fn settle(&mut self, jobs: Vec<Box<dyn Job>>) {
        let mut groups = vec![jobs];
        while let Some(mut jobs) = groups.pop() {
            jobs.retain(|job| !job.is_abandoned());
            if jobs.is_empty() {
                continue;
            }
            match self.commit(&mut jobs).await {
                Err(Error::Taken(_) | Error::Internal(_)) if jobs.len() > 1 => {
                    let later = jobs.split_off(jobs.len() / 2);
                    groups.extend([later, jobs]);
                }
                committed => jobs.into_iter().for_each(|job| job.answer(committed.clone())),
            }
        }
    }

    async fn commit(&mut self, jobs: &mut [Box<dyn Job>]) -> Result<()> {
        let generation = self.shared.changes.generation();
        let (mut streams, all_cached) = self.recall(generation, jobs);
        let mut must_load = !all_cached || Instant::now() < self.wary_until;
        for attempt in 1..=ATTEMPTS_MAX {
            let mut lease = self.shared.database.lease().await?;
            let outcome = if attempt <= OPTIMISTIC_ATTEMPTS {
                self.attempt(&mut lease, jobs, &mut streams, must_load).await
            } else {
                self.attempt_exclusively(&mut lease, jobs, &mut streams).await
            };
            match outcome {
                Ok(batch) => {
                    self.remember(generation, batch);
                    return Ok(());
                }
                Err(Error::Taken(Claim::Sequence)) => {
                    metrics::counter!("ledger_write_conflicts_total").increment(1);
                    self.wary_until = Instant::now() + WARINESS;
                    must_load = true;
                }
                // A generated key that exists already: deciding again draws another.
                Err(Error::Taken(Claim::KeyText)) => {}
                Err(error) => return Err(error),
            }
        }
        Err(Error::Unavailable(format!("The write met a conflict {ATTEMPTS_MAX} times")))
    }

    /// The streams that the jobs read, and whether the cache had them all.
    fn recall(&self, generation: Generation, jobs: &[Box<dyn Job>]) -> (HashMap<Uuid, Stream>, bool) {
        let (mut streams, mut all_cached) = (HashMap::new(), true);
        for empty in jobs.iter().flat_map(|job| job.reads()) {
            streams.entry(empty.id).or_insert_with(|| {
                let cached = self.shared.streams.get(&(generation, self.brand, empty.id));
                count_lookup("stream", cached.is_some());
                all_cached &= cached.is_some();
                cached.unwrap_or_else(|| empty.clone())
            });
        }
        (streams, all_cached)
    }

    async fn attempt(
        &self,
        lease: &mut Lease,
        jobs: &mut [Box<dyn Job>],
        streams: &mut HashMap<Uuid, Stream>,
        must_load: bool,
    ) -> Result<Batch> {
        if must_load && !streams.is_empty() {
            load::refresh(lease, self.brand, streams).await?;
        }
        let mut batch = Batch::on(streams.values().cloned());
        jobs.iter_mut().for_each(|job| job.decide(&mut batch, &self.shared.clock));

        if lease
            .run("append", async |connection| append::append(connection, self.brand, &batch).await)
            .await?
        {
            return Ok(batch);
        }
        // One that was taken to be new may exist.
        for (id, seen) in batch.streams {
            streams.entry(id).or_insert_with(|| seen.stream.emptied());
        }
        Err(Error::Taken(Claim::Sequence))
    }

    async fn attempt_exclusively(
        &self,
        lease: &mut Lease,
        jobs: &mut [Box<dyn Job>],
        streams: &mut HashMap<Uuid, Stream>,
    ) -> Result<Batch> {
        lease.set_in_transaction(true);
        lease.run("lock", async |connection| append::begin_exclusive(connection, self.brand).await).await?;
        let outcome = self.attempt(lease, jobs, streams, true).await;
        if !matches!(outcome, Err(Error::Unavailable(_))) {
            lease.run("commit", append::end_exclusive).await?;
            lease.set_in_transaction(false);
        }
        outcome
    }

    fn remember(&self, generation: Generation, batch: Batch) {
        for seen in batch.streams.into_values() {
            if seen.is_changed() {
                self.shared.changes.mark(seen.stream.id);
            }
            let mut stream = seen.stream;
            if snapshots::is_due(&stream) && self.start_snapshot(&stream) {
                stream.snapshot_version = stream.version;
            }
            self.shared.streams.insert((generation, self.brand, stream.id), stream);
        }
    }

    fn start_snapshot(&self, stream: &Stream) -> bool {
        let Ok(slot) = self.shared.snapshot_slots.clone().try_acquire_owned() else { return false };
        let (database, stream) = (self.shared.database.clone(), stream.clone());
        tokio::spawn(async move {
            if let Err(error) = snapshots::save(&database, stream).await {
                tracing::warn!(%error, "cannot save a snapshot; its stream will load more slowly");
            }
            drop(slot);
        });
        true
    }
}
