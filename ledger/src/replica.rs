//! A streaming replica that takes searches and reports off the primary.
//!
//! It serves a read only once it has replayed all that the primary had committed when the read began, so its answers
//! are never older than the primary's. Where it lags or fails, the primary serves.

use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use sqlx::PgConnection;
use tokio::time::{sleep, timeout};

use crate::database::{self, Database, Lease};
use crate::{Error, Ledger, Result, Trouble};

const CATCH_UP_PAUSE: Duration = Duration::from_millis(2);
const CATCH_UP_MAX: Duration = Duration::from_millis(50);
/// Leaves the primary its own deadline within the five seconds that a request may take.
const DEADLINE: Duration = Duration::from_secs(1);
/// After a failure, so that not every request pays for finding it out.
const REST: Duration = Duration::from_secs(2);

const CLUSTER: &str = "(SELECT system_identifier FROM pg_control_system())";

pub(crate) struct Replica {
    database: Database,
    health: Mutex<(Instant, Trouble)>,
}

/// A place in the primary's write-ahead log, and the cluster that wrote it.
pub(crate) struct Moment(Option<(String, i64)>);

impl Replica {
    pub fn new(database: Database) -> Self {
        Self { database, health: Mutex::new((Instant::now(), Trouble::new("reading from the replica"))) }
    }

    fn is_resting(&self) -> bool {
        Instant::now() < self.health.lock().unwrap_or_else(PoisonError::into_inner).0
    }

    fn note<T>(&self, outcome: Result<T>) -> Option<T> {
        let (rests_until, trouble) = &mut *self.health.lock().unwrap_or_else(PoisonError::into_inner);
        trouble.note(outcome.as_ref().map(drop));
        if outcome.is_err() {
            *rests_until = Instant::now() + REST;
        }
        outcome.ok()
    }

    async fn caught_up(&self, (place, cluster): &(String, i64)) -> Result<Lease> {
        let sql = format!(
            "SELECT CASE WHEN {CLUSTER} = $2 AND pg_is_in_recovery() THEN pg_last_wal_replay_lsn() >= $1::pg_lsn END"
        );
        let (mut lease, started) = (self.database.lease().await?, Instant::now());
        loop {
            let ask = sqlx::query_scalar(&sql).bind(place).bind(cluster);
            match lease.run("replica_lag", async |db: &mut PgConnection| ask.fetch_one(db).await).await? {
                Some(true) => return Ok(lease),
                Some(false) if started.elapsed() < CATCH_UP_MAX => sleep(CATCH_UP_PAUSE).await,
                Some(false) => return Err(Error::Unavailable("it lags behind the primary".to_owned())),
                None => return Err(Error::Unavailable("it is not a standby of this primary".to_owned())),
            }
        }
    }
}

impl Ledger {
    /// Costs nothing without a replica.
    pub(crate) async fn moment(&self) -> Result<Moment> {
        if self.0.replica.is_none() {
            return Ok(Moment(None));
        }
        let sql = format!("SELECT pg_current_wal_flush_lsn()::text, {CLUSTER}");
        let ask = sqlx::query_as(&sql);
        Ok(Moment(Some(
            self.0.database.run("moment", async |db: &mut PgConnection| ask.fetch_one(db).await).await?,
        )))
    }

    /// Runs a statement on the replica, as of the moment or later. `None` says to run it on the primary.
    pub(crate) async fn on_replica<T>(
        &self,
        name: &'static str,
        Moment(moment): &Moment,
        statement: impl AsyncFnOnce(&mut PgConnection) -> sqlx::Result<T>,
    ) -> Option<T> {
        let (replica, moment) = self.0.replica.as_ref().zip(moment.as_ref())?;
        let mut found = None;
        if !replica.is_resting() {
            let read =
                timeout(DEADLINE, async { replica.caught_up(moment).await?.run(name, statement).await });
            found = replica.note(read.await.unwrap_or_else(|_| Err(database::too_slow())));
        }
        let served_by = if found.is_some() { "replica" } else { "primary" };
        metrics::counter!("ledger_replica_reads_total", "served_by" => served_by).increment(1);
        found
    }
}
