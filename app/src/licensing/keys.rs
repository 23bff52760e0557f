//! From the text of a key to its stream, its secret and its licenses.

use std::sync::Arc;
use std::time::Duration;

use ledger_domain::vault::{KeyValue, key_lookup};
use ledger_domain::{BrandId, KeyId, KeyText, OrganizationId, ProductId, VaultId};
use ledger_projections::queries::keys::{KeyLookup, KeyWithLicenses, LicenseWithInstances};
use ledger_store::{CacheMetrics, ChangeTracker, Error, Result, Stamp, Store};
use moka::sync::Cache;

use super::key_reads::KeyReads;
use crate::identity::{Holder, Reader};

/// Also bounds how long erased data can stay in a node's memory.
const CACHED_FOR_AT_MOST: Duration = Duration::from_secs(600);
const KEY_BYTES: usize = 640;
const LICENSE_BYTES: usize = 256;

/// A key that exists, or did a moment ago: commands check again.
#[derive(Clone)]
pub struct FoundKey(pub(crate) Arc<KeyView>);

pub(crate) struct KeyView {
    pub id: KeyId,
    pub brand: BrandId,
    pub key_record: VaultId,
    pub value: KeyValue,
    pub customer_email: Option<String>,
    pub organization: Option<OrganizationId>,
    pub licenses: Vec<LicenseWithInstances>,
    has_instances: bool,
    stamp: Stamp,
}

impl KeyView {
    pub fn product_ids(&self) -> Vec<ProductId> {
        self.licenses.iter().map(|held| held.license.product_id).collect()
    }

    fn size_bytes(&self) -> usize {
        let license_bytes = |held: &LicenseWithInstances| {
            let terms = &held.license.terms;
            let texts = terms.features.iter().chain(&terms.allowed_versions);
            LICENSE_BYTES
                + texts.map(|text| size_of::<String>() + text.len()).sum::<usize>()
                + held.instances.as_deref().map_or(0, size_of_val)
        };
        KEY_BYTES + self.licenses.iter().map(license_bytes).sum::<usize>()
    }
}

/// Finds keys by their text, through a cache.
#[derive(Clone)]
pub struct Keys {
    changes: ChangeTracker,
    reads: KeyReads,
    cache: Cache<KeyText, Arc<KeyView>>,
    metrics: CacheMetrics,
}

impl Keys {
    pub(crate) fn new(store: &Store, cache_bytes: u64) -> Self {
        let weigh = |_: &KeyText, view: &Arc<KeyView>| u32::try_from(view.size_bytes()).unwrap_or(u32::MAX);
        Self {
            changes: store.changes.clone(),
            reads: KeyReads::start(store.database.clone()),
            cache: Cache::builder()
                .max_capacity(cache_bytes)
                .weigher(weigh)
                .time_to_live(CACHED_FOR_AT_MOST)
                .build(),
            metrics: CacheMetrics::of("key"),
        }
    }

    /// Finds a key in order to write to it. Its licenses may be outdated, which no command relies on.
    pub async fn find(&self, holder: &Holder, text: &KeyText) -> Result<Option<FoundKey>> {
        self.look_up(holder, text, false, |view| self.changes.is_of_this_generation(view.stamp)).await
    }

    /// Finds a key in order to report on it, in one statement at most.
    pub async fn find_current(
        &self,
        holder: &Holder,
        text: &KeyText,
        with_instances: bool,
    ) -> Result<Option<FoundKey>> {
        let suffices = |view: &KeyView| {
            self.changes.is_current(view.id, view.stamp) && (view.has_instances || !with_instances)
        };
        self.look_up(holder, text, with_instances, suffices).await
    }

    /// As the key is now. `None` if its text no longer opens it.
    pub async fn find_again(
        &self,
        holder: &Holder,
        FoundKey(key): &FoundKey,
        with_instances: bool,
    ) -> Result<Option<FoundKey>> {
        let text = KeyText::parse(&key.value.key).map_err(Error::Internal)?;
        self.find_current(holder, &text, with_instances).await
    }

    /// The id of the reader's brand's key that has this text now.
    pub async fn id_of(&self, reader: &Reader, text: &KeyText) -> Result<Option<KeyId>> {
        Ok(self.find_current(&reader.looking_up(), text, false).await?.map(|found| found.0.id))
    }

    async fn look_up(
        &self,
        holder: &Holder,
        text: &KeyText,
        with_instances: bool,
        suffices: impl FnOnce(&KeyView) -> bool,
    ) -> Result<Option<FoundKey>> {
        let Self { cache, metrics, .. } = self;
        let cached = cache.get(text);
        let was_cached = cached.is_some();
        let mut view = cached.filter(|view| suffices(view));
        metrics.count(view.is_some());
        if view.is_none() {
            view = self.read_key(text, with_instances).await?.map(Arc::new);
            match &view {
                Some(view) => cache.insert(text.clone(), view.clone()),
                None if was_cached => cache.invalidate(text),
                None => {}
            }
        }
        Ok(view.filter(|view| holder.sees(view.brand)).map(FoundKey))
    }

    async fn read_key(&self, text: &KeyText, has_instances: bool) -> Result<Option<KeyView>> {
        let (stamp, lookup) = (self.changes.stamp(), key_lookup(text.as_str()));
        for found in self.reads.read(KeyLookup { lookup, with_instances: has_instances }).await? {
            let KeyWithLicenses { id, brand, key_record, key_value, customer_email, organization, licenses } =
                found;
            let value: KeyValue = serde_json::from_str(&key_value)?;
            if value.is_opened_by(text.as_str()) {
                return Ok(Some(KeyView {
                    id,
                    brand,
                    key_record,
                    value,
                    customer_email,
                    organization,
                    licenses,
                    has_instances,
                    stamp,
                }));
            }
        }
        Ok(None)
    }
}
