//! A limit of so many requests in any minute. A budget that refills would let twice that through in the first.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use moka::policy::EvictionPolicy;
use moka::sync::Cache;

const WINDOW: Duration = Duration::from_secs(60);
const ADDRESSES_MAX: u64 = 20_000;

/// What each address did in the last minute, oldest first; nothing where limits are off.
pub struct Recent<T>(Option<Cache<IpAddr, Arc<Mutex<Deeds<T>>>>>);

type Deeds<T> = VecDeque<(Instant, T)>;

impl<T: Send + 'static> Recent<T> {
    pub fn new(is_on: bool) -> Self {
        let cache = Cache::builder().max_capacity(ADDRESSES_MAX).eviction_policy(EvictionPolicy::lru());
        Self(is_on.then(|| cache.time_to_idle(WINDOW).build()))
    }

    pub fn change<R>(
        &self,
        address: IpAddr,
        now: Instant,
        change: impl FnOnce(&mut Deeds<T>) -> R,
    ) -> Option<R> {
        let deeds = self.0.as_ref()?.get_with(address, Arc::default);
        let mut deeds = deeds.lock().unwrap_or_else(PoisonError::into_inner);
        deeds.retain(|(at, _)| now < *at + WINDOW);
        Some(change(&mut deeds))
    }

    /// How long the address will still have more than `allowed` deeds.
    pub fn excess_lasts(&self, address: IpAddr, allowed: usize, now: Instant) -> Option<Duration> {
        let deeds = self.0.as_ref()?.get(&address)?;
        let deeds = deeds.lock().unwrap_or_else(PoisonError::into_inner);
        let (oldest, _) = deeds.front().filter(|_| deeds.len() > allowed)?;
        (*oldest + WINDOW).checked_duration_since(now).filter(|wait| !wait.is_zero())
    }
}

const VALIDATIONS_MAX: usize = 60;

pub struct Validations(pub Recent<()>);

impl Validations {
    pub fn count(&self, address: IpAddr) -> ledger::Result<()> {
        let now = Instant::now();
        let counted = self.0.change(address, now, |deeds| match deeds.front() {
            Some((oldest, ())) if deeds.len() >= VALIDATIONS_MAX => Err(*oldest + WINDOW - now),
            _ => {
                deeds.push_back((now, ()));
                Ok(())
            }
        });
        let limited =
            |retry_after| ledger::Error::RateLimited { what: "validations from this address", retry_after };
        counted.unwrap_or(Ok(())).map_err(limited)
    }
}
