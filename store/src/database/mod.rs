//! Connections to Postgres, with a deadline and a measurement on every statement.

mod pool;

use std::sync::Arc;
use std::time::{Duration, Instant};

use chrono::{DateTime, TimeDelta, Utc};
use cqrs_es::persist::{PersistedEventRepository, PersistenceError, SerializedEvent};
use deadpool::managed;
use deadpool::managed::{PoolError, QueueMode};
use futures::future::BoxFuture;
use postgres_es::PostgresEventRepository;
use sqlx::postgres::{PgConnectOptions, PgPoolOptions};
use sqlx::{ConnectOptions, PgConnection, PgPool};
use tokio::sync::Semaphore;
use tokio::time::timeout;
use uuid::Uuid;

use self::pool::{Connector, ping};
use crate::{Clock, Error, Result};

pub use self::pool::PooledConnection;

/// The time allowed for getting a connection and running a statement, together.
pub const DEADLINE: Duration = Duration::from_secs(3);
/// An SQL condition that always holds, and makes its statement give up on a lock just before the [`DEADLINE`].
///
/// Postgres goes on waiting after a client has hung up. While a commit waits for a missing standby, each retry of a
/// statement that needs the same row would otherwise keep a connection of the server's, until none is left.
pub const LIMIT_LOCK_WAITS: &str = "set_config('lock_timeout', '2500ms', true) <> ''";
const CONNECT_DEADLINE: Duration = Duration::from_secs(10);
const WHOLE_STREAM_CONNECTIONS_MAX: u32 = 2;
/// Few enough that the committers and the log's follower, which queue behind these, soon get a connection.
const WAITING_STATEMENTS_MAX: usize = 2_048;
const SWEPT_AT_ONCE: u64 = 5_000;
const CLOCK_SKEW_MAX: TimeDelta = TimeDelta::seconds(2);

#[derive(Clone)]
pub struct Database {
    pool: managed::Pool<Connector>,
    /// A permit for each statement that may wait for a connection.
    wait_permits: Arc<Semaphore>,
    /// A second pool, for reading whole streams through postgres-es, which accepts only sqlx's.
    whole_streams: PgPool,
}

impl Database {
    pub(crate) fn new(options: PgConnectOptions, connections_max: usize) -> Self {
        let options = options.disable_statement_logging();
        let whole_streams = PgPoolOptions::new()
            .max_connections(WHOLE_STREAM_CONNECTIONS_MAX)
            .acquire_timeout(DEADLINE)
            .idle_timeout(Duration::from_secs(30))
            .after_release(|connection, _| Box::pin(async { ping(connection).await.map(|()| true) }))
            .connect_lazy_with(options.clone());
        // The backend that worked last still has its plans in the processor's cache.
        let pool = managed::Pool::builder(Connector::new(options)).queue_mode(QueueMode::Lifo);
        let pool = pool.max_size(connections_max).build();
        Self {
            pool: pool.expect("only timeouts need a runtime, and none is set"),
            wait_permits: Arc::new(Semaphore::new(WAITING_STATEMENTS_MAX)),
            whole_streams,
        }
    }

    /// Runs one statement, or refuses at once if too many wait for a connection. `name` labels it in the metrics.
    pub async fn run<T>(
        &self,
        name: &'static str,
        statement: impl AsyncFnOnce(&mut PgConnection) -> sqlx::Result<T>,
    ) -> Result<T> {
        let full = |_| Error::Unavailable("Too many statements are waiting".to_owned());
        let permit = self.wait_permits.try_acquire().map_err(full)?;
        let mut pooled = self.acquire().await?;
        drop(permit);
        pooled.run(name, statement).await
    }

    /// Applies the pending migrations. This makes the first connection, which may have
    /// to wake a server or pass over several.
    pub async fn migrate(&self, connect_deadline: Duration) -> Result<ledger_migrations::Migrated> {
        Ok(ledger_migrations::migrate(&mut self.connect_within(connect_deadline).await?).await?)
    }

    /// Checks that the database answers, and that this node's clock, which dates events and decisions, agrees with
    /// it.
    pub async fn check_ready(&self, clock: &Clock) -> Result<()> {
        let before = DateTime::from(clock.now());
        let ask = sqlx::query_scalar("SELECT clock_timestamp()");
        let theirs: DateTime<Utc> =
            self.run("ready", async |db: &mut PgConnection| ask.fetch_one(db).await).await?;
        let skew = (before - theirs).max(theirs - DateTime::from(clock.now()));
        if skew > CLOCK_SKEW_MAX {
            let seconds = skew.num_seconds();
            return Err(Error::Unavailable(format!(
                "This node's clock is {seconds} s away from the database's"
            )));
        }
        Ok(())
    }

    /// Deletes the rows that meet a condition, in small steps.
    pub async fn sweep(&self, table: &str, condition: &str) -> Result<()> {
        self.sweep_in_steps(table, condition, SWEPT_AT_ONCE).await
    }

    /// As [`Database::sweep`], for rows so large that fewer must go at once.
    pub async fn sweep_in_steps(&self, table: &str, condition: &str, rows_at_once: u64) -> Result<()> {
        let sql = format!(
            "DELETE FROM {table} WHERE ctid = ANY(ARRAY( \
             SELECT ctid FROM {table} WHERE {condition} LIMIT {rows_at_once} FOR UPDATE SKIP LOCKED))"
        );
        loop {
            let step = sqlx::query(&sql);
            if self.run("sweep", async |db: &mut PgConnection| step.execute(db).await).await?.rows_affected()
                < rows_at_once
            {
                return Ok(());
            }
        }
    }

    /// Takes a connection for several statements, which share one deadline. Unlike [`Database::run`], it waits
    /// however many others are waiting.
    pub fn acquire(&self) -> BoxFuture<'_, Result<PooledConnection>> {
        Box::pin(async move {
            let deadline = tokio::time::Instant::now() + DEADLINE;
            match tokio::time::timeout_at(deadline, self.pool.get()).await {
                Ok(Ok(slot)) => Ok(PooledConnection { slot, deadline }),
                Ok(Err(PoolError::Backend(error))) => Err(error.into()),
                Ok(Err(error)) => Err(Error::Unavailable(format!("The database is unavailable: {error}"))),
                Err(_) => Err(too_slow()),
            }
        })
    }

    /// A connection outside the pool and its deadlines, for long work.
    pub fn dedicated(&self) -> BoxFuture<'_, Result<PgConnection>> {
        Box::pin(self.connect_within(CONNECT_DEADLINE))
    }

    async fn connect_within(&self, deadline: Duration) -> Result<PgConnection> {
        Ok(timeout(deadline, self.pool.manager().options.connect()).await.map_err(|_| too_slow())??)
    }

    pub(crate) async fn events_after<A: cqrs_es::Aggregate>(
        &self,
        id: Uuid,
        sequence: i64,
    ) -> Result<Vec<SerializedEvent>> {
        let (repository, id) = (PostgresEventRepository::new(self.whole_streams.clone()), id.to_string());
        let started = Instant::now();
        let events = timeout(DEADLINE, repository.get_last_events::<A>(&id, sequence as usize)).await;
        measure("whole_stream", started);
        events.map_err(|_| too_slow())?.map_err(|error| match error {
            PersistenceError::ConnectionError(cause) | PersistenceError::UnknownError(cause) => {
                match cause.downcast::<sqlx::Error>() {
                    Ok(cause) => Error::from(*cause),
                    Err(cause) => Error::Unavailable(format!("The database is unavailable: {cause}")),
                }
            }
            other => Error::Internal(format!("cannot read stream {id}: {other}")),
        })
    }
}

fn measure(name: &'static str, started: Instant) {
    metrics::histogram!("ledger_db_query_duration_seconds", "query" => name).record(started.elapsed());
}

/// The error for a missed deadline.
pub fn too_slow() -> Error {
    Error::Unavailable("The database did not answer in time".to_owned())
}
