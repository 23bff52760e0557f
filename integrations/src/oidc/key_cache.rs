//! A cache of the identity provider's public keys.

use std::num::NonZeroU32;
use std::sync::{Arc, PoisonError, RwLock};
use std::time::{Duration, Instant};

use jsonwebtoken::DecodingKey;
use ledger_domain::Refusal;
use ledger_store::{Budget, Error, FailureLogger};
use tokio::sync::Mutex;

use super::jwks::{JwksSource, KeySet};

/// Anyone can make up a key id, and must not be able to make us flood the provider.
const FETCHES_A_MINUTE_MAX: Option<NonZeroU32> = NonZeroU32::new(6);
/// How long cached keys stay in use while the provider is down.
const AGE_MAX: Duration = Duration::from_secs(24 * 3_600);

pub struct KeyCache {
    source: JwksSource,
    state: RwLock<CacheState>,
    /// Held during a fetch, so that concurrent requests share one fetch.
    fetching: Mutex<FailureLogger>,
    fetches: Budget<()>,
}

#[derive(Clone, Default)]
struct CacheState {
    set: Option<Arc<KeySet>>,
    tried_at: Option<Instant>,
    is_down: bool,
}

impl CacheState {
    fn key(&self, id: Option<&str>) -> Option<DecodingKey> {
        self.set.as_ref().filter(|set| set.fetched_at.elapsed() < AGE_MAX)?.key(id).cloned()
    }

    fn is_fresh(&self) -> bool {
        self.set.as_ref().is_some_and(|set| set.fetched_at.elapsed() < set.fresh_for)
    }
}

impl KeyCache {
    pub fn new(source: JwksSource) -> Self {
        Self {
            source,
            state: RwLock::default(),
            fetching: Mutex::new(FailureLogger::new("fetching the identity provider's keys")),
            fetches: Budget::per_minute(FETCHES_A_MINUTE_MAX, "fetches of keys"),
        }
    }

    pub async fn find(self: &Arc<Self>, id: Option<&str>) -> ledger_store::Result<DecodingKey> {
        let mut state = self.state();
        let is_cached = state.key(id).is_some();
        if !is_cached || !state.is_fresh() {
            // Spawned, so that a caller cannot use up the fetch budget and then cancel the fetch by hanging up.
            let fetch = tokio::spawn(self.clone().refresh(state.tried_at));
            if !is_cached || !state.is_down {
                fetch.await?;
                state = self.state();
            }
        }
        match state.key(id) {
            Some(key) => Ok(key),
            None if state.is_down => Err(Error::Unavailable(
                "The identity provider's keys cannot be fetched; try again".to_owned(),
            )),
            None => Err(Refusal::unauthorized("The token's key is not one of its issuer's").into()),
        }
    }

    fn state(&self) -> CacheState {
        self.state.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    async fn refresh(self: Arc<Self>, last_try_seen: Option<Instant>) {
        let mut failure_log = self.fetching.lock().await;
        if self.state().tried_at != last_try_seen || self.fetches.spend(&()).is_err() {
            return;
        }
        let fetched = self.source.fetch().await;
        failure_log.record(fetched.as_ref().map(drop));
        let mut state = self.state.write().unwrap_or_else(PoisonError::into_inner);
        *state = CacheState {
            tried_at: Some(Instant::now()),
            is_down: fetched.is_err(),
            set: fetched.ok().map(Arc::new).or(state.set.take()),
        };
    }
}
