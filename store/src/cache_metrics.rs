//! Counts a cache's hits and misses.

/// The counters of one cache. It keeps their handles, since looking one up costs more than a cache hit.
#[derive(Clone)]
pub struct CacheMetrics([metrics::Counter; 2]);

impl CacheMetrics {
    pub fn of(cache: &'static str) -> Self {
        Self(["miss", "hit"].map(
            |result| metrics::counter!("ledger_cache_requests_total", "cache" => cache, "result" => result),
        ))
    }

    pub fn count(&self, is_hit: bool) {
        self.0[usize::from(is_hit)].increment(1);
    }
}
