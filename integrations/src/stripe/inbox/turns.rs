//! The order in which brands get a batch of their events applied.

use std::collections::VecDeque;
use std::sync::{Mutex, PoisonError};

use ledger_app::billing::InboxState;
use ledger_domain::BrandId;
use tokio::sync::Notify;

/// A brand's pending events, or its unapplied ones. They are apart so that no retry delays a new event while it waits
/// for Stripe's API.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Queue {
    pub brand: BrandId,
    pub state: InboxState,
}

/// The queues that may have events due, each at most once, longest waiting first.
#[derive(Default)]
pub(super) struct Turns {
    waiting: Mutex<VecDeque<Queue>>,
    requested: Notify,
}

impl Turns {
    pub fn request(&self, brand: BrandId, state: InboxState) {
        let queue = Queue { brand, state };
        let mut waiting = self.waiting.lock().unwrap_or_else(PoisonError::into_inner);
        if !waiting.contains(&queue) {
            waiting.push_back(queue);
            self.requested.notify_one();
        }
    }

    /// Takes the first queue that may start. Those before it keep their places.
    pub fn take(&self, may_start: impl Fn(&Queue) -> bool) -> Option<Queue> {
        let mut waiting = self.waiting.lock().unwrap_or_else(PoisonError::into_inner);
        let place = waiting.iter().position(may_start)?;
        waiting.remove(place)
    }

    pub async fn next_request(&self) {
        self.requested.notified().await;
    }
}
