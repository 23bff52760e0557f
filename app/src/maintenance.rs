//! The background work that a serving node does for the services.

use std::time::Duration;

use ledger_store::{Database, FailureLogger, Jobs, Result, Store, Writer};
use tokio::task::JoinSet;

use crate::Services;
use crate::billing::sweep_stripe_events;
use crate::customers::sweep_device_sessions;
use crate::identity::sweep_sign_ins;
use crate::licensing::{sweep_bulk_steps, sweep_leases};
use crate::notifications::sweep_notifications;

const SAVE_INTERVAL: Duration = Duration::from_secs(10);
const SWEEP_INTERVAL: Duration = Duration::from_secs(60);

/// Starts sweeping old working state, freeing lapsed seats, carrying out bulk jobs and saving the uses of API keys.
/// All run until `tasks` is dropped.
pub fn start_maintenance(store: &Store, services: &Services, tasks: &mut JoinSet<()>) -> Result<()> {
    // Load or create the secret keys at startup, so that a damaged one stops the server and a backup of the key
    // folder has them all.
    services.logins.load_key()?;
    services.codes.load_key()?;
    services.download_links.load_key()?;

    let (database, writer, jobs) = (store.database.clone(), store.writer.clone(), store.jobs.clone());
    tasks.spawn(async move {
        let mut failure_log = FailureLogger::new("removing old working state");
        loop {
            failure_log.record(sweep(&database, &writer, &jobs).await);
            tokio::time::sleep(SWEEP_INTERVAL).await;
        }
    });
    // On its own, so that an outage of S3 holds up no other sweep.
    let files = services.releases.files.clone();
    tasks.spawn(async move {
        let mut failure_log = FailureLogger::new("removing the files of no release");
        loop {
            failure_log.record(files.sweep().await);
            tokio::time::sleep(SWEEP_INTERVAL).await;
        }
    });
    let api_keys = services.api_keys.clone();
    tasks.spawn(async move {
        let mut failure_log = FailureLogger::new("saving when API keys were used");
        loop {
            tokio::time::sleep(SAVE_INTERVAL).await;
            failure_log.record(api_keys.save_uses().await);
        }
    });
    tasks.spawn(services.bulk_jobs.clone().keep_working(store.leader.clone()));
    tasks.spawn(services.leases.clone().keep_lapsing(store.leader.clone(), store.log.clone()));
    Ok(())
}

async fn sweep(database: &Database, writer: &Writer, jobs: &Jobs) -> Result<()> {
    writer.sweep_idempotency_records().await?;
    sweep_stripe_events(database).await?;
    sweep_notifications(database).await?;
    sweep_sign_ins(database).await?;
    sweep_leases(database).await?;
    sweep_bulk_steps(database).await?;
    jobs.sweep().await?;
    sweep_device_sessions(database).await
}
