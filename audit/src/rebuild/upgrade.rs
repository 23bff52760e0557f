//! The rebuild that finishes a migration whose read models only a replay can fill.

use ledger_migrations::are_read_models_outdated;
use ledger_store::{Database, Progress, Result};
use sqlx::Executor;

use super::rebuild;

/// Of the processes that start together, one rebuilds and the others wait. The transaction does nothing but hold the
/// lock, which a process that is killed gives up with its connection.
const TAKE_TURN: &str = "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL lock_timeout = '24h'; \
    SET LOCAL statement_timeout = 0; SET LOCAL idle_in_transaction_session_timeout = 0; \
    SELECT pg_advisory_xact_lock(hashtext('license-ledger upgrade'))";

/// The old read models stay until the new ones are whole, so after a failure or a kill the next call begins again.
pub async fn rebuild_if_outdated(database: &Database, progress: &Progress) -> Result<()> {
    let mut turn = database.dedicated().await?;
    progress.start("Waiting for another process to rebuild the read models", 0);
    turn.execute(TAKE_TURN).await?;
    if are_read_models_outdated(&mut turn).await? {
        tracing::info!("this version needs new read models; rebuilding them from the log");
        let events = rebuild(database, progress).await?.events;
        tracing::info!(events, "the read models are rebuilt");
    }
    Ok(())
}
