//! Finds what webhooks missed, within the reads that Stripe allows an account: at least 10,000 a month.
//!
//! Each pass costs a quiet account one read, for its new events. The lists, which reach back further than events do, are
//! walked rarely and a part at a time.

use std::collections::BTreeMap;
use std::time::Duration;

use ledger_domain::Timestamp;
use ledger_domain::brand::Brand;
use ledger_store::Result;
use serde::{Deserialize, Serialize};

use super::client::{Client, Page};
use super::parse::EVENT_TYPES;
use super::sync::{LISTS, SyncRun};
use super::{Billing, inbox};

/// A day, at the default interval.
const PASSES_PER_WALK: u32 = 96;
const REQUESTS_PER_LIST_MAX: u32 = 10;
const EVENT_PAGES_PER_PASS_MAX: usize = 100;
/// An event can be listed a little after newer ones, so each pass reads this far back again.
const OVERLAP_SECONDS: i64 = 300;
/// As long as Stripe retries a webhook. The walk of the lists finds what is older.
const FIRST_READ_SECONDS_MAX: i64 = 3 * 86_400;
const CLOCK_ERROR_SECONDS_MAX: i64 = 3_600;
const DUE_CHECK_INTERVAL_MAX: Duration = Duration::from_secs(10);
const MICROS_PER_SECOND: i64 = 1_000_000;

/// A stored format. Its times are stored too, so that restarts neither add passes nor put them off.
#[derive(Serialize, Deserialize)]
struct Cursors {
    passed_at: Timestamp,
    walked_at: Option<Timestamp>,
    /// Every event that was created before this Unix time has been queued.
    events_until: i64,
    /// For a read of events that is not finished: the id to go on after, and what `events_until` becomes at its end.
    older_events: Option<(String, i64)>,
    /// By a list's path, the id after which the next walk goes on.
    lists: BTreeMap<String, String>,
}

impl Billing {
    pub(super) async fn reconcile_periodically(&self, interval: Duration) {
        loop {
            let brands = self.connected_brands().await.unwrap_or_else(|error| {
                tracing::warn!(%error, "the pass over Stripe's events is skipped");
                Vec::new()
            });
            for brand in brands {
                if let Err(error) = self.reconcile_if_due(&brand, interval).await {
                    tracing::warn!(brand, %error, "the pass over Stripe's events failed");
                }
            }
            tokio::time::sleep(interval.min(DUE_CHECK_INTERVAL_MAX)).await;
        }
    }

    async fn reconcile_if_due(&self, brand_slug: &str, interval: Duration) -> Result<()> {
        let (brand, now) = (self.brand_with_prices(brand_slug).await?, self.clock.now());
        let Some(mut cursors) = self.progress.cursors::<Cursors>(brand.id).await? else {
            let events_until = (brand.created_at.micros() / MICROS_PER_SECOND)
                .max(now.micros() / MICROS_PER_SECOND - FIRST_READ_SECONDS_MAX);
            let first = Cursors {
                passed_at: now,
                walked_at: None,
                events_until,
                older_events: None,
                lists: BTreeMap::new(),
            };
            return self.progress.save_cursors(brand.id, &first).await;
        };
        let has_passed = |since: Timestamp, wait: Duration| {
            u128::from(now.micros().abs_diff(since.micros())) >= wait.as_micros()
        };
        if !has_passed(cursors.passed_at, interval) {
            return Ok(());
        }
        let client = self.client(brand_slug).await?;
        cursors.passed_at = now;
        let followed = self.follow_events(&brand, &client, &mut cursors).await;
        self.progress.save_cursors(brand.id, &cursors).await?;
        if cursors.walked_at.is_none_or(|last| has_passed(last, interval * PASSES_PER_WALK)) {
            cursors.walked_at = Some(now);
            self.walk_lists(&brand, &client, &mut cursors.lists).await;
            self.progress.save_cursors(brand.id, &cursors).await?;
        }
        followed
    }

    /// Queues new events as if they had come by webhook. Stripe lists the newest first.
    async fn follow_events(&self, brand: &Brand, client: &Client, cursors: &mut Cursors) -> Result<()> {
        let since = (cursors.events_until - OVERLAP_SECONDS).to_string();
        let names = Vec::from_iter((0..EVENT_TYPES.len()).map(|index| format!("types[{index}]")));
        let query = Vec::from_iter(
            names.iter().map(String::as_str).zip(EVENT_TYPES).chain([("created[gte]", since.as_str())]),
        );
        let now = self.clock.now().micros() / MICROS_PER_SECOND;
        for _ in 0..EVENT_PAGES_PER_PASS_MAX {
            // After a failure, the next pass starts from the newest again, since the cursor's event may have expired.
            let (after, newest) = cursors.older_events.take().unzip();
            let Page { objects, next } = client.page("/events", &query, after.as_deref()).await?;
            for event in &objects {
                inbox::store(&self.queue, brand.id, event).await?;
            }
            let created = objects.iter().filter_map(|event| event["created"].as_i64());
            // Stripe's own times lead, so that a fast clock here skips nothing. In a quiet hour ours moves it on.
            let newest = created
                .fold(newest.unwrap_or(cursors.events_until.max(now - CLOCK_ERROR_SECONDS_MAX)), i64::max)
                .min(now);
            let Some(next) = next else {
                cursors.events_until = newest;
                break;
            };
            cursors.older_events = Some((next, newest));
        }
        Ok(())
    }

    async fn walk_lists(&self, brand: &Brand, client: &Client, cursors: &mut BTreeMap<String, String>) {
        let mut run = SyncRun::new(self, client, brand.id, Some(REQUESTS_PER_LIST_MAX));
        for list in &LISTS {
            let after = run.read(list, cursors.remove(list.path)).await;
            cursors.extend(after.map(|after| (list.path.to_owned(), after)));
        }
        if run.counts.new > 0 {
            tracing::info!(brand = brand.slug, new = run.counts.new, "Stripe's lists told what no event had");
        }
    }
}
