//! The mirror to EventStoreDB, in binaries with and without its feature.

use anyhow::Result;
#[cfg(feature = "eventstoredb")]
pub use ledger_integrations::mirror::Mirror;

use crate::output::usage_error;

const SETTING: &str = "LEDGER_EVENTSTOREDB_URL";

#[cfg(feature = "eventstoredb")]
pub async fn prepare(url: &str) -> Result<Mirror> {
    use anyhow::Context;

    let mirror = Mirror::new(url).map_err(|problem| usage_error(SETTING, problem))?;
    mirror.install_tls_provider().await.context("cannot start the EventStoreDB client")?;
    Ok(mirror)
}

#[cfg(not(feature = "eventstoredb"))]
pub async fn prepare(_url: &str) -> Result<Mirror> {
    Err(usage_error(
        SETTING,
        "is set, but this binary has no mirror; build it with `--features eventstoredb`",
    ))
}

#[cfg(not(feature = "eventstoredb"))]
pub enum Mirror {}

#[cfg(not(feature = "eventstoredb"))]
impl Mirror {
    pub async fn run(
        self,
        _: ledger_store::Log,
        _: ledger_audit::TreeStore,
        _: ledger_store::LeaderElection,
    ) {
        match self {}
    }
}
