//! Background work that one node does for all. It belongs to the node that holds its row in `live.leases`, and
//! moves to another when that node stops renewing it.

use std::time::Duration;

use sqlx::PgConnection;
use tokio::time::sleep;

use crate::upkeep::Trouble;
use crate::{Ledger, Result};

const LEASE: Duration = Duration::from_secs(4);
const RENEWAL_INTERVAL: Duration = Duration::from_secs(1);

impl Ledger {
    /// Runs `work` whenever this node holds the lease `name`, and drops it as soon as that is in doubt. Never returns.
    ///
    /// A node that was paused can act for a moment after it has lost the lease, so work is done at least once.
    pub async fn on_duty<W: Future<Output = ()>>(&self, name: &'static str, work: impl Fn() -> W) {
        // Reported even by a node that takes no duties, so that an alert can tell that nobody does.
        let is_on_duty = metrics::gauge!("ledger_on_duty", "duty" => name);
        is_on_duty.set(0);
        if !self.0.takes_duties {
            return std::future::pending().await;
        }
        let mut trouble = Trouble::new(format!("taking the lease on {name}"));
        let mut holds = async || {
            let taken = self.take_lease(name).await;
            let holds = matches!(taken, Ok(true));
            trouble.note(taken.map(drop));
            is_on_duty.set(u8::from(holds));
            holds
        };
        loop {
            if holds().await {
                let renewals = async {
                    sleep(RENEWAL_INTERVAL).await;
                    while holds().await {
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
    pub async fn leave_duties(&self) -> Result<()> {
        let leave = sqlx::query("DELETE FROM live.leases WHERE holder = $1").bind(self.0.id);
        self.0.database.run("lease", async |db: &mut PgConnection| leave.execute(db).await.map(drop)).await
    }

    async fn take_lease(&self, name: &str) -> Result<bool> {
        let sql = "INSERT INTO live.leases AS lease (name, holder, until) VALUES ($1, $2, clock_timestamp() + $3) \
            ON CONFLICT (name) DO UPDATE SET holder = excluded.holder, until = excluded.until \
            WHERE lease.holder = excluded.holder OR lease.until < clock_timestamp()";
        let take = sqlx::query(sql).bind(name).bind(self.0.id).bind(LEASE);
        let taken =
            self.0.database.run("lease", async |db: &mut PgConnection| take.execute(db).await).await?;
        Ok(taken.rows_affected() == 1)
    }
}
