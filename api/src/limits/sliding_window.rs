//! Counts what each IP address did in the last minute.
//!
//! A token bucket cannot enforce "N in any minute": it starts full and refills, so it allows 2N in the first minute.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use moka::policy::EvictionPolicy;
use moka::sync::Cache;

pub const WINDOW: Duration = Duration::from_secs(60);
const ADDRESSES_MAX: u64 = 20_000;

/// Holds no cache if limits are disabled.
pub struct SlidingWindow<T>(Option<Cache<IpAddr, Arc<Mutex<Entries<T>>>>>);

/// One address's entries, oldest first.
type Entries<T> = VecDeque<(Instant, T)>;

impl<T: Send + 'static> SlidingWindow<T> {
    pub fn new(is_enabled: bool) -> Self {
        let cache = Cache::builder().max_capacity(ADDRESSES_MAX).eviction_policy(EvictionPolicy::lru());
        Self(is_enabled.then(|| cache.time_to_idle(WINDOW).build()))
    }

    /// Drops the address's expired entries and calls `update` with the rest. `None` if limits are disabled.
    pub fn update<R>(
        &self,
        address: IpAddr,
        now: Instant,
        update: impl FnOnce(&mut Entries<T>) -> R,
    ) -> Option<R> {
        let entries = self.0.as_ref()?.get_with(address, Arc::default);
        let mut entries = entries.lock().unwrap_or_else(PoisonError::into_inner);
        entries.retain(|(at, _)| now < *at + WINDOW);
        Some(update(&mut entries))
    }

    /// As [`time_over_limit`], for an address's entries.
    pub fn over_limit_for(&self, address: IpAddr, limit: usize, now: Instant) -> Option<Duration> {
        let entries = self.0.as_ref()?.get(&address)?;
        time_over_limit(&entries.lock().unwrap_or_else(PoisonError::into_inner), limit, now)
    }
}

/// If there are more than `limit` entries, the time until the oldest expires.
pub fn time_over_limit<T>(entries: &Entries<T>, limit: usize, now: Instant) -> Option<Duration> {
    let (oldest, _) = entries.front().filter(|_| entries.len() > limit)?;
    (*oldest + WINDOW).checked_duration_since(now).filter(|wait| !wait.is_zero())
}
