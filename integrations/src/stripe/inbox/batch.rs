//! Applies one batch of a brand's events concurrently, so that they share the writer's commits.

use std::sync::{Arc, Weak};

use futures::future::join_all;
use ledger_app::billing::{DueEvent, InboxState};
use ledger_domain::BrandId;
use ledger_domain::brand::Brand;
use ledger_store::Result;
use tokio::sync::Mutex;

use super::Inbox;
use super::attempt::Attempt;
use super::turns::Queue;
use crate::stripe::client::Client;

/// How many of a batch's events may call Stripe's API, which limits an account's rate. The rest stay due.
const FETCHES_MAX: usize = 16;

/// What a brand's two queues share.
#[derive(Default)]
pub(super) struct BrandWork {
    /// Held from applying a batch until it is settled, and to wake events. An event could otherwise miss its waking
    /// between being blocked and being stored as blocked. It is never held during a call to Stripe.
    applying: Mutex<()>,
    offers: Mutex<Offers>,
}

/// A brand's price ids and slugs, as last seen.
#[derive(Default)]
struct Offers {
    /// The cached brand that they are from. They are listed again only once the cache has another.
    source: Weak<Brand>,
    ids: Vec<String>,
}

impl Inbox {
    /// Returns whether any event was due.
    pub(super) async fn process_batch(&self, queue: Queue, work: &BrandWork) -> Result<bool> {
        let brand = self.billing.brands.get(queue.brand).await?;
        if queue.state == InboxState::Unapplied {
            self.wake_for_new_offers(&brand, work).await?;
        }
        let due = self.queue.due(brand.id, queue.state).await?;
        if due.is_empty() {
            return Ok(false);
        }
        let attempts = self.prepare(&brand, due).await?;
        let _applying = work.applying.lock().await;
        self.apply_and_settle(brand.id, attempts).await.map(|()| true)
    }

    /// Reads the events and fetches what they leave out. The result is in the order of arrival.
    async fn prepare(&self, brand: &Brand, due: Vec<DueEvent>) -> Result<Vec<Attempt>> {
        let account = self.billing.account(&brand.slug).await?;
        let mut attempts = Vec::new();
        for event in due {
            attempts.push(Attempt::read(event, &self.queue, brand.id, account.as_ref()).await);
        }
        if let Some(client) = account.and_then(|account| Client::new(&self.billing.http, &account)) {
            let mut fetches = 0;
            attempts.retain(|attempt| {
                fetches += usize::from(attempt.needs_fetch());
                fetches <= FETCHES_MAX || !attempt.needs_fetch()
            });
            // Timestamped before the requests, so that an object cannot override a change made meanwhile.
            let now = self.billing.clock.now();
            join_all(attempts.iter_mut().map(|attempt| attempt.fetch(&client, now))).await;
        }
        attempts.sort_by_key(Attempt::id);
        Ok(attempts)
    }

    async fn apply_and_settle(&self, brand: BrandId, attempts: Vec<Attempt>) -> Result<()> {
        // An event that names only a payment goes after those that may tie that payment to its purchase.
        let (first, second): (Vec<_>, Vec<_>) = attempts.into_iter().partition(Attempt::names_purchase);
        let (purchases, mut outcomes, mut arrived) = (&self.billing.purchases, Vec::new(), Vec::new());
        for group in [first, second] {
            for ended in join_all(group.into_iter().map(|attempt| attempt.apply(purchases, brand))).await {
                outcomes.push((ended.id, ended.outcome));
                arrived.extend(ended.unblocks);
            }
        }
        self.queue.settle(brand, outcomes, &arrived).await
    }

    /// Goes on with the events that were waiting for a price or product which their brand now has.
    async fn wake_for_new_offers(&self, brand: &Arc<Brand>, work: &BrandWork) -> Result<()> {
        let (mut offers, source) = (work.offers.lock().await, Arc::downgrade(brand));
        if offers.source.ptr_eq(&source) {
            return Ok(());
        }
        let slugs = brand.products.values().map(|product| product.slug.as_str());
        let ids = Vec::from_iter(brand.price_ids().chain(slugs).map(str::to_owned));
        if ids != offers.ids {
            let _applying = work.applying.lock().await;
            self.queue.wake(brand.id, &ids).await?;
        }
        *offers = Offers { source, ids };
        Ok(())
    }
}
