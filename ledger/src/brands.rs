//! Brands as a node reads them. Their streams are short, so they are replayed whole and kept.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::Instant;

use ledger_domain::brand::{Brand, Scope};
use ledger_domain::{BrandId, Digest, ProductId, Refusal};
use ledger_projections::queries::brands;
use moka::sync::Cache;

use crate::access::Actor;
use crate::changes::{Generation, Lookups, Stamp};
use crate::database::{DEADLINE, too_slow};
use crate::vault::sha256;
use crate::{Access, BrandRow, Ledger, Manager, Origin, Result};

const BRANDS_BYTES_MAX: u64 = 16 << 20;
const API_KEYS_MAX: u64 = 10_000;
const SLUGS_MAX: u64 = 10_000;

pub(crate) struct BrandCache {
    lookups: Lookups,
    brands: Cache<BrandId, (Arc<Brand>, Stamp)>,
    /// An API key does not move between brands, so only a rebuild can correct this.
    by_api_key: Cache<(Generation, Digest), BrandId>,
    /// Likewise, a brand keeps its slug. `None` stands for the first brand.
    by_slug: Cache<(Generation, Option<String>), BrandId>,
    reloads: Mutex<HashMap<BrandId, Weak<Reload>>>,
}

/// Held while a brand is read. It keeps the last reading, and when that began, for as long as others wait.
type Reload = tokio::sync::Mutex<Option<(Instant, Result<Arc<Brand>>)>>;

impl BrandCache {
    pub fn new() -> Self {
        let weigh = |_: &BrandId, (brand, _): &(Arc<Brand>, Stamp)| {
            u32::try_from(ledger_domain::Rules::size_bytes(&**brand)).unwrap_or(u32::MAX)
        };
        Self {
            brands: Cache::builder().max_capacity(BRANDS_BYTES_MAX).weigher(weigh).build(),
            lookups: Lookups::of("brand"),
            by_api_key: Cache::new(API_KEYS_MAX),
            by_slug: Cache::new(SLUGS_MAX),
            reloads: Mutex::default(),
        }
    }

    fn reload(&self, id: BrandId) -> Arc<Reload> {
        let mut reloads = self.reloads.lock().unwrap_or_else(PoisonError::into_inner);
        let known = reloads.entry(id).or_default();
        let reload = known.upgrade().unwrap_or_default();
        *known = Arc::downgrade(&reload);
        reload
    }
}

pub(crate) fn api_key_hash(api_key: &[u8]) -> Digest {
    sha256(&[api_key])
}

impl Ledger {
    /// Oldest first.
    pub async fn brands(&self) -> Result<Vec<BrandRow>> {
        self.0.database.run("brands", brands::all).await
    }

    pub async fn authenticate(&self, api_key: &[u8]) -> Result<Access> {
        let wrong = || Refusal::unauthorized("The API key is wrong or revoked");
        let (generation, hash) = (self.0.changes.generation(), api_key_hash(api_key));
        let brand = match self.0.brands.by_api_key.get(&(generation, hash)) {
            Some(brand) => brand,
            None => {
                let found =
                    self.0.database.run("api_key", async |db| brands::with_api_key(db, hash).await).await?;
                let brand = found.ok_or_else(wrong)?;
                self.0.brands.by_api_key.insert((generation, hash), brand);
                brand
            }
        };
        let brand = self.brand_that(brand, |brand| brand.api_key_with_hash(&hash).is_some()).await?;
        let api_key =
            brand.api_key_with_hash(&hash).filter(|key| key.revoked_at.is_none()).ok_or_else(wrong)?;
        Ok(Access { scope: api_key.scope, actor: Actor::ApiKey(api_key.id), brand })
    }

    /// Without a slug, the first brand that was made.
    pub async fn brand_named(&self, slug: Option<&str>) -> Result<Arc<Brand>> {
        let name = (self.0.changes.generation(), slug.map(str::to_owned));
        if let Some(id) = self.0.brands.by_slug.get(&name) {
            return self.brand_that(id, |_| true).await;
        }
        let found = match slug {
            Some(slug) => self.0.database.run("brand", async |db| brands::with_slug(db, slug).await).await?,
            None => self.brands().await?.first().map(|first| first.id),
        };
        let id =
            found.ok_or_else(|| Refusal::BrandNotFound { brand: slug.unwrap_or("default").to_owned() })?;
        self.0.brands.by_slug.insert(name, id);
        self.brand_that(id, |_| true).await
    }

    pub async fn brand_with_id(&self, id: BrandId) -> Result<Arc<Brand>> {
        self.brand_that(id, |_| true).await
    }

    /// Full access, for whoever runs the command line.
    pub async fn operate(&self, brand_slug: &str, origin: Origin) -> Result<Manager> {
        let brand = self.brand_named(Some(brand_slug)).await?;
        Ok(Access { brand, scope: Scope::Brand, actor: Actor::Operator }.into_manager(origin)?)
    }

    /// The brand, recent enough to know these products.
    pub(crate) async fn brand_with(
        &self,
        id: BrandId,
        products: impl AsRef<[ProductId]>,
    ) -> Result<Arc<Brand>> {
        let products = products.as_ref();
        self.brand_that(id, |brand| products.iter().all(|product| brand.products.contains_key(product))).await
    }

    /// The brand, at most a second old. A cached one that lacks what the caller expects is read again, since
    /// another node may have added it a moment ago.
    pub(crate) async fn brand_that(
        &self,
        id: BrandId,
        suffices: impl Fn(&Brand) -> bool,
    ) -> Result<Arc<Brand>> {
        let cached = move || {
            let (brand, stamp) = self.0.brands.brands.get(&id)?;
            (self.0.changes.is_current(id, stamp) && suffices(&brand)).then_some(brand)
        };
        let hit = cached();
        self.0.brands.lookups.count(hit.is_some());
        if let Some(brand) = hit {
            return Ok(brand);
        }
        let (arrived, reload) = (Instant::now(), self.0.brands.reload(id));
        let shared = async move {
            let mut last = reload.lock().await;
            match (cached(), &*last) {
                (Some(brand), _) => Ok(brand),
                // A reading that began earlier may have missed what this caller must see.
                (None, Some((began, outcome))) if *began > arrived => outcome.clone(),
                _ => last.insert((Instant::now(), self.read_brand(id).await)).1.clone(),
            }
        };
        Box::pin(tokio::time::timeout(DEADLINE, shared)).await.map_err(|_| too_slow())?
    }

    async fn read_brand(&self, id: BrandId) -> Result<Arc<Brand>> {
        let stamp = self.0.changes.stamp();
        let brand = Arc::new(self.0.database.replay::<Brand>(id.0).await?);
        self.0.brands.brands.insert(id, (brand.clone(), stamp));
        Ok(brand)
    }
}
