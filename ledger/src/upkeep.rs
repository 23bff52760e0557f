//! What a serving node does in the background, and whether it is fit to serve.

use std::collections::HashMap;
use std::time::Duration;

use chrono::{DateTime, Utc};
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::billing::inbox;
use crate::changes::FOLLOW_INTERVAL;
use crate::database::Database;
use crate::{Error, Ledger, Result, customers, idempotency, sign_in};

const SWEEP_INTERVAL: Duration = Duration::from_secs(60);
const CLOCK_SKEW_MAX: chrono::TimeDelta = chrono::TimeDelta::seconds(2);

impl Ledger {
    /// The work goes on until the returned set is dropped.
    pub async fn start_upkeep(&self) -> Result<JoinSet<()>> {
        self.0.outcomes.load_key()?;
        self.0.sign_in.load()?;
        self.0.link_key.load()?;
        let mut sizes = HashMap::new();
        self.0.changes.follow(&self.0.database, &mut sizes).await?;

        let mut tasks = JoinSet::new();
        let node = self.0.clone();
        tasks.spawn(async move {
            let mut trouble = Trouble::new("following the log");
            loop {
                sleep(FOLLOW_INTERVAL).await;
                trouble.note(node.changes.follow(&node.database, &mut sizes).await);
            }
        });
        let node = self.0.clone();
        tasks.spawn(async move {
            let mut trouble = Trouble::new("removing old working state");
            loop {
                trouble.note(sweep(&node.database).await);
                sleep(SWEEP_INTERVAL).await;
            }
        });
        tasks.spawn(self.clone().keep_sealing());
        tasks.spawn(self.clone().keep_lapsing());
        Ok(tasks)
    }

    /// The database answers, and this node's clock, which dates events and judges expiry, agrees with it.
    pub async fn check_ready(&self) -> Result<()> {
        let before = DateTime::from(self.now());
        let theirs: DateTime<Utc> = self
            .0
            .database
            .run("ready", async |connection| {
                sqlx::query_scalar("SELECT clock_timestamp()").fetch_one(connection).await
            })
            .await?;
        let skew = (before - theirs).max(theirs - DateTime::from(self.now()));
        if skew > CLOCK_SKEW_MAX {
            let seconds = skew.num_seconds();
            return Err(Error::Unavailable(format!(
                "This node's clock is {seconds} s away from the database's"
            )));
        }
        Ok(())
    }
}

async fn sweep(database: &Database) -> Result<()> {
    idempotency::sweep(database).await?;
    inbox::sweep(database).await?;
    crate::notifications::sweep(database).await?;
    sign_in::sweep(database).await?;
    crate::releases::sweep_packages(database).await?;
    crate::licensing::sweep_leases(database).await?;
    customers::sweep_sessions(database).await
}

/// Logs when repeated work starts to fail and when it recovers, instead of at every try.
pub struct Trouble {
    work: String,
    last_error: Option<String>,
}

impl Trouble {
    pub fn new(work: impl Into<String>) -> Self {
        Self { work: work.into(), last_error: None }
    }

    /// For a failure that lasts until the operator acts.
    pub fn alarm(&mut self, error: impl std::fmt::Display) {
        let error = error.to_string();
        if self.last_error.as_ref() != Some(&error) {
            tracing::error!(error, "{} has stopped", self.work);
        }
        self.last_error = Some(error);
    }

    pub fn note(&mut self, result: Result<(), impl std::fmt::Display>) {
        let error = result.err().map(|error| error.to_string());
        match &error {
            _ if error == self.last_error => {}
            Some(error) => tracing::warn!(error, "{} failed, and will be tried again", self.work),
            None => tracing::info!("{} works again", self.work),
        }
        self.last_error = error;
    }
}
