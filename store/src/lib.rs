//! The storage engine: connections, streams, group commit, snapshots, the vault, idempotency, following the log and
//! leader election. It knows that a brand has a log and that a stream has an aggregate, and nothing of any feature.
//!
//! Start with [`Writer`] and [`Command`]: every write goes through them.

mod budget;
mod cache_metrics;
mod changes;
mod clock;
mod context;
pub mod database;
mod error;
mod failure_logger;
mod idempotency;
mod jobs;
mod key_folder;
mod leader;
pub mod log;
mod progress;
mod replay;
mod replica;
mod stream;
mod vault;
mod write;

use sqlx::postgres::PgConnectOptions;
use tokio::task::JoinSet;
use uuid::Uuid;

pub use self::budget::{Budget, Charge};
pub use self::cache_metrics::CacheMetrics;
pub use self::changes::{ChangeTracker, Generation, LogicalTime};
pub use self::clock::Clock;
pub use self::context::{Precondition, RequestContext, WriteContext};
pub use self::database::Database;
pub use self::error::{Constraint, Error, Result};
pub use self::failure_logger::FailureLogger;
pub use self::idempotency::Idempotency;
pub use self::jobs::{Job, JobState, Jobs};
pub use self::key_folder::{KeyFolder, LazyKey};
pub use self::leader::LeaderElection;
pub use self::log::{Entry, Log, StreamScan};
pub use self::progress::{Progress, Stage};
pub use self::replica::{Replica, WalPosition};
pub use self::stream::{Stream, StreamId};
pub use self::vault::{Record, Vault};
pub use self::write::{Command, Execute, States, UnitOfWork, Writer, load, snapshots};

/// The settings of a [`Store`].
pub struct Options {
    pub database: PgConnectOptions,
    pub replica: Option<PgConnectOptions>,
    pub connections_max: usize,
    pub keys: KeyFolder,
    /// The size of the cache of streams; 0 turns it off.
    pub cache_bytes: u64,
    /// Limits the idempotency records that come with no event, for each [untrusted caller](Idempotency::charged_to).
    pub no_op_budget: Budget<Uuid>,
    pub clock: Clock,
    /// Whether this node may be elected for the work that one node does for all.
    pub may_lead: bool,
}

/// The engine's parts, for wiring: each service takes clones of those that it uses. Clones share their state.
pub struct Store {
    pub database: Database,
    pub replica: Replica,
    pub log: Log,
    pub vault: Vault,
    pub writer: Writer,
    pub changes: ChangeTracker,
    pub leader: LeaderElection,
    pub jobs: Jobs,
    pub keys: KeyFolder,
    pub clock: Clock,
}

impl Store {
    /// Connects on first use. Call [`Database::migrate`] first, and [`Store::start`] to serve.
    pub fn new(options: Options) -> Self {
        let Options { database, replica, connections_max, keys, cache_bytes, no_op_budget, clock, may_lead } =
            options;
        let (database, changes) = (Database::new(database, connections_max), ChangeTracker::new());
        let records = idempotency::IdempotencyRecords::new(database.clone(), keys.clone(), no_op_budget);
        Self {
            replica: Replica::new(
                database.clone(),
                replica.map(|options| Database::new(options, connections_max)),
            ),
            log: Log::new(database.clone()),
            vault: Vault::new(database.clone()),
            writer: Writer::new(database.clone(), changes.clone(), clock.clone(), records, cache_bytes),
            leader: LeaderElection::new(database.clone(), may_lead),
            jobs: Jobs::new(database.clone()),
            database,
            changes,
            keys,
            clock,
        }
    }

    /// Follows the log, so that caches can be used, until the returned set is dropped.
    pub async fn start(&self) -> Result<JoinSet<()>> {
        self.writer.load_idempotency_key()?;
        Ok(JoinSet::from_iter([self.changes.start_following(self.database.clone()).await?]))
    }
}
