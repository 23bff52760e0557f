//! Group commit: the committer, a task that commits one brand's commands on this node, in batches.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ledger_domain::BrandId;
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use uuid::Uuid;

use super::batch::Batch;
use super::parking::Parking;
use super::pending::{PendingWrite, PendingWrites};
use super::resources::WriteResources;
use super::{append, load};
use crate::database::PooledConnection;
use crate::{Constraint, Error, Generation, Result, Stream};

pub(super) const BATCH_WRITES_MAX: usize = 256;
/// After this many attempts, the committer locks the brand's log before it loads, so that a busier node cannot starve
/// it.
const OPTIMISTIC_ATTEMPTS: u32 = 2;
const ATTEMPTS_MAX: u32 = 6;
/// After a conflict another node is evidently writing, and for this long cached streams are refreshed before use.
const RELOAD_AFTER_CONFLICT: Duration = Duration::from_secs(10);
/// The longest that a batch waits for more commands, while another node writes too.
const GATHER_MAX: Duration = Duration::from_millis(5);

enum CommitOutcome {
    Committed(Box<Batch>),
    /// Nothing was committed, because these streams are too long to load in one statement.
    NeedsPaging(Vec<Stream>),
}

pub(super) struct Committer {
    brand: BrandId,
    resources: Arc<WriteResources>,
    /// Until then, cached streams are refreshed before use. See [`RELOAD_AFTER_CONFLICT`].
    reloads_until: Instant,
}

impl Committer {
    pub fn new(brand: BrandId, resources: Arc<WriteResources>) -> Self {
        Self { brand, resources, reloads_until: Instant::now() }
    }

    /// A lone command commits at once, and those that arrive meanwhile form the next batch.
    ///
    /// Nodes that share a log take turns at it, and small batches would waste the turns. So there a batch waits until
    /// it is as large as the last one and its queue together, for no longer than the last one took.
    pub async fn run(
        mut self,
        mut queue: mpsc::Receiver<Box<dyn PendingWrite>>,
        mut loaded: mpsc::Receiver<PendingWrites>,
    ) {
        let mut parking = Parking::default();
        let (mut callers, mut gathers_until) = (0, Instant::now());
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
            while self.shares_log() && writes.len() < callers {
                tokio::select! {
                    Some(group) = loaded.recv() => writes.extend(group),
                    Some(write) = queue.recv() => writes.push(write),
                    () = tokio::time::sleep_until(gathers_until.into()) => break,
                }
            }

            let (started, taken) = (Instant::now(), writes.len());
            while !writes.is_empty() {
                let later = writes.split_off(writes.len().min(BATCH_WRITES_MAX));
                self.commit_all(std::mem::replace(&mut writes, later), &mut parking).await;
            }
            callers = BATCH_WRITES_MAX.min(taken + queue.len());
            gathers_until = Instant::now() + started.elapsed().min(GATHER_MAX);
        }
    }

    /// Whether another node has lately written to this brand.
    fn shares_log(&self) -> bool {
        Instant::now() < self.reloads_until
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
            let generation = self.resources.changes.generation();
            match self.commit(generation, &mut writes).await {
                Ok(CommitOutcome::Committed(batch)) => {
                    self.update_caches(generation, *batch);
                    writes.into_iter().for_each(|write| write.answer(Ok(())));
                }
                Ok(CommitOutcome::NeedsPaging(streams)) => {
                    // No write declared this stream, so any of them may have opened it as new. All must wait for it.
                    for stream in &streams {
                        if !writes.iter().any(|write| write.is_reading(stream.id)) {
                            writes.iter_mut().for_each(|write| write.attach(stream.emptied()));
                        }
                    }
                    for stream in streams {
                        parking.request(stream, &mut writes, |stream| self.load_in_pages(generation, stream));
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

    /// Loads a long stream in its own task. The task goes on if the writes time out, so that their retries find the
    /// stream in the cache or in a snapshot.
    fn load_in_pages(&self, generation: Generation, stream: Stream) -> JoinHandle<Result<Stream>> {
        let (resources, brand) = (self.resources.clone(), self.brand);
        tokio::spawn(async move {
            let mut stream =
                load::load_in_pages(&resources.database, &resources.page_permits, brand, stream).await?;
            resources.save_snapshot_if_due(brand, &mut stream);
            resources.cache(generation, brand, stream.clone());
            Ok(stream)
        })
    }

    async fn commit(
        &mut self,
        generation: Generation,
        writes: &mut [Box<dyn PendingWrite>],
    ) -> Result<CommitOutcome> {
        let mut streams = self.states_in_memory(generation, writes);
        let mut must_load = streams.values().any(|stream| stream.version == 0) || self.shares_log();
        for attempt in 1..=ATTEMPTS_MAX {
            let mut pooled = self.resources.database.acquire().await?;
            let outcome = if attempt <= OPTIMISTIC_ATTEMPTS {
                self.attempt(&mut pooled, writes, &mut streams, must_load).await
            } else {
                self.attempt_exclusively(&mut pooled, writes, &mut streams).await
            };
            match outcome {
                Err(Error::Taken(Constraint::Sequence)) => {
                    metrics::counter!("ledger_write_conflicts_total").increment(1);
                    self.reloads_until = Instant::now() + RELOAD_AFTER_CONFLICT;
                    must_load = true;
                }
                // The value may be a random one that happens to exist already: deciding again draws another.
                Err(Error::Taken(Constraint::Vault)) if writes.len() == 1 && attempt < ATTEMPTS_MAX => {}
                outcome => return outcome,
            }
        }
        Err(Error::Unavailable(format!("The write met a conflict {ATTEMPTS_MAX} times")))
    }

    /// The newest state in memory, cached or attached to a write, of each stream that the writes read.
    fn states_in_memory(
        &self,
        generation: Generation,
        writes: &[Box<dyn PendingWrite>],
    ) -> HashMap<Uuid, Stream> {
        let mut streams = HashMap::new();
        for read in writes.iter().flat_map(|write| write.reads()) {
            let stream = streams.entry(read.id).or_insert_with(|| {
                let cached = self.resources.streams.get(&(generation, self.brand, read.id));
                self.resources.cache_metrics.count(cached.is_some());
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
    ) -> Result<CommitOutcome> {
        if must_load {
            let behind = load::refresh(pooled, self.brand, streams).await?;
            if !behind.is_empty() {
                return Ok(CommitOutcome::NeedsPaging(behind));
            }
        }
        let mut batch = Batch::on(streams.values().cloned());
        writes.iter_mut().for_each(|write| {
            write.decide(&mut batch, self.resources.clock.now(), &self.resources.idempotency)
        });
        batch.take_snapshots(self.brand)?;

        if pooled
            .run("append", async |connection| append::append(connection, self.brand, &batch).await)
            .await?
        {
            return Ok(CommitOutcome::Committed(Box::new(batch)));
        }
        // A stream that a command opened as new may exist after all, so the next attempt loads it too.
        for (id, staged) in batch.streams {
            streams.entry(id).or_insert_with(|| staged.stream.emptied());
        }
        Err(Error::Taken(Constraint::Sequence))
    }

    async fn attempt_exclusively(
        &self,
        pooled: &mut PooledConnection,
        writes: &mut [Box<dyn PendingWrite>],
        streams: &mut HashMap<Uuid, Stream>,
    ) -> Result<CommitOutcome> {
        pooled.set_in_transaction(true);
        pooled.run("lock", async |connection| append::begin_exclusive(connection, self.brand).await).await?;
        let outcome = self.attempt(pooled, writes, streams, true).await;
        if !matches!(outcome, Err(Error::Unavailable(_))) {
            pooled.run("commit", append::end_exclusive).await?;
            pooled.set_in_transaction(false);
        }
        outcome
    }

    /// Invalidates what readers have cached of the changed streams, and caches the committed states.
    fn update_caches(&self, generation: Generation, batch: Batch) {
        for staged in batch.streams.into_values() {
            if staged.is_changed() {
                self.resources.changes.mark(staged.stream.id);
            }
            self.resources.cache(generation, self.brand, staged.stream);
        }
    }
}
