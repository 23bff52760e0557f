//! Finds each brand's Stripe account, and records the prices that `STRIPE_PRICE_*` gives its products.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Weak};
use std::time::Duration;

use ledger_app::Services;
use ledger_app::billing::{Purchases, StripeInbox, StripeProgress, Subscriptions};
use ledger_app::catalog::{Brands, Catalog};
use ledger_domain::brand::{Brand, Product};
use ledger_domain::{BrandId, Refusal};
use ledger_store::{Clock, Error, FailureLogger, LeaderElection, Result, Store};

use super::client::{Client, http_client};
use super::{Account, Accounts};
use crate::http::{HttpClient, HttpError};

const PRICE_CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// Sells and manages subscriptions, and reconciles the ledger with Stripe.
#[derive(Clone)]
pub struct Billing {
    pub(super) brands: Brands,
    catalog: Catalog,
    pub(super) purchases: Purchases,
    pub(super) subscriptions: Subscriptions,
    pub(super) queue: StripeInbox,
    pub(super) progress: StripeProgress,
    pub(super) leader: LeaderElection,
    pub(super) clock: Clock,
    pub(super) http: HttpClient,
    accounts: Arc<Accounts>,
    default_brand: Option<String>,
}

impl Billing {
    /// `default_brand` is a slug; `None` for the first brand made.
    pub fn new(
        store: &Store,
        services: &Services,
        accounts: Accounts,
        default_brand: Option<String>,
    ) -> Result<Self, HttpError> {
        Ok(Self {
            brands: services.brands.clone(),
            catalog: services.catalog.clone(),
            purchases: services.purchases.clone(),
            subscriptions: services.subscriptions.clone(),
            queue: services.stripe_inbox.clone(),
            progress: services.stripe_progress.clone(),
            leader: store.leader.clone(),
            clock: store.clock.clone(),
            http: http_client()?,
            accounts: Arc::new(accounts),
            default_brand,
        })
    }

    /// Records prices and syncs with Stripe periodically, while this node is the leader. Never returns.
    pub async fn run(self, sync_interval: Duration) {
        if !self.has_accounts() {
            return std::future::pending().await;
        }
        let work = || async {
            tokio::join!(self.record_prices_periodically(), self.reconcile_periodically(sync_interval));
        };
        self.leader.run_as_leader("stripe_sync", work).await;
    }

    /// Returns the brand after recording its prices from the settings, which the background task may not have done
    /// yet for a new brand.
    pub async fn brand_with_prices(&self, slug: &str) -> Result<Arc<Brand>> {
        // Only new prices, so that nodes whose settings differ do not undo each other at every request.
        self.record_prices(slug, |brand, _, price_id| brand.listing(price_id).is_none()).await
    }

    pub(super) async fn client(&self, brand_slug: &str) -> Result<Client> {
        let client = self.account(brand_slug).await?.and_then(|account| Client::new(&self.http, &account));
        let suffix = self.settings_suffix(brand_slug).await?;
        client.ok_or_else(|| no_secret_key(&suffix))
    }

    /// What ends the names of the brand's settings.
    pub(super) async fn settings_suffix(&self, brand_slug: &str) -> Result<String> {
        Ok(match self.is_default(brand_slug).await? {
            true => String::new(),
            false => format!("__{}", brand_slug.to_ascii_uppercase().replace('-', "_")),
        })
    }

    /// Whether the brand has a secret key, and so can sell through checkout.
    pub async fn is_connected(&self, brand_slug: &str) -> Result<bool> {
        Ok(self.account(brand_slug).await?.is_some_and(|account| account.secret_key.is_some()))
    }

    /// The slugs of the brands that have any Stripe setting.
    pub async fn configured_brands(&self) -> Result<Vec<String>> {
        let mut slugs = Vec::new();
        for brand in self.brands.all().await? {
            slugs.extend(self.account(&brand.slug).await?.map(|_| brand.slug));
        }
        Ok(slugs)
    }

    /// The slugs of the brands that have a secret key.
    pub async fn connected_brands(&self) -> Result<Vec<String>> {
        let mut slugs = Vec::new();
        for brand in self.brands.all().await? {
            if self.is_connected(&brand.slug).await? {
                slugs.push(brand.slug);
            }
        }
        Ok(slugs)
    }

    pub(super) fn has_accounts(&self) -> bool {
        !self.accounts.is_empty()
    }

    pub(super) async fn account(&self, brand_slug: &str) -> Result<Option<Account>> {
        Ok(self.accounts.for_brand(brand_slug, self.is_default(brand_slug).await?))
    }

    async fn is_default(&self, brand_slug: &str) -> Result<bool> {
        Ok(match &self.default_brand {
            Some(default) => default == brand_slug,
            None => self.brands.named(None).await?.slug == brand_slug,
        })
    }

    async fn record_prices_periodically(&self) {
        let (mut failure_log, mut warned_of) =
            (FailureLogger::new("recording the prices in STRIPE_PRICE_*"), HashSet::new());
        let (mut refresh_log, mut seen) =
            (FailureLogger::new("licensing the items of new prices"), HashMap::new());
        loop {
            failure_log.record(self.record_all_prices(&mut warned_of).await);
            refresh_log.record(self.license_new_prices(&mut seen).await);
            tokio::time::sleep(PRICE_CHECK_INTERVAL).await;
        }
    }

    /// Licenses the paid items whose price a brand has been given since it was last `seen`.
    async fn license_new_prices(&self, seen: &mut HashMap<BrandId, Weak<Brand>>) -> Result<()> {
        for slug in self.configured_brands().await? {
            let brand = self.brands.named(Some(&slug)).await?;
            let state = Arc::downgrade(&brand);
            if !seen.get(&brand.id).is_some_and(|seen| seen.ptr_eq(&state)) {
                let price_ids = Vec::from_iter(brand.price_ids().map(str::to_owned));
                self.purchases.refresh_for_prices(brand.id, &price_ids).await?;
                seen.insert(brand.id, state);
            }
        }
        Ok(())
    }

    async fn record_all_prices(&self, warned_of: &mut HashSet<(BrandId, String)>) -> Result<()> {
        for brand in self.brands.all().await? {
            let account = self.account(&brand.slug).await?;
            let Some(account) = account.filter(|account| !account.prices.is_empty()) else { continue };
            let brand = self.record_prices(&brand.slug, differs).await?;
            for problem in unapplied_prices(&account, &brand) {
                if warned_of.insert((brand.id, problem.clone())) {
                    tracing::warn!(brand = brand.slug, "{problem}");
                }
            }
        }
        Ok(())
    }

    async fn record_prices(
        &self,
        slug: &str,
        is_due: fn(&Brand, &Product, &str) -> bool,
    ) -> Result<Arc<Brand>> {
        let before = self.brands.named(Some(slug)).await?;
        let Some(account) = self.account(slug).await? else { return Ok(before) };
        let mut due = Vec::new();
        for product in before.products.values() {
            let price_id = account.price_of(&product.slug).filter(|price| is_due(&before, product, price));
            let price_id = price_id.filter(|price| before.foreign_listing(price, product.id).is_none());
            due.extend(price_id.map(|price_id| (product.slug.clone(), price_id)));
        }
        let mut brand = before;
        for (product, price_id) in due {
            match self.catalog.set_stripe_price(brand.id, &product, price_id).await {
                // Another product has just got it. The periodic pass warns of that.
                Err(Error::Refused(Refusal::PriceAlreadyAssigned { .. })) => {}
                changed => brand = changed?,
            }
        }
        Ok(brand)
    }
}

/// `suffix` is that of the brand's settings, which is empty for the default brand.
pub fn no_secret_key(suffix: &str) -> Error {
    let message = format!("This brand has no Stripe secret key; set STRIPE_SECRET_KEY{suffix}");
    Error::UpstreamNotConfigured { code: "STRIPE_NOT_CONFIGURED", message }
}

fn differs(_: &Brand, product: &Product, price_id: &str) -> bool {
    !product.has_price(price_id)
}

/// A warning for each `STRIPE_PRICE_*` that has no effect.
pub(super) fn unapplied_prices(account: &Account, brand: &Brand) -> Vec<String> {
    let unmatched =
        account.unmatched_price_variables(brand.products.values().map(|product| product.slug.as_str()));
    let taken = brand.products.values().filter_map(|product| {
        let other = brand.foreign_listing(account.price_of(&product.slug)?, product.id)?;
        Some(format!(
            "the STRIPE_PRICE_* of {} is not applied: that price belongs to {}",
            product.slug, other.slug
        ))
    });
    unmatched
        .into_iter()
        .map(|name| format!("STRIPE_PRICE_{name} names no product yet"))
        .chain(taken)
        .collect()
}
