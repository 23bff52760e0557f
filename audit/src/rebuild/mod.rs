//! Rebuilds the read models from the log while nodes keep serving.
//!
//! It fills a shadow schema, catches up with the writes made meanwhile, and swaps the schemas. It works in many
//! short transactions: one long one would keep Postgres from cleaning up the counter row, and slow every write.

mod catch_up;
mod fill;
mod retired;
mod shadow;
mod swap;
mod upgrade;

use std::time::Duration;

use futures::future::BoxFuture;
use ledger_store::{Database, Error, Progress, Result, database, log};
use serde::Serialize;
use sqlx::PgConnection;

use self::catch_up::CatchUp;
use self::shadow::Shadow;

pub use self::retired::drop_retired;
pub use self::upgrade::rebuild_if_outdated;

/// Long enough that only a database that has stopped answering reaches it.
const STEP_DEADLINE: Duration = Duration::from_secs(120);

/// What the new read models held when they went into use.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Rebuilt {
    pub brands: usize,
    pub events: u64,
}

/// A rebuild that fails, or is killed, leaves the read models as they were.
pub fn rebuild<'run>(database: &'run Database, progress: &'run Progress) -> BoxFuture<'run, Result<Rebuilt>> {
    Box::pin(async move {
        let shadow = with_deadline(Shadow::create(&mut database.dedicated().await?)).await?;
        let outcome = match replace_read_models(database, &shadow, progress).await {
            Ok(rebuilt) => Ok(rebuilt),
            Err(error) => Err(shadow.abort(database, error).await),
        };
        drop_retired(database).await;
        outcome
    })
}

async fn replace_read_models(database: &Database, shadow: &Shadow, progress: &Progress) -> Result<Rebuilt> {
    // What earlier rebuilds left takes room that this one needs.
    drop_retired(database).await;
    let sizes = database.run("log_sizes", log::sizes).await?;
    progress.start("Replaying the log", sizes.iter().map(|(_, size)| size).sum());
    fill::fill(database, shadow, &sizes, progress).await?;

    let sizes = swap::swap(database, shadow, CatchUp::after(sizes), progress).await?;
    Ok(Rebuilt { brands: sizes.len(), events: sizes.values().sum() })
}

/// Bounds a few statements on a dedicated connection, which has no deadline of its own.
async fn with_deadline<T, E>(work: impl Future<Output = Result<T, E>>) -> Result<T>
where
    Error: From<E>,
{
    Ok(tokio::time::timeout(STEP_DEADLINE, work).await.map_err(|_| database::too_slow())??)
}

fn is_lock_timeout(error: &sqlx::Error) -> bool {
    error.as_database_error().and_then(|error| error.code()).is_some_and(|code| code == "55P03")
}

/// Until the transaction ends, keeps migrations and other rebuilds from changing the schemas.
async fn lock_schema(transaction: &mut PgConnection) -> Result<()> {
    let version = ledger_migrations::lock_schema(transaction).await?;
    if usize::try_from(version) != Ok(ledger_migrations::VERSION) {
        return Err(ledger_migrations::Error::NewerSchema(version).into());
    }
    Ok(())
}
