//! Wires the services together.

use std::num::NonZeroU32;

use ledger_store::{Budget, Store};

use crate::Health;
use crate::billing::{PurchaseQueries, Purchases, StripeInbox, StripeProgress, Subscriptions};
use crate::catalog::{Brands, Catalog};
use crate::customers::{CustomerLicenses, Devices, Erasures, Organizations, People};
use crate::history::{Analytics, History};
use crate::identity::{ApiKeys, BrowserSessions, BrowserStash, Logins, MailedCodes, Staff};
use crate::licensing::{
    Batches, BulkJobs, Confirmations, EmailSearch, Keys, LicenseQueries, Licenses, SeatLeases, Seats,
    StatusChecks, Trials,
};
use crate::notifications::Notifications;
use crate::releases::{DownloadLinks, ExternalStore, Files, Releases};
use crate::webhooks::{WebhookDeliveries, Webhooks};

/// The rate limits that the services enforce. `None` means no limit.
#[derive(Clone, Copy, Debug, Default)]
pub struct Budgets {
    /// New activations an hour, for each license key.
    pub activations: Option<NonZeroU32>,
    /// Bytes of large activation metadata an hour, for each license key.
    pub metadata_bytes: Option<NonZeroU32>,
    /// Checkouts and other requests that go to Stripe, an hour, for each customer.
    pub checkouts: Option<NonZeroU32>,
    /// Downloads of license files an hour, for each license key.
    pub downloads: Option<NonZeroU32>,
    /// Searches an hour, for each API key or member of staff.
    pub searches: Option<NonZeroU32>,
    /// Signed tokens a minute, for each license key.
    pub tokens: Option<NonZeroU32>,
    /// New trials an hour, for each IP address.
    pub trials: Option<NonZeroU32>,
}

/// One of each service, for whoever wires a program. It does nothing itself, and no service holds it.
#[derive(Clone)]
pub struct Services {
    pub brands: Brands,
    pub catalog: Catalog,

    pub api_keys: ApiKeys,
    pub codes: MailedCodes,
    pub logins: Logins,
    pub browser_sessions: BrowserSessions,
    pub browser_stash: BrowserStash,
    pub staff: Staff,

    pub keys: Keys,
    pub(crate) leases: SeatLeases,
    pub licenses: Licenses,
    pub license_queries: LicenseQueries,
    pub email_search: EmailSearch,
    pub seats: Seats,
    pub confirmations: Confirmations,
    pub status: StatusChecks,
    pub trials: Trials,
    pub batches: Batches,
    pub bulk_jobs: BulkJobs,

    pub organizations: Organizations,
    pub customer_licenses: CustomerLicenses,
    pub devices: Devices,
    pub erasures: Erasures,
    pub people: People,

    pub stripe_inbox: StripeInbox,
    pub stripe_progress: StripeProgress,
    pub purchases: Purchases,
    pub purchase_queries: PurchaseQueries,
    pub subscriptions: Subscriptions,

    pub releases: Releases,
    pub download_links: DownloadLinks,

    pub notifications: Notifications,
    pub webhook_deliveries: WebhookDeliveries,
    pub webhooks: Webhooks,

    pub history: History,
    pub analytics: Analytics,
    pub health: Health,
}

impl Services {
    /// `key_cache_bytes` of 0 turns the cache of keys off. Without `release_files`, those are kept in Postgres.
    pub fn new(
        store: &Store,
        budgets: Budgets,
        key_cache_bytes: u64,
        release_files: Option<ExternalStore>,
    ) -> Self {
        let activations = Budget::per_hour(budgets.activations, "new activations for this license key");
        let metadata =
            Budget::per_hour(budgets.metadata_bytes, "bytes of activation metadata for this license key");
        let checkouts = Budget::per_hour(budgets.checkouts, "billing requests by this customer");
        let downloads = Budget::per_hour(budgets.downloads, "downloads for this license key");
        let searches = Budget::per_hour(budgets.searches, "searches by this caller");
        let tokens = Budget::per_minute(budgets.tokens, "tokens for this license key");
        let trials = Budget::per_hour(budgets.trials, "new trials from this address");

        let brands = Brands::new(store);
        let api_keys = ApiKeys::new(store, &brands);
        let staff = Staff::new(store, &brands);
        let history = History::new(store, &brands);
        let purchase_queries = PurchaseQueries::new(store, &brands);
        let codes = MailedCodes::new(store, &brands);
        let keys = Keys::new(store, key_cache_bytes);
        let leases = SeatLeases::new(store, &brands);
        let license_queries = LicenseQueries::new(store, &brands);
        let seats = Seats::new(store, &brands, &leases, &activations, &metadata);
        let status = StatusChecks::new(store, &brands, &keys, &leases);
        let stripe_inbox = StripeInbox::new(store);
        let webhook_deliveries = WebhookDeliveries::new(store, &brands);
        let files = Files::new(store, release_files);
        Self {
            catalog: Catalog::new(store),
            logins: Logins::new(store, &brands),
            browser_sessions: BrowserSessions::new(store, &brands, &api_keys),
            browser_stash: BrowserStash::new(store),
            bulk_jobs: BulkJobs::new(store, &license_queries),
            people: People::new(store, &purchase_queries, &history, &staff),
            licenses: Licenses::new(store),
            trials: Trials::new(store, &leases, &trials),
            batches: Batches::new(store, &brands),
            email_search: EmailSearch::new(store, &license_queries, &searches),
            confirmations: Confirmations::new(store, &brands, &codes),
            organizations: Organizations::new(store, &brands),
            customer_licenses: CustomerLicenses::new(store, &brands, &license_queries, &seats, &downloads),
            devices: Devices::new(store, &brands, &seats, &status, &leases, &tokens),
            erasures: Erasures::new(store),
            purchases: Purchases::new(store, &stripe_inbox),
            stripe_progress: StripeProgress::new(store),
            subscriptions: Subscriptions::new(store, &brands, &checkouts),
            releases: Releases::new(store, &brands, &files),
            download_links: DownloadLinks::new(store, &brands, &leases, &downloads, &files),
            notifications: Notifications::new(store, &brands),
            webhooks: Webhooks::new(store, &webhook_deliveries),
            analytics: Analytics::new(store, &brands, &license_queries),
            health: Health::new(store),
            api_keys,
            staff,
            history,
            purchase_queries,
            brands,
            codes,
            keys,
            leases,
            license_queries,
            seats,
            status,
            stripe_inbox,
            webhook_deliveries,
        }
    }
}
