//! Finds a key's stream, secret and licenses by the key's text.

use std::sync::Arc;
use std::time::Duration;

use ledger_domain::vault::{KeyValue, key_lookup};
use ledger_domain::{BrandId, KeyId, KeyText, OrganizationId, ProductId, VaultId};
use ledger_projections::queries::imports::{self, KnownText};
use ledger_projections::queries::keys::{KeyLookup, KeyWithLicenses, LicenseWithInstances};
use ledger_store::{CacheMetrics, ChangeTracker, Database, Error, LogicalTime, Result, Store};
use moka::sync::Cache;

use super::key_reads::KeyReads;
use crate::identity::{Holder, Reader};

/// How long a key stays cached, which also bounds how long erased data can stay in a node's memory.
const CACHE_TIME_TO_LIVE: Duration = Duration::from_secs(600);
const KEY_BYTES: usize = 640;
const LICENSE_BYTES: usize = 256;

/// A key that was found by its text. It may have been reissued or erased since, so commands check the text again.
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
    read_at: LogicalTime,
}

impl FoundKey {
    pub fn id(&self) -> KeyId {
        self.0.id
    }
}

impl KeyView {
    pub fn product_ids(&self) -> Vec<ProductId> {
        self.licenses.iter().map(|entry| entry.license.product_id).collect()
    }

    fn size_bytes(&self) -> usize {
        let license_bytes = |entry: &LicenseWithInstances| {
            let terms = &entry.license.terms;
            let texts = terms.features.iter().chain(&terms.allowed_versions);
            LICENSE_BYTES
                + texts.map(|text| size_of::<String>() + text.len()).sum::<usize>()
                + entry.instances.as_deref().map_or(0, size_of_val)
        };
        KEY_BYTES + self.licenses.iter().map(license_bytes).sum::<usize>()
    }
}

/// Finds keys by their text, through a cache.
#[derive(Clone)]
pub struct Keys {
    changes: ChangeTracker,
    database: Database,
    reads: KeyReads,
    cache: Cache<KeyText, Arc<KeyView>>,
    metrics: CacheMetrics,
}

impl Keys {
    pub(crate) fn new(store: &Store, cache_bytes: u64) -> Self {
        let weigh = |_: &KeyText, view: &Arc<KeyView>| u32::try_from(view.size_bytes()).unwrap_or(u32::MAX);
        Self {
            changes: store.changes.clone(),
            database: store.database.clone(),
            reads: KeyReads::start(store.database.clone()),
            cache: Cache::builder()
                .max_capacity(cache_bytes)
                .weigher(weigh)
                .time_to_live(CACHE_TIME_TO_LIVE)
                .build(),
            metrics: CacheMetrics::of("key"),
        }
    }

    /// Finds a key in order to write to it. Its licenses may be outdated, which no command relies on.
    pub async fn find(&self, holder: &Holder, text: &KeyText) -> Result<Option<FoundKey>> {
        self.look_up(holder, text, false, |view| self.changes.is_of_current_generation(view.read_at)).await
    }

    /// Finds a key in order to report on it, in one statement at most.
    pub async fn find_current(
        &self,
        holder: &Holder,
        text: &KeyText,
        with_instances: bool,
    ) -> Result<Option<FoundKey>> {
        let is_sufficient = |view: &KeyView| {
            self.changes.is_current(view.id, view.read_at) && (view.has_instances || !with_instances)
        };
        self.look_up(holder, text, with_instances, is_sufficient).await
    }

    /// Finds the key's current state. `None` if the key no longer has the text by which it was found.
    pub async fn find_again(
        &self,
        holder: &Holder,
        FoundKey(key): &FoundKey,
        with_instances: bool,
    ) -> Result<Option<FoundKey>> {
        let text = KeyText::parse(&key.value.key).map_err(Error::Internal)?;
        self.find_current(holder, &text, with_instances).await
    }

    /// Finds a key by a text that it no longer has, for a return file. The result lists no licenses, and fails the
    /// commands' check of the key's text.
    pub async fn find_replaced(&self, holder: &Holder, text: &KeyText) -> Result<Option<FoundKey>> {
        let found = former_text(&self.database, text).await?.filter(|(known, _)| holder.sees(known.brand));
        Ok(found.map(|(known, value)| {
            FoundKey(Arc::new(KeyView {
                id: known.key,
                brand: known.brand,
                key_record: VaultId::default(),
                value,
                customer_email: None,
                organization: None,
                licenses: Vec::new(),
                has_instances: false,
                read_at: self.changes.logical_time(),
            }))
        }))
    }

    /// The id of the key that now has this text, at the reader's brand.
    pub async fn id_of(&self, reader: &Reader, text: &KeyText) -> Result<Option<KeyId>> {
        Ok(self.find_current(&reader.as_lookup_holder(), text, false).await?.map(|found| found.0.id))
    }

    async fn look_up(
        &self,
        holder: &Holder,
        text: &KeyText,
        with_instances: bool,
        is_sufficient: impl FnOnce(&KeyView) -> bool,
    ) -> Result<Option<FoundKey>> {
        let cached = self.cached(text);
        let was_cached = cached.is_some();
        let mut view = cached.filter(|view| is_sufficient(view));
        self.metrics.count(view.is_some());
        if view.is_none() {
            view = self.read_key(text, with_instances).await?.map(Arc::new);
            if view.is_some() || was_cached {
                self.update_cache(text, view.clone());
            }
        }
        Ok(view.filter(|view| holder.sees(view.brand)).map(FoundKey))
    }

    fn cached(&self, text: &KeyText) -> Option<Arc<KeyView>> {
        self.cache.get(text)
    }

    fn update_cache(&self, text: &KeyText, view: Option<Arc<KeyView>>) {
        match view {
            Some(view) => self.cache.insert(text.clone(), view),
            None => self.cache.invalidate(text),
        }
    }

    async fn read_key(&self, text: &KeyText, has_instances: bool) -> Result<Option<KeyView>> {
        let (read_at, lookup) = (self.changes.logical_time(), key_lookup(text.as_str()));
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
                    read_at,
                }));
            }
        }
        Ok(None)
    }
}

/// The key that had this text before it was replaced or transferred, and the value that it had then.
pub(super) async fn former_text(
    database: &Database,
    text: &KeyText,
) -> Result<Option<(KnownText, KeyValue)>> {
    let read = async |db: &mut _| imports::known_texts(db, vec![key_lookup(text.as_str())]).await;
    for known in database.run("key", read).await? {
        let value: KeyValue = serde_json::from_str(&known.value)?;
        if known.record.is_none() && value.is_opened_by(text.as_str()) {
            return Ok(Some((known, value)));
        }
    }
    Ok(None)
}
