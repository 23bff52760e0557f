//! What the write path shares between brands: the database, the cache of streams, and the limits on background work.

use std::sync::Arc;

use ledger_domain::BrandId;
use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use tokio::sync::Semaphore;
use uuid::Uuid;

use super::snapshots;
use crate::idempotency::IdempotencyRecords;
use crate::{CacheMetrics, ChangeTracker, Clock, Database, Generation, Stream};

const CACHE_ENTRY_OVERHEAD_BYTES: usize = 384;
const SNAPSHOTS_AT_ONCE_MAX: usize = 2;
const PAGES_AT_ONCE_MAX: usize = 2;

/// Shared by a node's [`Writer`](super::Writer) and the tasks of all its brands.
pub(super) struct WriteResources {
    pub database: Database,
    pub changes: ChangeTracker,
    pub clock: Clock,
    pub idempotency: IdempotencyRecords,
    /// Committed states. They may be outdated, since every append checks the versions. The key includes the
    /// generation because a state can stem from a damaged snapshot, which a rebuild replaces.
    pub streams: Cache<(Generation, BrandId, Uuid), Stream>,
    snapshot_slots: Arc<Semaphore>,
    pub cache_metrics: CacheMetrics,
    /// Limits how many pages of long streams are loaded at once.
    pub page_permits: Semaphore,
}

impl WriteResources {
    pub fn new(
        database: Database,
        changes: ChangeTracker,
        clock: Clock,
        idempotency: IdempotencyRecords,
        cache_bytes: u64,
    ) -> Self {
        // Cap the weight so that any state fits. One that did not would be loaded anew for every write, which can
        // exceed a write's deadline.
        let weight_max = u32::try_from(cache_bytes / 2).unwrap_or(u32::MAX).max(1);
        let streams = Cache::builder()
            .max_capacity(cache_bytes)
            .eviction_policy(EvictionPolicy::lru())
            .weigher(move |_, stream: &Stream| {
                u32::try_from(stream.size_bytes() + CACHE_ENTRY_OVERHEAD_BYTES)
                    .unwrap_or(u32::MAX)
                    .min(weight_max)
            })
            .build();
        Self {
            database,
            changes,
            clock,
            idempotency,
            streams,
            cache_metrics: CacheMetrics::of("stream"),
            snapshot_slots: Arc::new(Semaphore::new(SNAPSHOTS_AT_ONCE_MAX)),
            page_permits: Semaphore::new(PAGES_AT_ONCE_MAX),
        }
    }

    pub fn is_cached(&self, brand: BrandId, stream: Uuid) -> bool {
        self.streams.contains_key(&(self.changes.generation(), brand, stream))
    }

    /// Caches a committed state, and starts its snapshot if one is due.
    pub fn cache(&self, generation: Generation, brand: BrandId, mut stream: Stream) {
        self.save_snapshot_if_due(brand, &mut stream);
        self.streams.insert((generation, brand, stream.id), stream);
    }

    pub fn save_snapshot_if_due(&self, brand: BrandId, stream: &mut Stream) {
        if !snapshots::is_due(stream) {
            return;
        }
        let Ok(slot) = self.snapshot_slots.clone().try_acquire_owned() else { return };
        stream.snapshot_version = stream.version;
        let (database, stream) = (self.database.clone(), stream.clone());
        tokio::spawn(async move {
            if let Err(error) = snapshots::save(&database, brand, stream).await {
                tracing::warn!(%error, "cannot save a snapshot; its stream will load more slowly");
            }
            drop(slot);
        });
    }
}
