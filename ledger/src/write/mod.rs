//! The one write path: load, decide, append.
//!
//! Each brand has a writer task on each node. It takes all the commands that are waiting, decides them in order
//! on tentative state, and commits them in one statement, which also checks that every stream they looked at is
//! still at the version they saw. If one is not, it reads what is new and decides them again.

mod ahead;
mod append;
mod batch;
mod erased;
pub(crate) mod load;
mod parking;
pub(crate) mod snapshots;
mod unit;
mod writer;

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use ledger_domain::BrandId;
use serde::Serialize;
use tokio::sync::{mpsc, oneshot};
use uuid::Uuid;

pub(crate) use unit::Unit;

use self::batch::Batch;
use self::writer::{Shared, Writer};
use crate::access::Author;
use crate::changes::Changes;
use crate::database::Database;
use crate::stream::Stream;
use crate::{Clock, Error, Ledger, Result};

const QUEUE_LENGTH_MAX: usize = 2_048;
/// From joining the queue to the answer.
const DEADLINE: Duration = Duration::from_secs(4);

impl Ledger {
    /// Runs `decide` and commits what it did. Its result is returned only after the commit, a refusal included.
    ///
    /// `decide` may run several times, and must have no effect but through its [`Unit`]. `reads` names the existing
    /// streams that it will look at; any other is taken to be new, at the price of a retry if it is not.
    pub(crate) async fn write<T, F>(&self, author: Author, reads: Vec<Stream>, decide: F) -> Result<T>
    where
        T: Serialize + Send + 'static,
        F: FnMut(&mut Unit<'_>) -> Result<T> + Send + 'static,
    {
        let (reply, answer) = oneshot::channel();
        let job = Command {
            ledger: self.clone(),
            author,
            reads,
            decide,
            is_receipt_paid_for: false,
            outcome: None,
            reply,
        };
        self.0.writers.submit(author.brand, Box::new(job))?;
        match tokio::time::timeout(DEADLINE, answer).await {
            Ok(Ok(outcome)) => outcome,
            Ok(Err(_)) => Err(Error::Internal("the brand's writer stopped".to_owned())),
            Err(_) => Err(Error::Unavailable("The database did not confirm the write in time".to_owned())),
        }
    }
}

pub(crate) struct Writers {
    shared: Arc<Shared>,
    queues: Mutex<HashMap<BrandId, Queues>>,
}

struct Queues {
    cached: mpsc::Sender<Box<dyn Job>>,
    /// For jobs whose streams must be [loaded first](ahead).
    uncached: mpsc::Sender<Box<dyn Job>>,
}

impl Writers {
    pub fn new(database: Database, changes: Arc<Changes>, clock: Clock, cache_bytes: u64) -> Self {
        Self {
            shared: Arc::new(Shared::new(database, changes, clock, cache_bytes)),
            queues: Mutex::default(),
        }
    }

    fn submit(&self, brand: BrandId, job: Box<dyn Job>) -> Result<()> {
        let is_cached = job.reads().iter().all(|read| self.shared.has(brand, read.id));
        let mut queues = self.queues.lock().unwrap_or_else(PoisonError::into_inner);
        let queues = queues.entry(brand).or_insert_with(|| self.start(brand));
        if queues.cached.is_closed() || queues.uncached.is_closed() {
            *queues = self.start(brand);
        }
        let queue = if is_cached { &queues.cached } else { &queues.uncached };
        queue.try_send(job).map_err(|_| Error::Unavailable("Too many writes are waiting".to_owned()))
    }

    fn start(&self, brand: BrandId) -> Queues {
        let (cached, for_writer) = mpsc::channel(QUEUE_LENGTH_MAX);
        let (uncached, for_loader) = mpsc::channel(QUEUE_LENGTH_MAX);
        let (loaded, from_loader) = mpsc::channel(1);
        tokio::spawn(ahead::run(brand, self.shared.clone(), for_loader, loaded));
        tokio::spawn(Writer::new(brand, self.shared.clone()).run(for_writer, from_loader));
        Queues { cached, uncached }
    }
}

type Jobs = Vec<Box<dyn Job>>;

/// A [`Command`] with its types erased.
trait Job: Send {
    /// Empty streams, but for those that it carries.
    fn reads(&self) -> &[Stream];
    /// Keeps a state that was loaded for it, since the cache may have no room for that.
    fn carry(&mut self, stream: Stream);
    fn is_abandoned(&self) -> bool;
    fn decide(&mut self, batch: &mut Batch, clock: &Clock);
    fn answer(self: Box<Self>, committed: Result<()>);

    fn is_reading(&self, stream: Uuid) -> bool {
        self.reads().iter().any(|read| read.id == stream)
    }
}

struct Command<T, F> {
    ledger: Ledger,
    author: Author,
    reads: Vec<Stream>,
    decide: F,
    is_receipt_paid_for: bool,
    outcome: Option<Result<T>>,
    reply: oneshot::Sender<Result<T>>,
}

impl<T, F> Job for Command<T, F>
where
    T: Serialize + Send,
    F: FnMut(&mut Unit<'_>) -> Result<T> + Send,
{
    fn reads(&self) -> &[Stream] {
        &self.reads
    }

    fn carry(&mut self, stream: Stream) {
        self.reads.retain(|read| read.id != stream.id);
        self.reads.push(stream);
    }

    fn is_abandoned(&self) -> bool {
        self.reply.is_closed()
    }

    fn decide(&mut self, batch: &mut Batch, clock: &Clock) {
        let mut unit = Unit::new(batch, self.author, clock.now());
        let mut outcome = (self.decide)(&mut unit);
        // Once, however often this is decided. A receipt that comes with an event is bounded by that event's budget.
        if !self.is_receipt_paid_for && (matches!(outcome, Err(Error::Refused(_))) || unit.changed_nothing())
        {
            match self.ledger.pay_for_receipt(&self.author) {
                Ok(()) => self.is_receipt_paid_for = true,
                Err(error) => outcome = Err(error),
            }
        }
        let receipt = self.ledger.0.outcomes.receipt(&self.author, &outcome, unit.subjects());
        self.outcome = Some(receipt.and_then(|receipt| {
            unit.finish(outcome.is_ok(), receipt);
            outcome
        }));
    }

    fn answer(self: Box<Self>, committed: Result<()>) {
        let undecided = || Err(Error::Internal("a command was committed without a decision".to_owned()));
        let Self { reply, outcome, .. } = *self;
        // The caller may have stopped waiting; its idempotency record still tells it the outcome.
        drop(reply.send(committed.and_then(|()| outcome.unwrap_or_else(undecided))));
    }
}
