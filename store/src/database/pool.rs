//! The pool's connections, and when one is reused, pinged or discarded.
//!
//! The pool is deadpool's, because sqlx's pings a connection after every use: that doubles the round trips of a
//! one-statement request, and with no deadline it holds a slot for as long as the network is silent.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use deadpool::managed;
use deadpool::managed::{Metrics, Object, RecycleError, RecycleResult};
use sqlx::postgres::PgConnectOptions;
use sqlx::{ConnectOptions, Connection, Executor, PgConnection};
use tokio::time::timeout;

use super::{measure, too_slow};
use crate::{Error, Result};

const PING_DEADLINE: Duration = Duration::from_secs(1);
/// A connection that has been idle for longer is pinged before it is used.
const IDLE_WITHOUT_PING_MAX: Duration = Duration::from_secs(1);

/// A connection from the pool, with the deadline that all its statements share.
pub struct PooledConnection {
    pub(super) slot: Object<Connector>,
    pub(super) deadline: tokio::time::Instant,
}

impl PooledConnection {
    /// Postpones the deadline, for statements that are expected to be slow.
    pub fn extended_by(self, time: Duration) -> Self {
        Self { deadline: self.deadline + time, ..self }
    }

    pub async fn run<T>(
        &mut self,
        name: &'static str,
        statement: impl AsyncFnOnce(&mut PgConnection) -> sqlx::Result<T>,
    ) -> Result<T> {
        let started = Instant::now();
        self.slot.idle_since = None;
        let result = tokio::time::timeout_at(self.deadline, statement(&mut self.slot.connection)).await;
        measure(name, started);
        match result {
            Ok(Ok(value)) => {
                self.slot.idle_since = Some(Instant::now());
                Ok(value)
            }
            Ok(Err(error)) => {
                if is_outdated_statement(&error) {
                    self.forget_statements().await;
                }
                Err(self.fail(Some(error)))
            }
            Err(_) => Err(self.fail(None)),
        }
    }

    /// A pooler keeps the server's connection open when ours closes, and with it the outdated statement.
    async fn forget_statements(&mut self) {
        self.slot.must_discard = true;
        let forget = self.slot.connection.execute("ROLLBACK; DEALLOCATE ALL");
        let outcome = tokio::time::timeout_at(self.deadline, forget).await;
        if let Err(error) = outcome.unwrap_or(Err(sqlx::Error::PoolTimedOut)) {
            tracing::warn!(%error, "cannot drop outdated prepared statements");
        }
    }

    /// Decides which connections may still be used after a statement has failed, or without a `cause` timed out.
    fn fail(&mut self, cause: Option<sqlx::Error>) -> Error {
        let pool = Object::pool(&self.slot);
        if let Some(pool) = pool.as_ref().filter(|_| cause.as_ref().is_some_and(is_outdated_statement)) {
            // The idle connections may have prepared the statement too, and would each fail a request.
            pool.retain(|_, _| false);
        }
        let error = cause.map_or_else(too_slow, Error::from);
        if matches!(error, Error::Unavailable(_)) {
            self.slot.must_discard = true;
            // What broke this connection has probably broken the idle ones too, so have them pinged.
            if let Some(pool) = pool {
                pool.manager().failures.fetch_add(1, Ordering::Relaxed);
            }
        } else {
            self.slot.idle_since = Some(Instant::now());
        }
        error
    }

    /// Closes this connection and the idle ones, so that the next statement searches the hosts again.
    pub(crate) fn leave_server(mut self) {
        self.slot.must_discard = true;
        if let Some(pool) = Object::pool(&self.slot) {
            pool.retain(|_, _| false);
        }
    }

    /// While set, the connection is closed instead of reused, which ends a transaction that was left open.
    pub(crate) fn set_in_transaction(&mut self, in_transaction: bool) {
        self.slot.must_discard = in_transaction;
    }
}

/// Whether a statement was prepared before a rebuild or migration changed its columns. It then fails on that
/// connection for good.
fn is_outdated_statement(error: &sqlx::Error) -> bool {
    error.as_database_error().and_then(|error| error.code()).is_some_and(|code| code == "0A000")
}

pub(super) async fn ping(connection: &mut PgConnection) -> sqlx::Result<()> {
    timeout(PING_DEADLINE, connection.ping()).await.map_err(|_| sqlx::Error::PoolTimedOut)?
}

pub(super) struct Connector {
    pub options: PgConnectOptions,
    /// How many connections have failed.
    failures: AtomicU64,
}

impl Connector {
    pub fn new(options: PgConnectOptions) -> Self {
        Self { options, failures: AtomicU64::new(0) }
    }
}

pub(super) struct Slot {
    connection: PgConnection,
    /// `None` while a statement runs, so that the connection is pinged if that statement is cancelled.
    idle_since: Option<Instant>,
    /// The value of [`Connector::failures`] when this connection was last known to work.
    failures: u64,
    must_discard: bool,
}

impl managed::Manager for Connector {
    type Type = Slot;
    type Error = sqlx::Error;

    async fn create(&self) -> sqlx::Result<Slot> {
        let failures = self.failures.load(Ordering::Relaxed);
        Ok(Slot {
            connection: self.options.connect().await?,
            idle_since: None,
            failures,
            must_discard: false,
        })
    }

    async fn recycle(&self, slot: &mut Slot, _: &Metrics) -> RecycleResult<sqlx::Error> {
        if slot.must_discard {
            return Err(RecycleError::message("the connection is not fit for reuse"));
        }
        let failures = self.failures.load(Ordering::Relaxed);
        if slot.failures != failures
            || slot.idle_since.is_none_or(|since| since.elapsed() > IDLE_WITHOUT_PING_MAX)
        {
            ping(&mut slot.connection).await?;
            slot.failures = failures;
        }
        Ok(())
    }
}
