//! Leader election, for background work that one node does for all. The leader of a task is the node that holds its
//! row in `live.leases`; another takes over when that node stops renewing the row.

use std::time::Duration;

use sqlx::PgConnection;
use tokio::time::sleep;
use uuid::Uuid;

use crate::database::LIMIT_LOCK_WAITS;
use crate::{Database, FailureLogger, Result};

const TERM: Duration = Duration::from_secs(4);
const RENEWAL_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct LeaderElection {
    database: Database,
    /// Names this process in `live.leases`.
    node: Uuid,
    may_lead: bool,
}

impl LeaderElection {
    pub(crate) fn new(database: Database, may_lead: bool) -> Self {
        Self { database, node: Uuid::new_v4(), may_lead }
    }

    /// Runs `work` whenever this node leads the task `name`, and cancels it as soon as a renewal fails. Never
    /// returns.
    ///
    /// A node that was paused can act for a moment after it has lost the lead, so work is done at least once.
    pub async fn run_as_leader<W: Future<Output = ()>>(&self, name: &'static str, work: impl Fn() -> W) {
        // Reported even by a node that may not lead, so that an alert can tell that no node does.
        let is_leader = metrics::gauge!("ledger_on_duty", "duty" => name);
        is_leader.set(0);
        if !self.may_lead {
            return std::future::pending().await;
        }
        let mut failure_logger = FailureLogger::new(format!("taking the lease on {name}"));
        let mut leads = async || {
            let taken = self.try_lead(name).await;
            let leads = matches!(taken, Ok(true));
            failure_logger.record(taken.map(drop));
            is_leader.set(u8::from(leads));
            leads
        };
        loop {
            if leads().await {
                let renewals = async {
                    sleep(RENEWAL_INTERVAL).await;
                    while leads().await {
                        sleep(RENEWAL_INTERVAL).await;
                    }
                };
                tokio::select! {
                    () = work() => {}
                    () = renewals => {}
                }
            }
            sleep(RENEWAL_INTERVAL).await;
        }
    }

    /// Lets another node take over at once. Call it when this node's work has stopped.
    pub async fn resign(&self) -> Result<()> {
        let leave = sqlx::query("DELETE FROM live.leases WHERE holder = $1").bind(self.node);
        self.database.run("lease", async |db: &mut PgConnection| leave.execute(db).await.map(drop)).await
    }

    /// Takes or renews the task's row, and returns whether this node now holds it.
    async fn try_lead(&self, name: &str) -> Result<bool> {
        let sql = format!(
            "INSERT INTO live.leases AS lease (name, holder, until) \
             SELECT $1, $2, clock_timestamp() + $3 WHERE {LIMIT_LOCK_WAITS} \
             ON CONFLICT (name) DO UPDATE SET holder = excluded.holder, until = excluded.until \
             WHERE lease.holder = excluded.holder OR lease.until < clock_timestamp()"
        );
        let take = sqlx::query(&sql).bind(name).bind(self.node).bind(TERM);
        let taken = self.database.run("lease", async |db: &mut PgConnection| take.execute(db).await).await?;
        Ok(taken.rows_affected() == 1)
    }
}
