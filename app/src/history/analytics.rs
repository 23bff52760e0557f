//! A brand's business in figures: day by day, and as it stands.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use chrono::{NaiveDate, NaiveTime};
use ledger_domain::brand::Brand;
use ledger_domain::{BrandId, ProductId, Refusal, Timestamp};
use ledger_projections::queries::analytics::{Figure, Sum};
use ledger_projections::queries::{analytics, licenses};
use ledger_store::{Clock, Database, Error, Result, Store};
use moka::sync::Cache;
use tokio::sync::Mutex;
use tokio::task::JoinHandle;
use tokio::time::timeout;

use crate::catalog::Brands;
use crate::identity::Reader;
use crate::licensing::{LicenseQueries, LicenseView};

pub const EXPIRING_WITHIN_DAYS: u32 = 30;
const EXPIRING_LISTED_MAX: u32 = 20;
const DAYS_DEFAULT: i64 = 30;
const DAYS_MAX: i64 = 731;
const SUMS_TIMEOUT: Duration = Duration::from_secs(90);
/// Sums that took longer than this are cached. A small brand's are therefore always fresh.
const CACHE_IF_SLOWER_THAN: Duration = Duration::from_secs(2);
const CACHE_TIME_TO_LIVE: Duration = Duration::from_secs(300);
const CACHED_SUMS_MAX: u64 = 200_000;

pub struct AnalyticsReport {
    pub as_of: Timestamp,
    pub since: NaiveDate,
    pub until: NaiveDate,
    /// In the order of their dates. A product has no entry for a day on which all its figures are 0.
    pub days: Vec<ProductDay>,
    pub seats: Vec<SeatUse>,
    pub expiring_count: u64,
    /// The first to expire.
    pub expiring: Vec<LicenseView>,
}

pub struct ProductDay {
    pub date: NaiveDate,
    pub product_slug: String,
    pub figures: DayFigures,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct DayFigures {
    /// Licenses that were usable at the day's end or, for today, are usable now.
    pub active_licenses: i64,
    pub licenses: i64,
    pub activations: i64,
    pub deactivations: i64,
    pub renewals: i64,
    pub trials: i64,
    /// How many of `trials` have since become paid licenses.
    pub trials_converted: i64,
}

/// The seats of a product's licenses that are usable now.
pub struct SeatUse {
    pub product_slug: String,
    pub product_name: String,
    pub active_licenses: i64,
    pub unlimited_licenses: i64,
    pub seats_used: i64,
    /// The sum of the seat limits, over the licenses that have one.
    pub seats_total: i64,
}

type Sums = Arc<(Timestamp, Vec<Sum>)>;

struct SumCache {
    cached: Cache<(BrandId, NaiveDate), Sums>,
    /// Lets one query run at a time, so that charts do not crowd out license checks at the database.
    query_lock: Mutex<()>,
}

impl SumCache {
    fn new() -> Self {
        let weigh = |_: &_, sums: &Sums| u32::try_from(sums.1.len() + 1).unwrap_or(u32::MAX);
        let cached =
            Cache::builder().max_capacity(CACHED_SUMS_MAX).weigher(weigh).time_to_live(CACHE_TIME_TO_LIVE);
        Self { cached: cached.build(), query_lock: Mutex::new(()) }
    }
}

/// Sums up the read models for charts.
#[derive(Clone)]
pub struct Analytics {
    database: Database,
    clock: Clock,
    brands: Brands,
    queries: LicenseQueries,
    cache: Arc<SumCache>,
}

impl Analytics {
    pub(crate) fn new(store: &Store, brands: &Brands, queries: &LicenseQueries) -> Self {
        Self {
            database: store.database.clone(),
            clock: store.clock.clone(),
            brands: brands.clone(),
            queries: queries.clone(),
            cache: Arc::new(SumCache::new()),
        }
    }

    /// The figures from `since` to `until`, both included. By default, those of the last 30 days.
    pub async fn report(
        &self,
        reader: &Reader,
        since: Option<NaiveDate>,
        until: Option<NaiveDate>,
    ) -> Result<AnalyticsReport> {
        let (now, brand) = (self.clock.now(), reader.brand.id);
        let until = until.map_or(now.date(), |until| until.min(now.date()));
        let since = since.unwrap_or(until - chrono::TimeDelta::days(DAYS_DEFAULT - 1));
        if !(0..DAYS_MAX).contains(&(until - since).num_days()) {
            let problem = format!("must be no later than {until}, and less than {DAYS_MAX} days before");
            return Err(Refusal::invalid("since")(problem).into());
        }
        let (as_of, sums) = &*self.spawn_sums(brand, since).await??;
        let soon = (now, now.checked_add_days(EXPIRING_WITHIN_DAYS).unwrap_or(Timestamp::MAX));
        let read = async |db: &mut _| licenses::expiring(db, brand, soon, EXPIRING_LISTED_MAX).await;
        let (expiring_count, expiring) = self.database.run("expiring", read).await?;

        let brand =
            self.brands.with_products(brand, Vec::from_iter(sums.iter().map(|sum| sum.product_id))).await?;
        Ok(AnalyticsReport {
            as_of: *as_of,
            since,
            until,
            days: days(&brand, sums, since, until),
            seats: seat_use(&brand, sums),
            expiring_count: expiring_count.cast_unsigned(),
            expiring: self.queries.views(reader, expiring).await?,
        })
    }

    fn spawn_sums(&self, brand: BrandId, since: NaiveDate) -> JoinHandle<Result<Sums>> {
        // Spawned, so that the lock is held until the query ends: Postgres goes on summing even if the caller
        // leaves.
        tokio::spawn(self.clone().sums(brand, since))
    }

    async fn sums(self, brand: BrandId, since: NaiveDate) -> Result<Sums> {
        let SumCache { cached, query_lock } = &*self.cache;
        if let Some(sums) = cached.get(&(brand, since)) {
            return Ok(sums);
        }
        let busy = |_| Error::Unavailable("This node is busy with other figures".to_owned());
        let _guard = timeout(SUMS_TIMEOUT, query_lock.lock()).await.map_err(busy)?;
        if let Some(sums) = cached.get(&(brand, since)) {
            return Ok(sums);
        }
        let (started, now) = (Instant::now(), self.clock.now());
        let start = since.and_time(NaiveTime::MIN).and_utc().into();
        let read = async |db: &mut _| analytics::sums(db, brand, start, now).await;
        let found = self.database.acquire().await?.extended_by(SUMS_TIMEOUT).run("analytics", read).await?;
        let sums = Arc::new((now, found));
        if started.elapsed() > CACHE_IF_SLOWER_THAN {
            cached.insert((brand, since), sums.clone());
        }
        Ok(sums)
    }
}

fn days(brand: &Brand, sums: &[Sum], since: NaiveDate, until: NaiveDate) -> Vec<ProductDay> {
    let mut changes = HashMap::<(ProductId, NaiveDate), DayFigures>::new();
    for sum in sums {
        let day = changes.entry((sum.product_id, sum.date)).or_default();
        match sum.figure {
            Figure::BecameActive => day.active_licenses = sum.amount,
            Figure::Licenses => day.licenses = sum.amount,
            Figure::Activations => day.activations = sum.amount,
            Figure::Deactivations => day.deactivations = sum.amount,
            Figure::Renewals => day.renewals = sum.amount,
            Figure::Trials => day.trials = sum.amount,
            Figure::Conversions => day.trials_converted = sum.amount,
            Figure::ActiveNow | Figure::SeatsUsed | Figure::SeatsTotal | Figure::Unlimited => {}
        }
    }
    let (mut active, mut days) = (BTreeMap::<ProductId, i64>::new(), Vec::new());
    let counted = BTreeSet::from_iter(sums.iter().map(|sum| sum.product_id));
    let products = Vec::from_iter(counted.iter().filter_map(|id| brand.products.get(id)));
    for date in since.iter_days().take_while(|date| *date <= until) {
        for product in &products {
            let change = changes.get(&(product.id, date)).copied().unwrap_or_default();
            let active_licenses = active.entry(product.id).or_default();
            *active_licenses += change.active_licenses;
            let figures = DayFigures { active_licenses: *active_licenses, ..change };
            if figures != DayFigures::default() {
                days.push(ProductDay { date, product_slug: product.slug.clone(), figures });
            }
        }
    }
    days
}

fn seat_use(brand: &Brand, sums: &[Sum]) -> Vec<SeatUse> {
    let amounts: HashMap<_, _> = sums.iter().map(|sum| ((sum.product_id, sum.figure), sum.amount)).collect();
    let of_products = brand.products.values().map(|product| {
        let amount = |figure| amounts.get(&(product.id, figure)).copied().unwrap_or_default();
        SeatUse {
            product_slug: product.slug.clone(),
            product_name: product.name.clone(),
            active_licenses: amount(Figure::ActiveNow),
            unlimited_licenses: amount(Figure::Unlimited),
            seats_used: amount(Figure::SeatsUsed),
            seats_total: amount(Figure::SeatsTotal),
        }
    });
    of_products.collect()
}
