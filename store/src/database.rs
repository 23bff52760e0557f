//! Connections to Postgres, with a deadline and a measurement on every statement.
//!
//! The pool is deadpool's, because sqlx's pings a connection after every use: that is a second round trip
//! for each status check, and with no deadline it holds a slot for as long as the network is silent.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use chrono::{DateTime, TimeDelta, Utc};
use cqrs_es::persist::{PersistedEventRepository, PersistenceError, SerializedEvent};
use deadpool::managed;
use deadpool::managed::{Metrics, Object, PoolError, RecycleError, RecycleResult};
use postgres_es::PostgresEventRepository;
use sqlx::postgres::{PgConnectOptions, PgPoolOptions};
use sqlx::{ConnectOptions, Connection, PgConnection, PgPool};
use tokio::sync::Semaphore;
use tokio::time::timeout;
use uuid::Uuid;

use crate::{Clock, Error, Result};

/// For getting a connection and running a statement together.
pub const DEADLINE: Duration = Duration::from_secs(3);
const CONNECT_DEADLINE: Duration = Duration::from_secs(10);
const PING_DEADLINE: Duration = Duration::from_secs(1);
/// A connection that has rested longer is pinged before it is used.
const TRUSTED_REST: Duration = Duration::from_secs(1);
const WHOLE_STREAM_CONNECTIONS_MAX: u32 = 2;
/// Few enough that the writers and the follower, which queue behind them, soon get a connection.
const WAITING_STATEMENTS_MAX: usize = 2_048;
const SWEPT_AT_ONCE: u64 = 5_000;
const CLOCK_SKEW_MAX: TimeDelta = TimeDelta::seconds(2);

#[derive(Clone)]
pub struct Database {
    pool: managed::Pool<Connector>,
    places_in_line: Arc<Semaphore>,
    /// postgres-es takes only sqlx's pool.
    whole_streams: PgPool,
}

impl Database {
    pub fn new(options: PgConnectOptions, connections_max: usize) -> Self {
        let options = options.application_name("license-ledger").disable_statement_logging();
        let whole_streams = PgPoolOptions::new()
            .max_connections(WHOLE_STREAM_CONNECTIONS_MAX)
            .acquire_timeout(DEADLINE)
            .idle_timeout(Duration::from_secs(30))
            .after_release(|connection, _| Box::pin(async { ping(connection).await.map(|()| true) }))
            .connect_lazy_with(options.clone());
        let pool = managed::Pool::builder(Connector { options, losses: AtomicU64::new(0) })
            .max_size(connections_max)
            .build();
        Self {
            pool: pool.expect("only timeouts need a runtime, and none is set"),
            places_in_line: Arc::new(Semaphore::new(WAITING_STATEMENTS_MAX)),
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
        let place = self.places_in_line.try_acquire().map_err(full)?;
        let mut pooled = self.acquire().await?;
        drop(place);
        pooled.run(name, statement).await
    }

    /// Says how many migrations were applied.
    pub async fn migrate(&self) -> Result<usize> {
        Ok(ledger_migrations::migrate(&mut self.dedicated().await?).await?)
    }

    /// The database answers, and this node's clock, which dates events and judges expiry, agrees with it.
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
        let sql = format!(
            "DELETE FROM {table} WHERE ctid = ANY(ARRAY( \
             SELECT ctid FROM {table} WHERE {condition} LIMIT {SWEPT_AT_ONCE} FOR UPDATE SKIP LOCKED))"
        );
        loop {
            let step = sqlx::query(&sql);
            if self.run("sweep", async |db: &mut PgConnection| step.execute(db).await).await?.rows_affected()
                < SWEPT_AT_ONCE
            {
                return Ok(());
            }
        }
    }

    /// A connection for several statements, which share one deadline. It is waited for however long the line is.
    pub async fn acquire(&self) -> Result<PooledConnection> {
        let deadline = tokio::time::Instant::now() + DEADLINE;
        match tokio::time::timeout_at(deadline, self.pool.get()).await {
            Ok(Ok(slot)) => Ok(PooledConnection { slot, deadline }),
            Ok(Err(PoolError::Backend(error))) => Err(error.into()),
            Ok(Err(error)) => Err(Error::Unavailable(format!("The database is unavailable: {error}"))),
            Err(_) => Err(too_slow()),
        }
    }

    /// A connection outside the pool and its deadlines, for long work.
    pub async fn dedicated(&self) -> Result<PgConnection> {
        Ok(timeout(CONNECT_DEADLINE, self.pool.manager().options.connect())
            .await
            .map_err(|_| too_slow())??)
    }

    pub(crate) async fn whole_stream<A: cqrs_es::Aggregate>(&self, id: Uuid) -> Result<Vec<SerializedEvent>> {
        let (repository, id) = (PostgresEventRepository::new(self.whole_streams.clone()), id.to_string());
        let started = Instant::now();
        let events = timeout(DEADLINE, repository.get_events::<A>(&id)).await;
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

pub struct PooledConnection {
    slot: Object<Connector>,
    deadline: tokio::time::Instant,
}

impl PooledConnection {
    /// For work that no request's answer depends on being quick.
    pub fn extended_by(self, time: Duration) -> Self {
        Self { deadline: self.deadline + time, ..self }
    }

    pub async fn run<T>(
        &mut self,
        name: &'static str,
        statement: impl AsyncFnOnce(&mut PgConnection) -> sqlx::Result<T>,
    ) -> Result<T> {
        let started = Instant::now();
        self.slot.rested_since = None;
        let result = tokio::time::timeout_at(self.deadline, statement(&mut self.slot.connection)).await;
        measure(name, started);
        if matches!(&result, Ok(Err(error)) if is_outdated_statement(error))
            && let Some(pool) = Object::pool(&self.slot)
        {
            // The resting connections have prepared it too, and would each fail a request.
            pool.retain(|_, _| false);
        }
        let result = result.map_err(|_| too_slow()).and_then(|result| result.map_err(Error::from));
        if matches!(result, Err(Error::Unavailable(_))) {
            self.slot.is_spoiled = true;
            // What ended this connection has probably ended the resting ones too.
            if let Some(pool) = Object::pool(&self.slot) {
                pool.manager().losses.fetch_add(1, Ordering::Relaxed);
            }
        } else {
            self.slot.rested_since = Some(Instant::now());
        }
        result
    }

    /// While set, the connection is closed instead of reused, which ends a transaction that was left open.
    pub(crate) fn set_in_transaction(&mut self, in_transaction: bool) {
        self.slot.is_spoiled = in_transaction;
    }
}

/// A statement that was prepared before a rebuild or migration changed its columns fails for good.
fn is_outdated_statement(error: &sqlx::Error) -> bool {
    error.as_database_error().and_then(|error| error.code()).is_some_and(|code| code == "0A000")
}

fn measure(name: &'static str, started: Instant) {
    metrics::histogram!("ledger_db_query_duration_seconds", "query" => name).record(started.elapsed());
}

pub fn too_slow() -> Error {
    Error::Unavailable("The database did not answer in time".to_owned())
}

async fn ping(connection: &mut PgConnection) -> sqlx::Result<()> {
    timeout(PING_DEADLINE, connection.ping()).await.map_err(|_| sqlx::Error::PoolTimedOut)?
}

struct Connector {
    options: PgConnectOptions,
    /// How many connections have failed.
    losses: AtomicU64,
}

struct Slot {
    connection: PgConnection,
    /// `None` while a statement runs, so that one that was abandoned leaves the connection in doubt.
    rested_since: Option<Instant>,
    /// The losses that this connection is known to have survived.
    losses: u64,
    is_spoiled: bool,
}

impl managed::Manager for Connector {
    type Type = Slot;
    type Error = sqlx::Error;

    async fn create(&self) -> sqlx::Result<Slot> {
        let losses = self.losses.load(Ordering::Relaxed);
        Ok(Slot { connection: self.options.connect().await?, rested_since: None, losses, is_spoiled: false })
    }

    async fn recycle(&self, slot: &mut Slot, _: &Metrics) -> RecycleResult<sqlx::Error> {
        if slot.is_spoiled {
            return Err(RecycleError::message("the connection is not fit for reuse"));
        }
        let losses = self.losses.load(Ordering::Relaxed);
        if slot.losses != losses || slot.rested_since.is_none_or(|since| since.elapsed() > TRUSTED_REST) {
            ping(&mut slot.connection).await?;
            slot.losses = losses;
        }
        Ok(())
    }
}
