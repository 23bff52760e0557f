//! Copies each brand's log to a stream in EventStoreDB: exactly once, in order, and apart from the write path.
//!
//! An entry's revision there is its position here, so the stream's last event is the cursor and Postgres stores none.

mod connection;
mod copier;
mod destination;
mod event;
mod gauges;

use std::collections::HashMap;
use std::time::Duration;

use ledger::{Ledger, Trouble};
use ledger_domain::BrandId;
use tokio::time::sleep;

use connection::Connection;
use copier::Copier;
use destination::Destination;
pub use destination::InvalidUrl;
use gauges::Gauges;

const POLL_INTERVAL: Duration = Duration::from_millis(250);
const BACKOFF_MAX: Duration = Duration::from_secs(4);
const PROVIDER_POLL_INTERVAL: Duration = Duration::from_millis(5);
const PROVIDER_WAIT_MAX: Duration = Duration::from_secs(10);

#[derive(Debug, thiserror::Error)]
enum Failure {
    /// An append that ends so may or may not have been stored.
    #[error("EventStoreDB is unavailable: {0}")]
    Outage(String),
    #[error("{0}")]
    Database(ledger::Error),
    #[error("the stream does not end where it did")]
    Conflict,
    /// Lasts until an operator acts.
    #[error("{0}")]
    Lasting(String),
}

impl From<ledger::Error> for Failure {
    fn from(error: ledger::Error) -> Self {
        match error {
            ledger::Error::Unavailable(_) => Self::Database(error),
            _ => Self::Lasting(error.to_string()),
        }
    }
}

pub struct Mirror {
    destination: Destination,
}

impl Mirror {
    pub fn to(url: &str) -> Result<Self, InvalidUrl> {
        Ok(Self { destination: url.parse()? })
    }

    /// Has the client install its rustls provider, aws-lc, for the whole process. Nothing may install one before:
    /// the client would panic. It does this in a background task, hence the wait.
    pub async fn install_tls_provider(&self) -> std::io::Result<()> {
        let _connection = Connection::new(&self.destination).map_err(std::io::Error::other)?;
        let installed = async {
            while rustls::crypto::CryptoProvider::get_default().is_none() {
                sleep(PROVIDER_POLL_INTERVAL).await;
            }
        };
        Ok(tokio::time::timeout(PROVIDER_WAIT_MAX, installed).await?)
    }

    /// Copies whenever this node holds the lease. Never returns.
    pub async fn run(self, ledger: Ledger) {
        let work = || async {
            let gauges = Gauges::default();
            // Side by side, so that the lag grows while a call hangs.
            tokio::join!(gauges.follow(&ledger), self.copy(&ledger, &gauges));
        };
        ledger.on_duty("mirror", work).await;
    }

    /// Gives each brand one batch in turn, so that neither a backlog nor a failure starves the others.
    async fn copy(&self, ledger: &Ledger, gauges: &Gauges) {
        let mut copiers = HashMap::<BrandId, Copier>::new();
        let mut connection = None;
        let mut backoff = POLL_INTERVAL;
        let mut trouble = Trouble::new("mirroring to EventStoreDB");
        loop {
            let mut has_backlog = false;
            for (brand, log_size) in gauges.log_sizes() {
                let copier = copiers.entry(brand).or_insert_with(|| Copier::new(brand));
                if !copier.is_due(log_size) {
                    continue;
                }
                let step = async {
                    let open = connection.take().map_or_else(|| Connection::new(&self.destination), Ok)?;
                    copier.step(ledger, connection.insert(open), gauges).await
                };
                match step.await {
                    Ok(is_behind) => {
                        has_backlog |= is_behind;
                        backoff = POLL_INTERVAL;
                        trouble.note(Ok::<_, Failure>(()));
                    }
                    Err(failure) => {
                        // A client never recovers from a failed connect, and clings to a node that has failed.
                        if matches!(failure, Failure::Outage(_)) {
                            connection = None;
                        }
                        trouble.note(Err(failure));
                        sleep(backoff).await;
                        backoff = BACKOFF_MAX.min(backoff * 2);
                    }
                }
            }
            if !has_backlog {
                sleep(POLL_INTERVAL).await;
            }
        }
    }
}
