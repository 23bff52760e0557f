//! A streaming replica that takes searches and reports off the primary.
//!
//! It serves a read only once it has replayed all that the primary had committed when the read began, so its answers
//! are never older than the primary's. Where it lags or fails, the primary serves.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use sqlx::PgConnection;
use tokio::time::{sleep, timeout};

use crate::database::PooledConnection;
use crate::{Database, Error, FailureLogger, Result, database};

const CATCH_UP_PAUSE: Duration = Duration::from_millis(2);
const CATCH_UP_MAX: Duration = Duration::from_millis(50);
/// The time allowed for a read on the replica. It leaves time to repeat the read on the primary, within the five
/// seconds that a request may take.
const DEADLINE: Duration = Duration::from_secs(1);
/// How long the replica is skipped after a failure, so that not every request waits for it to fail.
const BACKOFF: Duration = Duration::from_secs(2);

/// Reads a [`PrimaryLsn`]. LSNs are comparable only within one cluster and timeline, and say nothing of another
/// database.
const ASK_PRIMARY: &str = "SELECT place::text, system_identifier, current_database()::text, \
        ('x' || left(pg_walfile_name(place), 8))::bit(32)::integer \
    FROM pg_control_system(), pg_current_wal_flush_lsn() place";
/// Whether the replica has replayed up to an LSN; NULL if it does not replay the primary's history. A standby's
/// control file names a new timeline by its next restartpoint at the latest.
const ASK_REPLICA: &str = "SELECT CASE WHEN pg_is_in_recovery() AND system_identifier = $2 \
            AND current_database() = $3 AND greatest(timeline_id, min_recovery_end_timeline) = $4 \
        THEN pg_last_wal_replay_lsn() >= $1::pg_lsn END \
    FROM pg_control_system(), pg_control_checkpoint(), pg_control_recovery()";

/// Routes reads to the standby. If none is configured, it leaves every read to the primary.
#[derive(Clone)]
pub struct Replica {
    primary: Database,
    standby: Option<Arc<Standby>>,
}

struct Standby {
    database: Database,
    /// When the standby may be tried again, and the logger of its failures.
    health: Mutex<(Instant, FailureLogger)>,
}

/// A position in the primary's write-ahead log. It is empty if there is no replica, or the primary would not tell.
pub struct WalPosition(Option<PrimaryLsn>);

/// The LSN as text, the cluster's identifier, the database's name and the timeline.
type PrimaryLsn = (String, i64, String, i32);

impl Standby {
    fn new(database: Database) -> Self {
        // An alert on a rate needs the series before its first increment.
        for server in ["replica", "primary"] {
            reads_by(server).increment(0);
        }
        Self {
            database,
            health: Mutex::new((Instant::now(), FailureLogger::new("reading from the replica"))),
        }
    }

    fn is_backing_off(&self) -> bool {
        Instant::now() < self.health.lock().unwrap_or_else(PoisonError::into_inner).0
    }

    /// Logs an outcome, and starts the backoff if it is a failure.
    fn record<T>(&self, outcome: Result<T>) -> Option<T> {
        let (retry_at, failure_logger) = &mut *self.health.lock().unwrap_or_else(PoisonError::into_inner);
        failure_logger.record(outcome.as_ref().map(drop));
        if outcome.is_err() {
            *retry_at = Instant::now() + BACKOFF;
        }
        outcome.ok()
    }

    async fn wait_for(&self, (lsn, cluster, database, timeline): &PrimaryLsn) -> Result<PooledConnection> {
        let (mut pooled, started) = (self.database.acquire().await?, Instant::now());
        loop {
            let ask = sqlx::query_scalar(ASK_REPLICA).bind(lsn).bind(cluster).bind(database).bind(timeline);
            match pooled.run("replica_lag", async |db: &mut PgConnection| ask.fetch_one(db).await).await? {
                Some(true) => return Ok(pooled),
                Some(false) if started.elapsed() < CATCH_UP_MAX => sleep(CATCH_UP_PAUSE).await,
                Some(false) => return Err(Error::Unavailable("it lags behind the primary".to_owned())),
                None => {
                    // It may have been promoted, and another of the URL's hosts may be the standby now.
                    pooled.leave_server();
                    return Err(Error::Unavailable("it is not a standby of this database".to_owned()));
                }
            }
        }
    }
}

impl Replica {
    pub(crate) fn new(primary: Database, standby: Option<Database>) -> Self {
        Self { primary, standby: standby.map(Standby::new).map(Arc::new) }
    }

    /// The position that the replica must reach to serve a read that begins now. Without a replica, it runs no
    /// statement.
    pub async fn primary_position(&self) -> Result<WalPosition> {
        let Some(standby) = &self.standby else { return Ok(WalPosition(None)) };
        let ask = sqlx::query_as(ASK_PRIMARY);
        match self.primary.run("moment", async |db: &mut PgConnection| ask.fetch_one(db).await).await {
            Ok(lsn) => Ok(WalPosition(Some(lsn))),
            // A primary that withholds these functions can still serve the read.
            Err(refusal @ Error::Internal(_)) => Ok(WalPosition(standby.record(Err(refusal)))),
            Err(error) => Err(error),
        }
    }

    /// Runs a statement on the replica, once that has replayed up to `position`. On `None`, the caller must run it on
    /// the primary.
    pub async fn try_run<T>(
        &self,
        name: &'static str,
        position: &WalPosition,
        statement: impl AsyncFnOnce(&mut PgConnection) -> sqlx::Result<T>,
    ) -> Option<T> {
        let standby = self.standby.as_ref()?;
        let mut found = None;
        if let Some(lsn) = &position.0
            && !standby.is_backing_off()
        {
            let read = timeout(DEADLINE, async { standby.wait_for(lsn).await?.run(name, statement).await });
            found = standby.record(read.await.unwrap_or_else(|_| Err(database::too_slow())));
        }
        reads_by(if found.is_some() { "replica" } else { "primary" }).increment(1);
        found
    }
}

fn reads_by(server: &'static str) -> metrics::Counter {
    metrics::counter!("ledger_replica_reads_total", "served_by" => server)
}
