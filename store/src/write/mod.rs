//! The one write path: load, decide, append.
//!
//! [`Writer`] puts a [`Command`] in its brand's queue. The brand's committer ([`group_commit`]) takes all the
//! commands that are waiting, has each decide in a [`UnitOfWork`], and commits them in one statement ([`append`]).
//! That statement also checks that every stream they read is still at the version they saw. If one is not, the
//! committer reads what is new and has them decide again.

mod append;
mod batch;
mod command;
mod erasure;
mod group_commit;
pub mod load;
mod parameters;
mod parking;
mod pending;
mod prefetch;
mod resources;
pub mod snapshots;
mod states;
mod unit_of_work;

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use ledger_domain::BrandId;
use serde::Serialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use tokio::sync::{mpsc, oneshot};

use self::command::StoreOutcome;
use self::group_commit::Committer;
use self::pending::{Pending, PendingWrite};
use self::resources::WriteResources;
use crate::idempotency::IdempotencyRecords;
use crate::{ChangeTracker, Charge, Clock, Constraint, Database, Error, Result, WriteContext};

pub use self::command::{Command, Execute};
pub use self::states::States;
pub use self::unit_of_work::UnitOfWork;

const QUEUE_LENGTH_MAX: usize = 2_048;
/// The time allowed for a write, from joining the queue to its answer.
const DEADLINE: Duration = Duration::from_secs(4);

/// Accepts commands for any brand, and queues each for its brand's committer. Clones share the queues.
#[derive(Clone)]
pub struct Writer {
    resources: Arc<WriteResources>,
    queues: Arc<Mutex<HashMap<BrandId, Queues>>>,
}

struct Queues {
    /// For writes whose streams are all cached, which go straight to the committer.
    cached: mpsc::Sender<Box<dyn PendingWrite>>,
    /// For writes whose streams must be [loaded first](prefetch).
    uncached: mpsc::Sender<Box<dyn PendingWrite>>,
}

impl Writer {
    pub(crate) fn new(
        database: Database,
        changes: ChangeTracker,
        clock: Clock,
        idempotency: IdempotencyRecords,
        cache_bytes: u64,
    ) -> Self {
        Self {
            resources: Arc::new(WriteResources::new(database, changes, clock, idempotency, cache_bytes)),
            queues: Arc::default(),
        }
    }

    /// Has the command decide, and commits what it did. Even a refusal is returned only after the commit, which
    /// proves that the state it was based on was current.
    pub async fn write<C: Command>(&self, context: WriteContext, command: C) -> Result<C::Outcome> {
        self.write_within_budgets(context, command, Vec::new()).await
    }

    /// As [`Writer::write`], but a command that appends an event pays these charges, the last one first.
    pub async fn write_within_budgets<C: Command>(
        &self,
        context: WriteContext,
        command: C,
        charges: Vec<Charge>,
    ) -> Result<C::Outcome> {
        let (reply, answer) = oneshot::channel();
        self.enqueue(context.brand, Box::new(Pending::new(context, command, charges, reply)))?;
        match tokio::time::timeout(DEADLINE, answer).await {
            Ok(Ok(outcome)) => outcome,
            Ok(Err(_)) => Err(Error::Internal("the brand's writer stopped".to_owned())),
            Err(_) => Err(Error::Unavailable("The database did not confirm the write in time".to_owned())),
        }
    }

    /// As [`Writer::write`], but a request that repeats an `Idempotency-Key` gets the stored outcome. Use it for an
    /// operation that consists of one write.
    pub async fn write_idempotent<C>(&self, context: WriteContext, command: C) -> Result<C::Outcome>
    where
        C: Command<Outcome: DeserializeOwned>,
    {
        self.idempotent(&context, self.write(context, command)).await
    }

    /// Gives the stored outcome if there is one. Otherwise it runs `operation`, whose last write stores the outcome.
    pub async fn idempotent<T: DeserializeOwned>(
        &self,
        context: &WriteContext,
        operation: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let records = &self.resources.idempotency;
        if let Some(earlier) = records.stored_outcome(context).await? {
            return Ok(earlier);
        }
        match operation.await {
            Err(Error::Taken(Constraint::IdempotencyKey)) => {
                records.stored_outcome(context).await?.ok_or_else(|| {
                    Error::Unavailable("The record of this Idempotency-Key has just expired".to_owned())
                })
            }
            outcome => outcome,
        }
    }

    /// Whether an earlier request with this `Idempotency-Key` was carried out. If it was refused, so is this one.
    pub async fn is_retry(&self, context: &WriteContext) -> Result<bool> {
        Ok(self.resources.idempotency.stored_outcome::<IgnoredAny>(context).await?.is_some())
    }

    /// Stores the outcome of an [idempotent](Writer::idempotent) operation, where that is not the outcome of its last
    /// command.
    pub async fn store_outcome<T>(&self, context: WriteContext, outcome: Result<T>) -> Result<T>
    where
        T: Clone + Serialize + Send + 'static,
    {
        self.write(context, StoreOutcome(outcome)).await
    }

    pub fn states(&self) -> States {
        States(self.resources.clone())
    }

    pub async fn sweep_idempotency_records(&self) -> Result<()> {
        self.resources.idempotency.sweep().await
    }

    /// Loads the key that encrypts outcomes, so that a node that cannot read it fails at its start.
    pub(crate) fn load_idempotency_key(&self) -> Result<()> {
        self.resources.idempotency.cipher.get().map(drop)
    }

    fn enqueue(&self, brand: BrandId, write: Box<dyn PendingWrite>) -> Result<()> {
        let is_cached = write.reads().iter().all(|read| self.resources.is_cached(brand, read.id));
        let mut queues = self.queues.lock().unwrap_or_else(PoisonError::into_inner);
        let queues = queues.entry(brand).or_insert_with(|| self.start_tasks(brand));
        if queues.cached.is_closed() || queues.uncached.is_closed() {
            *queues = self.start_tasks(brand);
        }
        let queue = if is_cached { &queues.cached } else { &queues.uncached };
        queue.try_send(write).map_err(|_| Error::Unavailable("Too many writes are waiting".to_owned()))
    }

    fn start_tasks(&self, brand: BrandId) -> Queues {
        let (cached, for_committer) = mpsc::channel(QUEUE_LENGTH_MAX);
        let (uncached, for_prefetcher) = mpsc::channel(QUEUE_LENGTH_MAX);
        let (loaded, from_prefetcher) = mpsc::channel(1);
        tokio::spawn(prefetch::run(brand, self.resources.clone(), for_prefetcher, loaded));
        tokio::spawn(Committer::new(brand, self.resources.clone()).run(for_committer, from_prefetcher));
        Queues { cached, uncached }
    }
}
