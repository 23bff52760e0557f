//! The ledger: the event store, the one write path, the vault, and the operations that every interface calls.

mod access;
mod analytics;
mod audit;
mod billing;
mod brands;
mod budget;
mod changes;
mod clock;
mod customers;
mod database;
mod duty;
mod erasure;
mod error;
mod history;
mod idempotency;
mod import;
mod jobs;
pub mod jwt;
mod key_folder;
mod licensing;
mod log;
mod notifications;
mod page;
mod progress;
mod proofs;
mod rebuild;
mod releases;
mod replica;
mod sign_in;
mod stream;
mod upkeep;
mod vault;
mod webhooks;
mod write;

use std::sync::Arc;

use ledger_domain::{BrandId, KeyId, Timestamp};
use sqlx::postgres::PgConnectOptions;

pub use access::{Access, Holder, Manager, Origin, Reader};
pub use analytics::{Analytics, DayFigures, EXPIRING_WITHIN_DAYS, ProductDay, SeatUse};
pub use audit::*;
pub use billing::*;
pub use budget::{Budget, Budgets};
pub use clock::Clock;
pub use customers::*;
pub use erasure::Erasure;
pub use error::{Error, Result};
pub use history::*;
pub use idempotency::Idempotency;
pub use import::*;
pub use jobs::{Job, JobState};
pub use key_folder::KeyFolder;
pub use ledger_projections::{BrandRow, LicenseRow};
pub use licensing::*;
pub use log::Entry;
pub use notifications::{Notification, Occasion, Queued};
pub use page::{Page, PageRequest};
pub use progress::{Progress, Stage};
pub use proofs::*;
pub use rebuild::Rebuilt;
pub use releases::*;
pub use sign_in::*;
pub use upkeep::Trouble;
pub use webhooks::*;

pub struct Options {
    pub database: PgConnectOptions,
    pub replica: Option<PgConnectOptions>,
    pub connections_max: usize,
    pub keys: KeyFolder,
    /// Shared between the caches; 0 turns them off.
    pub cache_bytes: u64,
    pub budgets: Budgets,
    pub clock: Clock,
    /// Whether this node does its share of the work that one node does for all.
    pub takes_duties: bool,
}

/// A node's handle on the ledger. Clones share everything.
#[derive(Clone)]
pub struct Ledger(Arc<Node>);

struct Node {
    /// Names this process in leases.
    id: uuid::Uuid,
    database: database::Database,
    replica: Option<replica::Replica>,
    clock: Clock,
    takes_duties: bool,
    changes: Arc<changes::Changes>,
    writers: write::Writers,
    outcomes: idempotency::Outcomes,
    sealer: proofs::Sealer,
    sign_in: sign_in::SignInKeys,
    brands: brands::BrandCache,
    keys: licensing::KeyCache,
    key_reads: licensing::KeyReads,
    link_key: releases::LinkKey,
    summing: analytics::Summing,
    job_slots: Arc<tokio::sync::Semaphore>,
    activation_budget: Budget<KeyId>,
    checkout_budget: Budget<(BrandId, String)>,
    download_budget: Budget<KeyId>,
    receipt_budget: Budget<KeyId>,
    search_budget: Budget<access::Actor>,
}

impl Ledger {
    /// Connects on first use. Call [`Ledger::migrate`] first, and [`Ledger::start_upkeep`] to serve.
    pub fn new(options: Options) -> Self {
        let Options { database, replica, connections_max, keys, cache_bytes, budgets, clock, takes_duties } =
            options;
        let database = database::Database::new(database, connections_max);
        let changes = Arc::new(changes::Changes::new());
        Self(Arc::new(Node {
            id: uuid::Uuid::new_v4(),
            writers: write::Writers::new(database.clone(), changes.clone(), clock.clone(), cache_bytes / 2),
            replica: replica
                .map(|replica| replica::Replica::new(database::Database::new(replica, connections_max))),
            link_key: releases::LinkKey::new(keys.clone()),
            sealer: proofs::Sealer::new(keys.clone()),
            sign_in: sign_in::SignInKeys::new(keys.clone()),
            outcomes: idempotency::Outcomes::new(keys),
            brands: brands::BrandCache::new(),
            keys: licensing::KeyCache::new(cache_bytes / 2),
            key_reads: licensing::KeyReads::start(database.clone()),
            summing: analytics::Summing::new(),
            job_slots: jobs::slots(),
            activation_budget: Budget::per_hour(budgets.activations, "new activations for this license key"),
            checkout_budget: Budget::per_hour(budgets.checkouts, "billing requests by this customer"),
            download_budget: Budget::per_hour(budgets.downloads, "downloads for this license key"),
            receipt_budget: Budget::per_hour(
                budgets.idempotency_keys,
                "new Idempotency-Keys that changed nothing for this license key",
            ),
            search_budget: Budget::per_hour(budgets.searches, "searches with this API key"),
            database,
            clock,
            takes_duties,
            changes,
        }))
    }

    /// Says how many migrations were applied.
    pub async fn migrate(&self) -> Result<usize> {
        Ok(ledger_migrations::migrate(&mut self.0.database.dedicated().await?).await?)
    }

    pub fn now(&self) -> Timestamp {
        self.0.clock.now()
    }
}
