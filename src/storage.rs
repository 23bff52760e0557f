//! Opens the ledger on the database that the settings name, or on the private one.

use anyhow::{Context, Result};
use ledger_app::identity::Manager;
use ledger_app::{Budgets, Services};
use ledger_connection::Endpoint;
use ledger_integrations::object_storage;
use ledger_private_postgres::PrivatePostgres;
use ledger_store::{Budget, Clock, KeyFolder, Options, Store};

use crate::output::usage_error;
use crate::progress::with_progress_bar;
use crate::settings::{ServerSettings, Settings, Switch};

const COMMAND_CONNECTIONS_MAX: usize = 4;
const COMMAND_CACHE_BYTES: u64 = 16 << 20;

/// A ledger whose schema is up to date.
pub struct OpenLedger {
    pub store: Store,
    pub services: Services,
    pub migrations_applied: usize,
    /// The data folder or the database, for messages.
    location: String,
}

impl OpenLedger {
    /// Fails on an empty ledger: a mistyped folder or URL opens one, and any answer about it would mislead.
    pub async fn require_events(&self) -> Result<()> {
        anyhow::ensure!(!self.is_empty().await?, self.empty_message());
        Ok(())
    }

    pub async fn operate(&self, brand_slug: &str) -> Result<Manager> {
        match self.services.api_keys.operator_of(brand_slug).await {
            Err(error @ ledger_store::Error::Refused(_)) if self.is_empty().await? => {
                Err(error).context(self.empty_message())
            }
            outcome => Ok(outcome?),
        }
    }

    pub async fn is_empty(&self) -> Result<bool> {
        Ok(self.store.log.sizes().await?.is_empty())
    }

    pub fn empty_message(&self) -> String {
        format!("{} is empty; check LEDGER_DATA_DIR and DATABASE_URL, or create a brand", self.location)
    }
}

/// Opens the ledger and runs `work`. The private Postgres is closed afterwards, also if `work` fails.
pub async fn with_ledger<T>(
    settings: &Settings,
    server: Option<&ServerSettings>,
    work: impl AsyncFnOnce(OpenLedger) -> Result<T>,
) -> Result<T> {
    with_opened(settings, server, Needs::ReadModels, work).await
}

/// For the command that examines a log which is too damaged for its upgrade to finish.
pub async fn with_log<T>(settings: &Settings, work: impl AsyncFnOnce(OpenLedger) -> Result<T>) -> Result<T> {
    with_opened(settings, None, Needs::Log, work).await
}

#[derive(Clone, Copy)]
enum Needs {
    Log,
    ReadModels,
}

async fn with_opened<T>(
    settings: &Settings,
    server: Option<&ServerSettings>,
    needs: Needs,
    work: impl AsyncFnOnce(OpenLedger) -> Result<T>,
) -> Result<T> {
    let on = async |database| work(open(database, settings, server, needs).await?).await;
    match &settings.database_url {
        Some(url) => on(endpoint("DATABASE_URL", url)?).await,
        None => {
            with_private_postgres(settings, async |postgres| {
                on(Endpoint::parse_alone(&postgres.url())?).await
            })
            .await
        }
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

async fn open(
    database: Endpoint,
    settings: &Settings,
    server: Option<&ServerSettings>,
    needs: Needs,
) -> Result<OpenLedger> {
    let (location, connect_deadline) = (location(settings, &database)?, database.connect_deadline());
    let replica = match server.and_then(|server| server.database_replica_url.as_deref()) {
        Some(url) => Some(endpoint("DATABASE_REPLICA_URL", url)?.open().await?),
        None => None,
    };
    // Half for streams, and half for keys.
    let cache_bytes = server.map_or(COMMAND_CACHE_BYTES, |server| u64::from(server.cache_mib) << 20) / 2;
    let store = Store::new(Options {
        database: database.open().await?,
        replica,
        connections_max: server.map_or(COMMAND_CONNECTIONS_MAX, |server| server.db_connections.into()),
        keys: KeyFolder::in_data_dir(&settings.data_dir),
        cache_bytes,
        no_op_budget: Budget::per_hour(
            server.and_then(ServerSettings::idempotency_key_budget),
            "new Idempotency-Keys that changed nothing, for this license key or customer",
        ),
        clock: Clock::default(),
        may_lead: server.is_none_or(|server| server.background_work == Switch::On),
    });
    let release_files = server.map_or(Ok(None), |server| object_storage::open(&server.release_files));
    let release_files = release_files.map_err(|problem| usage_error("LEDGER_RELEASE_FILES", problem))?;
    let budgets = server.map_or_else(Budgets::default, ServerSettings::budgets);
    let services = Services::new(&store, budgets, cache_bytes, release_files);
    let migrated =
        store.database.migrate(connect_deadline).await.with_context(|| format!("cannot open {location}"))?;
    if migrated.awaits_rebuild {
        let rebuild = async |progress| ledger_audit::rebuild_if_outdated(&store.database, &progress).await;
        let rebuilt = with_progress_bar(rebuild)
            .await
            .with_context(|| format!("cannot finish the upgrade of {location}"));
        match (rebuilt, needs) {
            (Err(error), Needs::Log) => tracing::warn!("{error:#}"),
            (rebuilt, _) => rebuilt?,
        }
    }
    Ok(OpenLedger { store, services, migrations_applied: migrated.applied, location })
}

fn location(settings: &Settings, database: &Endpoint) -> Result<String> {
    if settings.database_url.is_some() {
        return Ok(format!("{database} (DATABASE_URL)"));
    }
    Ok(format!("the ledger in the data folder {}", std::path::absolute(&settings.data_dir)?.display()))
}

fn endpoint(setting: &str, url: &str) -> Result<Endpoint> {
    Endpoint::parse(url).map_err(|error| usage_error(setting, error))
}
