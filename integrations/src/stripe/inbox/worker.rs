//! Decides which events are tried, and when.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use futures::future::join_all;
use ledger_domain::BrandId;
use ledger_store::{FailureLogger, Result};
use tokio::time::timeout;

use super::Inbox;

/// How soon the leader finds an event that another node stored.
const POLL_INTERVAL: Duration = Duration::from_millis(500);
const BATCH_SIZE: u16 = 16;

#[derive(Default)]
struct WorkerState {
    has_woken_all: bool,
    backlog_checked_at: Option<Instant>,
    /// Each brand's price ids and slugs, as last seen.
    offers: HashMap<BrandId, Vec<String>>,
}

/// Reset when dropped, so that only the leader reports a backlog.
struct Gauges;

impl Gauges {
    fn set(pending: u32, unapplied: u32) {
        metrics::gauge!("ledger_stripe_events_waiting", "state" => "pending").set(pending);
        metrics::gauge!("ledger_stripe_events_waiting", "state" => "unapplied").set(unapplied);
    }
}

impl Drop for Gauges {
    fn drop(&mut self) {
        Self::set(0, 0);
    }
}

impl Inbox {
    pub(super) async fn work(&self) {
        let (mut state, mut failure_log, _gauges) =
            (WorkerState::default(), FailureLogger::new("applying Stripe's events"), Gauges);
        loop {
            let processed = self.process_due(&mut state).await;
            let may_have_more = matches!(processed, Ok(true));
            failure_log.record(processed.map(drop));
            if !may_have_more {
                timeout(POLL_INTERVAL, self.arrived.notified()).await.unwrap_or_default();
            }
        }
    }

    /// Attempts one batch of due events, and returns whether there were any.
    async fn process_due(&self, state: &mut WorkerState) -> Result<bool> {
        if !state.has_woken_all {
            self.queue.wake_all().await?;
            state.has_woken_all = true;
        }
        if state.backlog_checked_at.is_none_or(|at| at.elapsed() >= POLL_INTERVAL) {
            state.backlog_checked_at = Some(Instant::now());
            self.check_backlog(&mut state.offers).await?;
        }
        let due = self.queue.due(BATCH_SIZE).await?;
        // Calls to Stripe run concurrently. Events are applied one at a time, or two purchases by one buyer could
        // each create an organization.
        let prepared = join_all(due.iter().map(|event| self.prepare(event))).await;
        for (event, prepared) in due.iter().zip(prepared) {
            self.apply_and_settle(event, prepared).await?;
        }
        Ok(!due.is_empty())
    }

    /// Reports the backlog, and makes events due that were waiting for a price or product which their brand now has.
    async fn check_backlog(&self, offers: &mut HashMap<BrandId, Vec<String>>) -> Result<()> {
        let backlog = self.queue.backlog().await?;
        Gauges::set(backlog.iter().map(|brand| brand.1).sum(), backlog.iter().map(|brand| brand.2).sum());
        for (id, ..) in backlog {
            let brand = self.billing.brands.get(id).await?;
            let slugs = brand.products.values().map(|product| product.slug.as_str());
            let offer = Vec::from_iter(brand.price_ids().chain(slugs).map(str::to_owned));
            if offers.get(&id) != Some(&offer) {
                self.queue.wake(id, &offer).await?;
                offers.insert(id, offer);
            }
        }
        Ok(())
    }
}
