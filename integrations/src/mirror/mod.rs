//! Copies each brand's log to a stream in EventStoreDB: exactly once, in order, and apart from the write path.
//!
//! An event's revision in the stream equals the entry's position in the log, so the stream's last event serves as the
//! cursor, and Postgres stores none.

mod connection;
mod copier;
mod destination;
mod event;
mod gauges;

use std::collections::HashMap;
use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBuilder};
use ledger_audit::TreeStore;
use ledger_domain::BrandId;
use ledger_store::{FailureLogger, LeaderElection, Log};
use tokio::time::sleep;

use connection::Connection;
use copier::Copier;
use destination::Destination;
pub use destination::InvalidUrl;
use gauges::Gauges;

const POLL_INTERVAL: Duration = Duration::from_millis(250);
const BACKOFF_MAX: Duration = Duration::from_secs(4);
const BACKOFF: ExponentialBuilder =
    ExponentialBuilder::new().with_min_delay(POLL_INTERVAL).with_max_delay(BACKOFF_MAX).without_max_times();
const PROVIDER_POLL_INTERVAL: Duration = Duration::from_millis(5);
const PROVIDER_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Debug, thiserror::Error)]
enum MirrorError {
    /// An append that fails this way may or may not have been stored.
    #[error("EventStoreDB is unavailable: {0}")]
    Unavailable(String),
    #[error("{0}")]
    Database(ledger_store::Error),
    #[error("the stream does not end where it did")]
    Conflict,
    /// Retrying will not help until an operator acts.
    #[error("{0}")]
    Permanent(String),
}

impl From<ledger_store::Error> for MirrorError {
    fn from(error: ledger_store::Error) -> Self {
        match error {
            ledger_store::Error::Unavailable(_) => Self::Database(error),
            _ => Self::Permanent(error.to_string()),
        }
    }
}

pub struct Mirror {
    destination: Destination,
}

impl Mirror {
    pub fn new(url: &str) -> Result<Self, InvalidUrl> {
        Ok(Self { destination: url.parse()? })
    }

    /// Makes the `eventstore` client install its rustls provider, aws-lc, as the process's default. The client panics
    /// if another was installed first. It installs from a background task, hence the wait.
    pub async fn install_tls_provider(&self) -> std::io::Result<()> {
        let _connection = Connection::new(&self.destination).map_err(std::io::Error::other)?;
        let installed = async {
            while rustls::crypto::CryptoProvider::get_default().is_none() {
                sleep(PROVIDER_POLL_INTERVAL).await;
            }
        };
        Ok(tokio::time::timeout(PROVIDER_TIMEOUT, installed).await?)
    }

    /// Copies while this node is the leader. Never returns.
    pub async fn run(self, log: Log, trees: TreeStore, leader: LeaderElection) {
        let work = || async {
            let gauges = Gauges::default();
            // Concurrently, so that the reported lag keeps growing while a call hangs.
            tokio::join!(gauges.follow(&log), self.copy(&log, &trees, &gauges));
        };
        leader.run_as_leader("mirror", work).await;
    }

    /// Gives each brand one batch in turn, so that neither a backlog nor a failure starves the others.
    async fn copy(&self, log: &Log, trees: &TreeStore, gauges: &Gauges) {
        let mut copiers = HashMap::<BrandId, Copier>::new();
        let mut connection = None;
        let mut pauses = BACKOFF.build();
        let mut failure_log = FailureLogger::new("mirroring to EventStoreDB");
        loop {
            let mut has_backlog = false;
            for (brand, log_size) in gauges.log_sizes() {
                let copier =
                    copiers.entry(brand).or_insert_with(|| Copier::new(brand, log.clone(), trees.clone()));
                if !copier.is_due(log_size) {
                    continue;
                }
                let step = async {
                    let open = connection.take().map_or_else(|| Connection::new(&self.destination), Ok)?;
                    copier.step(connection.insert(open), gauges).await
                };
                match step.await {
                    Ok(is_behind) => {
                        has_backlog |= is_behind;
                        pauses = BACKOFF.build();
                        failure_log.record(Ok::<_, MirrorError>(()));
                    }
                    Err(failure) => {
                        // A client never recovers from a failed connect, nor leaves a failed node, so replace it.
                        if matches!(failure, MirrorError::Unavailable(_)) {
                            connection = None;
                        }
                        failure_log.record(Err(failure));
                        sleep(pauses.next().unwrap_or(BACKOFF_MAX)).await;
                    }
                }
            }
            if !has_backlog {
                sleep(POLL_INTERVAL).await;
            }
        }
    }
}
