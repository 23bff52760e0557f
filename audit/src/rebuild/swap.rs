//! The end of a rebuild: swaps the shadow schema in. This is the only time at which writes wait.
//!
//! Every append locks `logs` before it runs, and Postgres then plans it anew if a schema was renamed meanwhile.
//! So an append is either in the log for the last catch-up, or writes to the new tables.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use ledger_domain::BrandId;
use ledger_store::{Database, Error, Progress, Result, database};
use sqlx::{Executor, PgConnection};
use tokio::time::{sleep, timeout};

use super::catch_up::CatchUp;
use super::shadow::{Shadow, ShadowStatus};
use super::{is_lock_timeout, lock_schema, with_deadline};

/// The time allowed for getting the lock on `logs`, and for all the work under it.
const WRITES_WAIT_MAX: Duration = Duration::from_millis(400);
/// Postgres's own limits, which free the lock if this process stalls, or gives up in the middle of a statement.
const BEGIN: &str = "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL lock_timeout = '200ms'; \
    SET LOCAL statement_timeout = '250ms'; SET LOCAL idle_in_transaction_session_timeout = '250ms'";
/// A verification holds this table for as long as it compares the read models.
const EXCLUDE_VERIFICATIONS: &str = "LOCK TABLE live.read_models_in_use IN EXCLUSIVE MODE";
const VERIFICATION_WAIT_MAX: Duration = Duration::from_secs(30 * 60);
const ATTEMPTS_MAX: u32 = 30;
/// The pause between attempts, in which the writes that were held up go through.
const PAUSE: Duration = Duration::from_millis(500);

/// Catches up and swaps, with retries. Returns the logs' sizes at the swap.
pub(super) async fn swap(
    database: &Database,
    shadow: &Shadow,
    mut catch_up: CatchUp,
    progress: &Progress,
) -> Result<HashMap<BrandId, u64>> {
    let (mut connection, mut failures, mut waiting_since) = (database.dedicated().await?, 0, None);
    loop {
        catch_up.until_nearly_current(&mut connection, shadow, progress).await?;
        let mut last_round = catch_up.clone();
        let failure = match attempt(&mut connection, shadow, &mut last_round).await {
            Ok(true) => return Ok(last_round.sizes),
            Ok(false) => None,
            Err(Error::Unavailable(cause)) => Some(cause),
            Err(error) => return Err(error),
        };
        if failure.is_some() {
            // Closing rolls back, whatever the connection was doing.
            drop(connection);
            sleep(PAUSE).await;
            connection = database.dedicated().await?;
        }
        match (shadow.status(&mut connection).await?, failure) {
            // Only the answer to the commit was lost.
            (ShadowStatus::InUse, _) => return Ok(last_round.sizes),
            (ShadowStatus::Superseded, _) => {
                return Err(Error::Internal("the shadow schema is gone".to_owned()));
            }
            (ShadowStatus::Pending, None) => check_verification_wait(&mut waiting_since)?,
            (ShadowStatus::Pending, Some(cause)) => count_failure(&mut failures, &cause)?,
        }
    }
}

/// Tries the swap once; `false` if a running verification prevents it.
async fn attempt(connection: &mut PgConnection, shadow: &Shadow, last_round: &mut CatchUp) -> Result<bool> {
    if !with_deadline(begin(connection)).await? {
        return Ok(false);
    }
    let while_writes_wait = async {
        connection.execute("LOCK TABLE logs IN EXCLUSIVE MODE").await?;
        last_round.finish(connection, shadow).await?;
        Ok::<_, Error>(shadow.put_in_use(connection).await?)
    };
    timeout(WRITES_WAIT_MAX, while_writes_wait).await.map_err(|_| database::too_slow())??;
    with_deadline(connection.execute("COMMIT")).await?;
    Ok(true)
}

async fn begin(connection: &mut PgConnection) -> Result<bool> {
    connection.execute(BEGIN).await?;
    match connection.execute(EXCLUDE_VERIFICATIONS).await {
        Err(error) if is_lock_timeout(&error) => {
            connection.execute("ROLLBACK").await?;
            return Ok(false);
        }
        locked => locked?,
    };
    lock_schema(connection).await?;
    Ok(true)
}

fn check_verification_wait(waiting_since: &mut Option<Instant>) -> Result<()> {
    let minutes = VERIFICATION_WAIT_MAX.as_secs() / 60;
    let since = waiting_since.get_or_insert_with(|| {
        tracing::warn!("waiting up to {minutes} minutes for `audit verify` to finish");
        Instant::now()
    });
    if since.elapsed() > VERIFICATION_WAIT_MAX {
        return Err(Error::Unavailable(format!(
            "`audit verify` has held the read models for {minutes} minutes"
        )));
    }
    Ok(())
}

fn count_failure(failures: &mut u32, cause: &str) -> Result<()> {
    *failures += 1;
    if *failures == ATTEMPTS_MAX {
        return Err(Error::Unavailable(format!(
            "The read models could not be swapped in {ATTEMPTS_MAX} attempts without holding up writes. {cause}"
        )));
    }
    tracing::warn!(cause, "the swap would hold up writes for too long, and will be tried again");
    Ok(())
}
