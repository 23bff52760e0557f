//! Decides which events are tried, and when.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use futures::future::join_all;
use ledger::{Result, Trouble};
use ledger_domain::BrandId;
use tokio::time::timeout;

use super::Inbox;

/// For events that other nodes have stored.
const POLL_INTERVAL: Duration = Duration::from_millis(500);
const EVENTS_AT_ONCE: u16 = 16;

#[derive(Default)]
struct Memory {
    has_woken_all: bool,
    surveyed_at: Option<Instant>,
    /// Each brand's price ids and slugs, as last seen.
    offers: HashMap<BrandId, Vec<String>>,
}

/// The backlog is reported by the node on duty alone.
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
        let (mut memory, mut trouble, _gauges) =
            (Memory::default(), Trouble::new("applying Stripe's events"), Gauges);
        loop {
            let round = self.round(&mut memory).await;
            let may_have_more = matches!(round, Ok(true));
            trouble.note(round.map(drop));
            if !may_have_more {
                timeout(POLL_INTERVAL, self.arrived.notified()).await.unwrap_or_default();
            }
        }
    }

    /// Whether any event was due.
    async fn round(&self, memory: &mut Memory) -> Result<bool> {
        if !memory.has_woken_all {
            self.ledger.wake_all_stripe_events().await?;
            memory.has_woken_all = true;
        }
        if memory.surveyed_at.is_none_or(|at| at.elapsed() >= POLL_INTERVAL) {
            memory.surveyed_at = Some(Instant::now());
            self.survey(&mut memory.offers).await?;
        }
        let due = self.ledger.due_stripe_events(EVENTS_AT_ONCE).await?;
        // Waits for Stripe's API overlap. Applying does not, or two purchases could each found an organization.
        let prepared = join_all(due.iter().map(|event| self.prepare(event))).await;
        for (event, prepared) in due.iter().zip(prepared) {
            self.conclude(event, prepared).await?;
        }
        Ok(!due.is_empty())
    }

    /// Measures the backlog, and wakes what waits for a price or product that its brand has gained.
    async fn survey(&self, offers: &mut HashMap<BrandId, Vec<String>>) -> Result<()> {
        let backlog = self.ledger.stripe_backlog().await?;
        Gauges::set(backlog.iter().map(|brand| brand.1).sum(), backlog.iter().map(|brand| brand.2).sum());
        for (id, ..) in backlog {
            let brand = self.ledger.brand_with_id(id).await?;
            let slugs = brand.products.values().map(|product| product.slug.as_str());
            let offer = Vec::from_iter(brand.price_ids().chain(slugs).map(str::to_owned));
            if offers.get(&id) != Some(&offer) {
                self.ledger.wake_stripe_events(id, &offer).await?;
                offers.insert(id, offer);
            }
        }
        Ok(())
    }
}
