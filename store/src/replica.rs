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
/// Leaves the primary its own deadline within the five seconds that a request may take.
const DEADLINE: Duration = Duration::from_secs(1);
/// After a failure, so that not every request pays for finding it out.
const REST: Duration = Duration::from_secs(2);

/// Places in the write-ahead log compare only within one cluster and timeline, and say nothing of another database.
const ASK_PRIMARY: &str = "SELECT place::text, system_identifier, current_database()::text, \
        ('x' || left(pg_walfile_name(place), 8))::bit(32)::integer \
    FROM pg_control_system(), pg_current_wal_flush_lsn() place";
/// NULL if it does not replay the primary's history. A standby's control file names a new timeline by its next
/// restartpoint at the latest.
const ASK_REPLICA: &str = "SELECT CASE WHEN pg_is_in_recovery() AND system_identifier = $2 \
            AND current_database() = $3 AND greatest(timeline_id, min_recovery_end_timeline) = $4 \
        THEN pg_last_wal_replay_lsn() >= $1::pg_lsn END \
    FROM pg_control_system(), pg_control_checkpoint(), pg_control_recovery()";

/// Without a standby, it sends every read to the primary.
#[derive(Clone)]
pub struct Replica {
    primary: Database,
    standby: Option<Arc<Standby>>,
}

struct Standby {
    database: Database,
    health: Mutex<(Instant, FailureLogger)>,
}

/// How far the primary had come, if there is a replica to ask.
pub struct Moment(Option<Place>);

/// In the write-ahead log, with the cluster, the database and the timeline.
type Place = (String, i64, String, i32);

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

    fn is_resting(&self) -> bool {
        Instant::now() < self.health.lock().unwrap_or_else(PoisonError::into_inner).0
    }

    fn note<T>(&self, outcome: Result<T>) -> Option<T> {
        let (rests_until, failure_log) = &mut *self.health.lock().unwrap_or_else(PoisonError::into_inner);
        failure_log.record(outcome.as_ref().map(drop));
        if outcome.is_err() {
            *rests_until = Instant::now() + REST;
        }
        outcome.ok()
    }

    async fn caught_up(&self, (place, cluster, database, timeline): &Place) -> Result<PooledConnection> {
        let (mut pooled, started) = (self.database.acquire().await?, Instant::now());
        loop {
            let ask = sqlx::query_scalar(ASK_REPLICA).bind(place).bind(cluster).bind(database).bind(timeline);
            match pooled.run("replica_lag", async |db: &mut PgConnection| ask.fetch_one(db).await).await? {
                Some(true) => return Ok(pooled),
                Some(false) if started.elapsed() < CATCH_UP_MAX => sleep(CATCH_UP_PAUSE).await,
                Some(false) => return Err(Error::Unavailable("it lags behind the primary".to_owned())),
                None => return Err(Error::Unavailable("it is not a standby of this database".to_owned())),
            }
        }
    }
}

impl Replica {
    pub(crate) fn new(primary: Database, standby: Option<Database>) -> Self {
        Self { primary, standby: standby.map(Standby::new).map(Arc::new) }
    }

    /// Costs nothing without a replica.
    pub async fn moment(&self) -> Result<Moment> {
        let Some(standby) = &self.standby else { return Ok(Moment(None)) };
        let ask = sqlx::query_as(ASK_PRIMARY);
        match self.primary.run("moment", async |db: &mut PgConnection| ask.fetch_one(db).await).await {
            Ok(place) => Ok(Moment(Some(place))),
            // A primary that withholds these functions can still serve the read.
            Err(refusal @ Error::Internal(_)) => Ok(Moment(standby.note(Err(refusal)))),
            Err(error) => Err(error),
        }
    }

    /// Runs a statement on the replica, as of the moment or later. `None` says to run it on the primary.
    pub async fn try_run<T>(
        &self,
        name: &'static str,
        Moment(moment): &Moment,
        statement: impl AsyncFnOnce(&mut PgConnection) -> sqlx::Result<T>,
    ) -> Option<T> {
        let standby = self.standby.as_ref()?;
        let mut found = None;
        if let Some(moment) = moment
            && !standby.is_resting()
        {
            let read =
                timeout(DEADLINE, async { standby.caught_up(moment).await?.run(name, statement).await });
            found = standby.note(read.await.unwrap_or_else(|_| Err(database::too_slow())));
        }
        reads_by(if found.is_some() { "replica" } else { "primary" }).increment(1);
        found
    }
}

fn reads_by(server: &'static str) -> metrics::Counter {
    metrics::counter!("ledger_replica_reads_total", "served_by" => server)
}
