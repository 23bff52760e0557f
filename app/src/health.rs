//! The readiness check.

use ledger_store::{Clock, Database, Result, Store};

/// Says whether this node is fit to serve.
#[derive(Clone)]
pub struct Health {
    database: Database,
    clock: Clock,
}

impl Health {
    pub(crate) fn new(store: &Store) -> Self {
        Self { database: store.database.clone(), clock: store.clock.clone() }
    }

    pub async fn check_ready(&self) -> Result<()> {
        self.database.check_ready(&self.clock).await
    }
}
