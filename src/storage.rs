//! Opens the ledger on the database that the settings name, or on the private one.

use anyhow::Result;
use ledger::{Budgets, Clock, KeyFolder, Ledger, Options};
use sqlx::postgres::PgConnectOptions;

use crate::output::wrong_call;
use crate::private_postgres::PrivatePostgres;
use crate::settings::{ServerSettings, Settings};

const COMMAND_CONNECTIONS_MAX: usize = 4;
const COMMAND_CACHE_BYTES: u64 = 16 << 20;

/// A ledger whose schema is up to date.
pub struct Opened {
    pub ledger: Ledger,
    pub clock: Clock,
    pub migrations_applied: usize,
}

/// Runs `work`, and lets go of the private Postgres however that ends.
pub async fn with_ledger<T>(
    settings: &Settings,
    server: Option<&ServerSettings>,
    work: impl AsyncFnOnce(Opened) -> Result<T>,
) -> Result<T> {
    let on = async |url: &str| work(open(url, settings, server).await?).await;
    match &settings.database_url {
        Some(url) => on(url).await,
        None => with_private_postgres(settings, async |postgres| on(&postgres.url()).await).await,
    }
}

pub async fn with_private_postgres<T>(
    settings: &Settings,
    work: impl AsyncFnOnce(&PrivatePostgres) -> Result<T>,
) -> Result<T> {
    let postgres = PrivatePostgres::open(&settings.data_dir).await?;
    let outcome = work(&postgres).await;
    // The work is done and may have been printed, so this must not turn it into a failure.
    if let Err(error) = postgres.close().await {
        tracing::warn!("the private Postgres may still be running: {error:#}");
    }
    outcome
}

async fn open(url: &str, settings: &Settings, server: Option<&ServerSettings>) -> Result<Opened> {
    let clock = Clock::default();
    let ledger = Ledger::new(Options {
        database: connect_options(url)?,
        connections_max: server.map_or(COMMAND_CONNECTIONS_MAX, |server| server.db_connections.into()),
        keys: KeyFolder::in_data_dir(&settings.data_dir),
        cache_bytes: server.map_or(COMMAND_CACHE_BYTES, |server| u64::from(server.cache_mib) << 20),
        budgets: server.map_or_else(Budgets::default, ServerSettings::budgets),
        clock: clock.clone(),
    });
    let migrations_applied = ledger.migrate().await?;
    Ok(Opened { ledger, clock, migrations_applied })
}

/// The error leaves the URL out, since it holds a password.
fn connect_options(url: &str) -> Result<PgConnectOptions> {
    if !url.starts_with("postgres://") && !url.starts_with("postgresql://") {
        return Err(wrong_call(
            "DATABASE_URL",
            "must be a URL such as postgres://user:password@host/database",
        ));
    }
    url.parse().map_err(|error| wrong_call("DATABASE_URL", error))
}
