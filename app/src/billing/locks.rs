//! Keeps apart the notices that would disturb each other, so that all others can share a commit.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::Duration;

use ledger_domain::vault::Lookup;
use ledger_domain::{BrandId, PurchaseId};
use ledger_store::{Error, Result};
use tokio::sync::{Mutex as AsyncMutex, OwnedMutexGuard};
use tokio::time::timeout;

const LOCK_WAIT_MAX: Duration = Duration::from_secs(10);

/// What is locked. A notice takes at most one of each kind, in this order, so no two can deadlock.
#[derive(PartialEq, Eq, Hash)]
pub(super) enum Subject {
    Purchase(PurchaseId),
    StripeCustomer(BrandId, Lookup),
    Buyer(BrandId, Lookup),
}

/// This process's locks, each given in the order in which it was asked for.
#[derive(Clone, Default)]
pub(super) struct Locks(Arc<Mutex<HashMap<Subject, Weak<AsyncMutex<()>>>>>);

pub(super) type Guard = OwnedMutexGuard<()>;

impl Locks {
    pub async fn lock(&self, subject: Subject) -> Result<Guard> {
        let busy =
            |_| Error::Unavailable("Too many changes to this purchase or buyer are waiting".to_owned());
        timeout(LOCK_WAIT_MAX, self.mutex_of(subject).lock_owned()).await.map_err(busy)
    }

    fn mutex_of(&self, subject: Subject) -> Arc<AsyncMutex<()>> {
        let mut in_use = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        in_use.retain(|_, mutex| mutex.strong_count() > 0);
        let known = in_use.entry(subject).or_default();
        let mutex = known.upgrade().unwrap_or_default();
        *known = Arc::downgrade(&mutex);
        mutex
    }
}
