//! The provider's keys as a node remembers them.

use std::num::NonZeroU32;
use std::sync::{Arc, PoisonError, RwLock};
use std::time::{Duration, Instant};

use jsonwebtoken::DecodingKey;
use ledger::{Budget, Error, Trouble};
use ledger_domain::Refusal;
use tokio::sync::Mutex;

use super::published::{KeySet, Source};

/// Anyone can make up a key id, and must not be able to make us flood the provider.
const FETCHES_A_MINUTE_MAX: Option<NonZeroU32> = NonZeroU32::new(6);
/// How long known keys go on serving while the provider is down.
const AGE_MAX: Duration = Duration::from_secs(24 * 3_600);

pub struct Keys {
    source: Source,
    known: RwLock<Known>,
    /// Held during a fetch, so that the requests that wait share it.
    fetching: Mutex<Trouble>,
    fetches: Budget<()>,
}

#[derive(Clone, Default)]
struct Known {
    set: Option<Arc<KeySet>>,
    tried_at: Option<Instant>,
    is_down: bool,
}

impl Known {
    fn key(&self, id: Option<&str>) -> Option<DecodingKey> {
        self.set.as_ref().filter(|set| set.fetched_at.elapsed() < AGE_MAX)?.key(id).cloned()
    }

    fn is_fresh(&self) -> bool {
        self.set.as_ref().is_some_and(|set| set.fetched_at.elapsed() < set.fresh_for)
    }
}

impl Keys {
    pub fn new(source: Source) -> Self {
        Self {
            source,
            known: RwLock::default(),
            fetching: Mutex::new(Trouble::new("fetching the identity provider's keys")),
            fetches: Budget::per_minute(FETCHES_A_MINUTE_MAX, "fetches of keys"),
        }
    }

    pub async fn find(self: &Arc<Self>, id: Option<&str>) -> ledger::Result<DecodingKey> {
        let mut known = self.known();
        let is_known = known.key(id).is_some();
        if !is_known || !known.is_fresh() {
            // A task of its own, so that a caller who hangs up cannot spend a fetch and cancel it.
            let fetch = tokio::spawn(self.clone().refresh(known.tried_at));
            if !is_known || !known.is_down {
                fetch.await?;
                known = self.known();
            }
        }
        match known.key(id) {
            Some(key) => Ok(key),
            None if known.is_down => Err(Error::Unavailable(
                "The identity provider's keys cannot be fetched; try again".to_owned(),
            )),
            None => Err(Refusal::unauthorized("The token's key is not one of its issuer's").into()),
        }
    }

    fn known(&self) -> Known {
        self.known.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    async fn refresh(self: Arc<Self>, last_try_seen: Option<Instant>) {
        let mut trouble = self.fetching.lock().await;
        if self.known().tried_at != last_try_seen || self.fetches.spend(&()).is_err() {
            return;
        }
        let fetched = self.source.fetch().await;
        trouble.note(fetched.as_ref().map(drop));
        let mut known = self.known.write().unwrap_or_else(PoisonError::into_inner);
        *known = Known {
            tried_at: Some(Instant::now()),
            is_down: fetched.is_err(),
            set: fetched.ok().map(Arc::new).or(known.set.take()),
        };
    }
}
