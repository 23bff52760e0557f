//! The cache of brands. A brand is loaded once, and from then on only its new events are read.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::Instant;

use cqrs_es::Aggregate;
use futures::future::BoxFuture;
use ledger_domain::brand::Brand;
use ledger_domain::{BrandId, Digest, ProductId, Refusal};
use ledger_projections::queries::brands;
use ledger_store::database::{DEADLINE, too_slow};
use ledger_store::log::PAGE_ENTRIES_MAX;
use ledger_store::{CacheMetrics, ChangeTracker, Database, Generation, Log, LogicalTime, Result, Store};
use moka::policy::EvictionPolicy;
use moka::sync::Cache;

use crate::BrandRow;

const BRANDS_BYTES_MAX: u32 = 64 << 20;
/// A larger brand counts as this large. One that did not fit would be loaded anew for every request.
const BRAND_WEIGHT_MAX: u32 = BRANDS_BYTES_MAX / 4;
const HANDLES_MAX: u64 = 20_000;

/// What a request names a brand by.
#[derive(Clone, PartialEq, Eq, Hash)]
enum Handle {
    ApiKey(Digest),
    /// `None` stands for the first brand.
    Slug(Option<String>),
}

struct BrandCache {
    metrics: CacheMetrics,
    brands: Cache<BrandId, (Arc<Brand>, LogicalTime)>,
    /// A handle never moves between brands, so only a rebuild, which starts a new generation, outdates an entry.
    ids: Cache<(Generation, Handle), BrandId>,
    reloads: Mutex<HashMap<BrandId, Weak<Reload>>>,
}

/// Locked while a brand is read. It holds the last read's start time and result for the requests that wait.
type Reload = tokio::sync::Mutex<Option<(Instant, Result<Arc<Brand>>)>>;

type Condition<'call> = dyn Fn(&Brand) -> bool + Sync + 'call;

impl BrandCache {
    fn new() -> Self {
        let weigh = |_: &BrandId, (brand, _): &(Arc<Brand>, LogicalTime)| {
            u32::try_from(ledger_domain::Rules::size_bytes(&**brand))
                .unwrap_or(u32::MAX)
                .min(BRAND_WEIGHT_MAX)
        };
        let brands =
            Cache::builder().max_capacity(BRANDS_BYTES_MAX.into()).eviction_policy(EvictionPolicy::lru());
        Self {
            brands: brands.weigher(weigh).build(),
            metrics: CacheMetrics::of("brand"),
            ids: Cache::new(HANDLES_MAX),
            reloads: Mutex::default(),
        }
    }

    fn id(&self, handle: &(Generation, Handle)) -> Option<BrandId> {
        self.ids.get(handle)
    }

    fn store_id(&self, handle: (Generation, Handle), id: BrandId) {
        self.ids.insert(handle, id);
    }

    fn reload_lock(&self, id: BrandId) -> Arc<Reload> {
        let mut reloads = self.reloads.lock().unwrap_or_else(PoisonError::into_inner);
        let known = reloads.entry(id).or_default();
        let reload = known.upgrade().unwrap_or_default();
        *known = Arc::downgrade(&reload);
        reload
    }
}

/// Reads brands, through a cache.
#[derive(Clone)]
pub struct Brands {
    database: Database,
    log: Log,
    changes: ChangeTracker,
    cache: Arc<BrandCache>,
}

impl Brands {
    pub(crate) fn new(store: &Store) -> Self {
        Self {
            database: store.database.clone(),
            log: store.log.clone(),
            changes: store.changes.clone(),
            cache: Arc::new(BrandCache::new()),
        }
    }

    /// Oldest first.
    pub async fn all(&self) -> Result<Vec<BrandRow>> {
        self.database.run("brands", brands::all).await
    }

    /// The brand that has ever had an API key with this hash.
    pub(crate) async fn with_api_key(&self, hash: Digest) -> Result<Option<Arc<Brand>>> {
        let handle = (self.changes.generation(), Handle::ApiKey(hash));
        let id = match self.cache.id(&handle) {
            Some(id) => id,
            None => {
                let found =
                    self.database.run("api_key", async |db| brands::with_api_key(db, hash).await).await?;
                let Some(id) = found else { return Ok(None) };
                self.cache.store_id(handle, id);
                id
            }
        };
        self.get_satisfying(id, |brand| brand.api_key_with_hash(&hash).is_some()).await.map(Some)
    }

    /// The brand with this slug or, without a slug, the oldest brand.
    pub async fn named(&self, slug: Option<&str>) -> Result<Arc<Brand>> {
        let handle = (self.changes.generation(), Handle::Slug(slug.map(str::to_owned)));
        if let Some(id) = self.cache.id(&handle) {
            return self.get_satisfying(id, |_| true).await;
        }
        let found = match slug {
            Some(slug) => self.database.run("brand", async |db| brands::with_slug(db, slug).await).await?,
            None => self.all().await?.first().map(|first| first.id),
        };
        let id =
            found.ok_or_else(|| Refusal::BrandNotFound { brand: slug.unwrap_or("default").to_owned() })?;
        self.cache.store_id(handle, id);
        self.get_satisfying(id, |_| true).await
    }

    pub async fn get(&self, id: BrandId) -> Result<Arc<Brand>> {
        self.get_satisfying(id, |_| true).await
    }

    /// The brand with every event that was committed before this call, on any node. It costs a statement.
    pub(crate) async fn current(&self, id: BrandId) -> Result<Arc<Brand>> {
        self.reload(id, &|_| false).await
    }

    /// The brand, recent enough to know these products.
    pub(crate) async fn with_products(
        &self,
        id: BrandId,
        products: impl AsRef<[ProductId]>,
    ) -> Result<Arc<Brand>> {
        let products = products.as_ref();
        self.get_satisfying(id, |brand| products.iter().all(|product| brand.products.contains_key(product)))
            .await
    }

    /// The brand, at most a second old. A cached brand that fails `is_sufficient` is read again, since another node
    /// may have just added what the caller expects.
    pub(crate) async fn get_satisfying(
        &self,
        id: BrandId,
        is_sufficient: impl Fn(&Brand) -> bool + Sync,
    ) -> Result<Arc<Brand>> {
        let hit = self.cached(id, &is_sufficient);
        self.cache.metrics.count(hit.is_some());
        match hit {
            Some(brand) => Ok(brand),
            None => self.reload(id, &is_sufficient).await,
        }
    }

    fn cached(&self, id: BrandId, is_sufficient: &Condition<'_>) -> Option<Arc<Brand>> {
        let (brand, read_at) = self.cache.brands.get(&id)?;
        (self.changes.is_current(id, read_at) && is_sufficient(&brand)).then_some(brand)
    }

    /// Reads the brand, once for all the requests that wait for it.
    fn reload<'call>(
        &'call self,
        id: BrandId,
        is_sufficient: &'call Condition<'call>,
    ) -> BoxFuture<'call, Result<Arc<Brand>>> {
        let (arrived, lock) = (Instant::now(), self.cache.reload_lock(id));
        let shared = async move {
            let mut last = lock.lock().await;
            match (self.cached(id, is_sufficient), &*last) {
                (Some(brand), _) => Ok(brand),
                // Share only a read that began after this call: an earlier one may have missed a write that this
                // caller must see.
                (None, Some((began, outcome))) if *began > arrived => outcome.clone(),
                _ => last.insert((Instant::now(), self.read_brand(id).await)).1.clone(),
            }
        };
        Box::pin(async { tokio::time::timeout(DEADLINE, shared).await.map_err(|_| too_slow())? })
    }

    async fn read_brand(&self, id: BrandId) -> Result<Arc<Brand>> {
        let read_at = self.changes.logical_time();
        let brand = match self.catch_up(id).await? {
            Some(brand) => brand,
            None => Arc::new(self.database.replay::<Brand>(id.0).await?),
        };
        self.cache.brands.insert(id, (brand.clone(), read_at));
        Ok(brand)
    }

    /// The cached brand with the events since. `None` if there is none, if it is far behind, or if the log does not
    /// have its last event, as after a restore.
    async fn catch_up(&self, id: BrandId) -> Result<Option<Arc<Brand>>> {
        let cached = self.cache.brands.get(&id);
        let cached = cached.filter(|(_, read_at)| self.changes.is_of_current_generation(*read_at));
        let Some((mut brand, _)) = cached else { return Ok(None) };
        let last = i64::from(brand.event_count);
        let entries = self.log.stream_entries::<Brand>(id, id.0, last - 1, PAGE_ENTRIES_MAX).await?;
        if !(1..PAGE_ENTRIES_MAX).contains(&(entries.len() as u64)) {
            return Ok(None);
        }
        for (sequence, entry) in (last..).zip(&entries) {
            match entry.event::<Brand>()?.filter(|_| entry.sequence == sequence) {
                Some(event) if sequence > last => Arc::make_mut(&mut brand).apply(event),
                Some(event) if event.at == brand.updated_at => {}
                _ => return Ok(None),
            }
        }
        Ok(Some(brand))
    }
}
