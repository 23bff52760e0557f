//! The leader's loop: finds the brands that have events to apply, and runs a batch for each in turn.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use ledger_app::billing::{Backlog, InboxState};
use ledger_domain::BrandId;
use ledger_store::{Error, FailureLogger, Result};
use tokio::task::{self, JoinSet};
use tokio::time::sleep;

use super::Inbox;
use super::batch::BrandWork;
use super::turns::Queue;

/// How soon the leader finds an event that another node stored, or a retry that has become due.
const POLL_INTERVAL: Duration = Duration::from_millis(500);
const REVIEW_RETRY_WAIT: Duration = Duration::from_secs(60);
/// For pending events, and as many again for retries. More would crowd requests out of the database's connections.
const BRANDS_AT_ONCE_MAX: usize = 4;

/// Reset when dropped, so that only the leader reports a backlog.
struct Gauges;

impl Gauges {
    fn set(backlogs: &[Backlog]) {
        let alerting: u32 = backlogs.iter().map(|backlog| backlog.alerting).sum();
        metrics::gauge!("ledger_purchases_with_alerts").set(alerting);
        let pending: u32 = backlogs.iter().map(|backlog| backlog.pending).sum();
        let unapplied: u32 = backlogs.iter().map(|backlog| backlog.unapplied).sum();
        metrics::gauge!("ledger_stripe_events_waiting", "state" => "pending").set(pending);
        metrics::gauge!("ledger_stripe_events_waiting", "state" => "unapplied").set(unapplied);
    }
}

impl Drop for Gauges {
    fn drop(&mut self) {
        Self::set(&[]);
    }
}

impl Inbox {
    pub(super) async fn work(&self) {
        tokio::join!(self.poll(), self.dispatch(), self.review_old_purchases());
    }

    async fn review_old_purchases(&self) {
        let mut failure_log = FailureLogger::new("looking for items that an earlier version dropped");
        loop {
            match self.billing.purchases.review_some().await {
                Ok(true) => {}
                Ok(false) => return failure_log.record(Ok::<_, Error>(())),
                Err(error) => {
                    failure_log.record(Err(error));
                    sleep(REVIEW_RETRY_WAIT).await;
                }
            }
        }
    }

    async fn poll(&self) {
        let (mut has_woken_all, mut failure_log, _gauges) =
            (false, FailureLogger::new("looking for Stripe's events"), Gauges);
        loop {
            failure_log.record(self.request_turns(&mut has_woken_all).await);
            sleep(POLL_INTERVAL).await;
        }
    }

    async fn request_turns(&self, has_woken_all: &mut bool) -> Result<()> {
        if !*has_woken_all {
            self.queue.wake_all().await?;
            *has_woken_all = true;
        }
        let backlogs = self.queue.backlogs().await?;
        Gauges::set(&backlogs);
        for Backlog { brand, pending, unapplied, .. } in backlogs {
            for (count, state) in [(pending, InboxState::Pending), (unapplied, InboxState::Unapplied)] {
                if count > 0 {
                    self.turns.request(brand, state);
                }
            }
        }
        Ok(())
    }

    /// The batches are cancelled with this future, when the node loses the lead.
    async fn dispatch(&self) {
        let (mut batches, mut running) = (JoinSet::new(), HashMap::<task::Id, Queue>::new());
        let mut brands = HashMap::<BrandId, Arc<BrandWork>>::new();
        let mut failure_logs = HashMap::<Queue, FailureLogger>::new();
        loop {
            while let Some(queue) = self.turns.take(|queue| may_start(queue, &running)) {
                let (inbox, work) = (self.clone(), brands.entry(queue.brand).or_default().clone());
                let batch = batches.spawn(async move { inbox.process_batch(queue, &work).await });
                running.insert(batch.id(), queue);
            }
            let (task, had_events) = tokio::select! {
                () = self.turns.next_request() => continue,
                Some(ended) = batches.join_next_with_id() => {
                    ended.unwrap_or_else(|panic| (panic.id(), Err(Error::Internal(panic.to_string()))))
                }
            };
            let Some(queue @ Queue { brand, state }) = running.remove(&task) else { continue };
            // It may have more, and may have woken retries. After a failure it waits for an arrival or a poll.
            if matches!(had_events, Ok(true)) {
                self.turns.request(brand, state);
                self.turns.request(brand, InboxState::Unapplied);
            }
            let new_log = || FailureLogger::new(format!("applying Stripe's events of brand {}", brand.0));
            failure_logs.entry(queue).or_insert_with(new_log).record(had_events.map(drop));
        }
    }
}

fn may_start(queue: &Queue, running: &HashMap<task::Id, Queue>) -> bool {
    let alike = || running.values().filter(|other| other.state == queue.state);
    alike().count() < BRANDS_AT_ONCE_MAX && alike().all(|other| other.brand != queue.brand)
}
