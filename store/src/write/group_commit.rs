//! The task that commits one brand's commands on this node.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ledger_domain::BrandId;
use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use tokio::sync::{Semaphore, mpsc};
use tokio::task::JoinHandle;
use uuid::Uuid;

use super::append;
use super::batch::Batch;
use super::parking::Parking;
use super::pending::{PendingWrite, PendingWrites};
use super::{load, snapshots};
use crate::database::PooledConnection;
use crate::idempotency::IdempotencyRecords;
use crate::{CacheMetrics, ChangeTracker, Claim, Clock, Database, Error, Generation, Result, Stream};

pub(super) const BATCH_WRITES_MAX: usize = 256;
/// After these, the writer locks the brand before it loads, so that a busier node cannot starve it.
const OPTIMISTIC_ATTEMPTS: u32 = 2;
const ATTEMPTS_MAX: u32 = 6;
/// After a conflict another node is evidently writing, and for this long cached streams are refreshed before use.
const RELOAD_AFTER_CONFLICT: Duration = Duration::from_secs(10);
const CACHE_ENTRY_OVERHEAD_BYTES: usize = 384;
const SNAPSHOTS_AT_ONCE_MAX: usize = 2;
const PAGES_AT_ONCE_MAX: usize = 2;

/// What a node's writers have in common.
pub(super) struct Shared {
    pub database: Database,
    changes: ChangeTracker,
    clock: Clock,
    pub idempotency: IdempotencyRecords,
    /// Committed states, possibly outdated: every append checks the versions. A state can stem from a damaged
    /// snapshot, so it is not used after a rebuild.
    streams: Cache<(Generation, BrandId, Uuid), Stream>,
    snapshot_slots: Arc<Semaphore>,
    cache_metrics: CacheMetrics,
    page_turns: Semaphore,
}

impl Shared {
    pub fn new(
        database: Database,
        changes: ChangeTracker,
        clock: Clock,
        idempotency: IdempotencyRecords,
        cache_bytes: u64,
    ) -> Self {
        // A state that outweighed the cache would be loaded anew for every write, which can take longer than a write may.
        let weight_max = u32::try_from(cache_bytes / 2).unwrap_or(u32::MAX).max(1);
        let streams = Cache::builder()
            .max_capacity(cache_bytes)
            .eviction_policy(EvictionPolicy::lru())
            .weigher(move |_, stream: &Stream| {
                u32::try_from(stream.state.size_bytes() + CACHE_ENTRY_OVERHEAD_BYTES)
                    .unwrap_or(u32::MAX)
                    .min(weight_max)
            })
            .build();
        Self {
            database,
            changes,
            clock,
            idempotency,
            streams,
            cache_metrics: CacheMetrics::of("stream"),
            snapshot_slots: Arc::new(Semaphore::new(SNAPSHOTS_AT_ONCE_MAX)),
            page_turns: Semaphore::new(PAGES_AT_ONCE_MAX),
        }
    }

    pub fn is_cached(&self, brand: BrandId, stream: Uuid) -> bool {
        self.streams.contains_key(&(self.changes.generation(), brand, stream))
    }

    /// Caches a committed state, and starts its snapshot if one is due.
    fn remember(&self, generation: Generation, brand: BrandId, stream: &mut Stream) {
        if snapshots::is_due(stream) && self.start_snapshot(stream) {
            stream.snapshot_version = stream.version;
        }
        self.streams.insert((generation, brand, stream.id), stream.clone());
    }

    fn start_snapshot(&self, stream: &Stream) -> bool {
        let Ok(slot) = self.snapshot_slots.clone().try_acquire_owned() else { return false };
        let (database, stream) = (self.database.clone(), stream.clone());
        tokio::spawn(async move {
            if let Err(error) = snapshots::save(&database, stream).await {
                tracing::warn!(%error, "cannot save a snapshot; its stream will load more slowly");
            }
            drop(slot);
        });
        true
    }
}

enum Attempt {
    Committed(Box<Batch>),
    /// Nothing was decided, since these streams need more than the writer may load.
    Behind(Vec<Stream>),
}

pub(super) struct Committer {
    brand: BrandId,
    shared: Arc<Shared>,
    reloads_until: Instant,
}

impl Committer {
    pub fn new(brand: BrandId, shared: Arc<Shared>) -> Self {
        Self { brand, shared, reloads_until: Instant::now() }
    }

    /// There is no timer: a lone command commits at once, and those that arrive meanwhile form the next batch.
    pub async fn run(
        mut self,
        mut queue: mpsc::Receiver<Box<dyn PendingWrite>>,
        mut loaded: mpsc::Receiver<PendingWrites>,
    ) {
        let mut parking = Parking::default();
        loop {
            let mut writes = Vec::new();
            tokio::select! {
                Some(released) = parking.release() => writes = released,
                Some(group) = loaded.recv() => writes = group,
                received = queue.recv_many(&mut writes, BATCH_WRITES_MAX) => if received == 0 { break },
            }
            writes.extend(loaded.try_recv().unwrap_or_default());
            let room = BATCH_WRITES_MAX.saturating_sub(writes.len());
            writes.extend(std::iter::from_fn(|| queue.try_recv().ok()).take(room));
            while !writes.is_empty() {
                let later = writes.split_off(writes.len().min(BATCH_WRITES_MAX));
                self.commit_all(std::mem::replace(&mut writes, later), &mut parking).await;
            }
        }
    }

    /// Answers or parks every write. A group that Postgres refuses is halved until the write at fault stands alone.
    async fn commit_all(&mut self, writes: PendingWrites, parking: &mut Parking) {
        let mut groups = vec![writes];
        while let Some(writes) = groups.pop() {
            let mut writes = parking.park_blocked(writes);
            writes.retain(|write| !write.is_abandoned());
            if writes.is_empty() {
                continue;
            }
            let generation = self.shared.changes.generation();
            match self.commit(generation, &mut writes).await {
                Ok(Attempt::Committed(batch)) => {
                    self.remember(generation, *batch);
                    writes.into_iter().for_each(|write| write.answer(Ok(())));
                }
                Ok(Attempt::Behind(streams)) => {
                    // One that was taken to be new may have been opened by any of the writes.
                    for stream in &streams {
                        if !writes.iter().any(|write| write.is_reading(stream.id)) {
                            writes.iter_mut().for_each(|write| write.carry(stream.emptied()));
                        }
                    }
                    for stream in streams {
                        parking.request(stream, &mut writes, |stream| self.page_in(generation, stream));
                    }
                    groups.push(writes);
                }
                Err(Error::Taken(_) | Error::Internal(_)) if writes.len() > 1 => {
                    let later = writes.split_off(writes.len() / 2);
                    groups.extend([later, writes]);
                }
                Err(error) => writes.into_iter().for_each(|write| write.answer(Err(error.clone()))),
            }
        }
    }

    /// Goes on if the writes stop waiting, so that their retries find the stream in the cache or in a snapshot.
    fn page_in(&self, generation: Generation, stream: Stream) -> JoinHandle<Result<Stream>> {
        let (shared, brand) = (self.shared.clone(), self.brand);
        tokio::spawn(async move {
            let mut stream = load::page_in(&shared.database, &shared.page_turns, brand, stream).await?;
            shared.remember(generation, brand, &mut stream);
            Ok(stream)
        })
    }

    async fn commit(
        &mut self,
        generation: Generation,
        writes: &mut [Box<dyn PendingWrite>],
    ) -> Result<Attempt> {
        let mut streams = self.states_at_hand(generation, writes);
        let mut must_load =
            streams.values().any(|stream| stream.version == 0) || Instant::now() < self.reloads_until;
        for attempt in 1..=ATTEMPTS_MAX {
            let mut pooled = self.shared.database.acquire().await?;
            let outcome = if attempt <= OPTIMISTIC_ATTEMPTS {
                self.attempt(&mut pooled, writes, &mut streams, must_load).await
            } else {
                self.attempt_exclusively(&mut pooled, writes, &mut streams).await
            };
            match outcome {
                Err(Error::Taken(Claim::Sequence)) => {
                    metrics::counter!("ledger_write_conflicts_total").increment(1);
                    self.reloads_until = Instant::now() + RELOAD_AFTER_CONFLICT;
                    must_load = true;
                }
                // It may be a generated key that exists already: deciding again draws another.
                Err(Error::Taken(Claim::Vault)) if writes.len() == 1 && attempt < ATTEMPTS_MAX => {}
                outcome => return outcome,
            }
        }
        Err(Error::Unavailable(format!("The write met a conflict {ATTEMPTS_MAX} times")))
    }

    /// The newest state at hand of each stream that the writes read.
    fn states_at_hand(
        &self,
        generation: Generation,
        writes: &[Box<dyn PendingWrite>],
    ) -> HashMap<Uuid, Stream> {
        let mut streams = HashMap::new();
        for read in writes.iter().flat_map(|write| write.reads()) {
            let stream = streams.entry(read.id).or_insert_with(|| {
                let cached = self.shared.streams.get(&(generation, self.brand, read.id));
                self.shared.cache_metrics.count(cached.is_some());
                cached.unwrap_or_else(|| read.clone())
            });
            if read.version > stream.version {
                *stream = read.clone();
            }
        }
        streams
    }

    async fn attempt(
        &self,
        pooled: &mut PooledConnection,
        writes: &mut [Box<dyn PendingWrite>],
        streams: &mut HashMap<Uuid, Stream>,
        must_load: bool,
    ) -> Result<Attempt> {
        if must_load {
            let behind = load::refresh(pooled, self.brand, streams).await?;
            if !behind.is_empty() {
                return Ok(Attempt::Behind(behind));
            }
        }
        let mut batch = Batch::on(streams.values().cloned());
        writes
            .iter_mut()
            .for_each(|write| write.decide(&mut batch, self.shared.clock.now(), &self.shared.idempotency));

        if pooled
            .run("append", async |connection| append::append(connection, self.brand, &batch).await)
            .await?
        {
            return Ok(Attempt::Committed(Box::new(batch)));
        }
        // One that was taken to be new may exist.
        for (id, seen) in batch.streams {
            streams.entry(id).or_insert_with(|| seen.stream.emptied());
        }
        Err(Error::Taken(Claim::Sequence))
    }

    async fn attempt_exclusively(
        &self,
        pooled: &mut PooledConnection,
        writes: &mut [Box<dyn PendingWrite>],
        streams: &mut HashMap<Uuid, Stream>,
    ) -> Result<Attempt> {
        pooled.set_in_transaction(true);
        pooled.run("lock", async |connection| append::begin_exclusive(connection, self.brand).await).await?;
        let outcome = self.attempt(pooled, writes, streams, true).await;
        if !matches!(outcome, Err(Error::Unavailable(_))) {
            pooled.run("commit", append::end_exclusive).await?;
            pooled.set_in_transaction(false);
        }
        outcome
    }

    fn remember(&self, generation: Generation, batch: Batch) {
        for mut seen in batch.streams.into_values() {
            if seen.is_changed() {
                self.shared.changes.mark(seen.stream.id);
            }
            self.shared.remember(generation, self.brand, &mut seen.stream);
        }
    }
}
