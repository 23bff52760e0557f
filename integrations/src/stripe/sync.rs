//! Reads Stripe's own lists, to learn what webhooks missed.

use std::collections::HashMap;
use std::time::Duration;

use ledger_app::billing::Blocker;
use ledger_domain::{BrandId, Timestamp};
use ledger_store::Result;
use serde::Serialize;
use serde_json::Value;

use super::Billing;
use super::client::{Client, Page, notices_in};
use super::enrich::{fetch_line_items, fetch_payment_links};

/// A periodic sync reads this many of each list's newest pages, and as many older ones.
const PAGES_PER_SYNC: usize = 5;

struct List {
    path: &'static str,
    query: &'static [(&'static str, &'static str)],
}

/// Subscriptions come first, so that an ended one is never licensed briefly from its invoices. Invoices and checkouts
/// come before refunds and disputes, which name only a payment.
const LISTS: [List; 5] = [
    List { path: "/subscriptions", query: &[("status", "all"), ("expand[]", "data.customer")] },
    List { path: "/checkout/sessions", query: &[("status", "complete"), ("expand[]", "data.line_items")] },
    List { path: "/invoices", query: &[("expand[]", "data.payments")] },
    List { path: "/refunds", query: &[("expand[]", "data.charge")] },
    List { path: "/disputes", query: &[] },
];

/// Counts of Stripe's objects.
#[derive(Debug, Default, Serialize)]
pub struct SyncCounts {
    pub read: u64,
    /// Objects that added a fact to the ledger.
    pub new: u64,
    /// Objects with an unknown price, buyer or payment.
    pub unapplied: u64,
    pub unreadable: u64,
}

/// For each list, the id after which the next sync continues through the older pages.
type Cursors = [Option<String>; LISTS.len()];

struct SyncRun<'billing> {
    billing: &'billing Billing,
    client: Client,
    brand: BrandId,
    counts: SyncCounts,
}

impl Billing {
    /// Reads every page of every list.
    pub async fn sync(&self, brand_slug: &str) -> Result<SyncCounts> {
        let mut run = self.start_sync(brand_slug).await?;
        for list in &LISTS {
            run.read(list, None, usize::MAX).await?;
        }
        Ok(run.counts)
    }

    pub(super) async fn sync_periodically(&self, interval: Duration) {
        let mut cursors = HashMap::<String, Cursors>::new();
        loop {
            tokio::time::sleep(interval).await;
            let brands = self.connected_brands().await.unwrap_or_else(|error| {
                tracing::warn!(%error, "the pass over Stripe's lists is skipped");
                Vec::new()
            });
            for brand in brands {
                match self.sync_next_pages(&brand, cursors.entry(brand.clone()).or_default()).await {
                    Ok(SyncCounts { new: 0, .. }) => {}
                    Ok(SyncCounts { new, .. }) => {
                        tracing::info!(brand, new, "Stripe's lists told what no event had")
                    }
                    Err(error) => tracing::warn!(brand, %error, "the pass over Stripe's lists failed"),
                }
            }
        }
    }

    /// Lists are newest first, but an old subscription can change too, so successive syncs work through the older
    /// pages.
    async fn sync_next_pages(&self, brand_slug: &str, cursors: &mut Cursors) -> Result<SyncCounts> {
        let mut run = self.start_sync(brand_slug).await?;
        for (list, cursor) in LISTS.iter().zip(cursors) {
            if let Some(older) = run.read(list, None, PAGES_PER_SYNC).await? {
                // A failure resets the cursor, since the object that it names may have been deleted.
                let after = cursor.take().unwrap_or(older);
                *cursor = run.read(list, Some(after), PAGES_PER_SYNC).await?;
            }
        }
        Ok(run.counts)
    }

    async fn start_sync(&self, brand_slug: &str) -> Result<SyncRun<'_>> {
        let brand = self.brand_with_prices(brand_slug).await?.id;
        Ok(SyncRun {
            billing: self,
            client: self.client(brand_slug).await?,
            brand,
            counts: SyncCounts::default(),
        })
    }
}

impl SyncRun<'_> {
    /// Reads up to `pages` pages, and returns the cursor of the next, if there is one.
    async fn read(&mut self, list: &List, mut after: Option<String>, pages: usize) -> Result<Option<String>> {
        for _ in 0..pages {
            // Timestamped before the request, so that the page cannot override a change made meanwhile.
            let asked_at = self.billing.clock.now();
            let Page { objects, next } = self.client.page(list.path, list.query, after.as_deref()).await?;
            for object in &objects {
                // Only the charge says whether its refunds add up to all of it.
                let is_refund = object["object"] == "refund";
                self.apply(if is_refund { &object["charge"] } else { object }, asked_at).await?;
            }
            after = next;
            if after.is_none() {
                break;
            }
        }
        Ok(after)
    }

    async fn apply(&mut self, object: &Value, as_of: Timestamp) -> Result<()> {
        let (purchases, mut is_new, mut is_unapplied) = (&self.billing.purchases, false, false);
        self.counts.read += 1;
        // A refund of a top-up has no charge.
        let notices = if object.is_null() { Ok(Vec::new()) } else { notices_in(object, as_of) };
        let notices = notices.unwrap_or_else(|error| {
            tracing::warn!(id = object["id"].as_str(), %error, "an object at Stripe is passed over");
            self.counts.unreadable += 1;
            Vec::new()
        });
        for mut notice in notices {
            fetch_line_items(&self.client, object, &mut notice.fact).await?;
            let mut applied = purchases.apply_notice(self.brand, notice.clone()).await?;
            if matches!(applied.blocker, Some(Blocker::UnknownPayment { .. })) {
                for link in fetch_payment_links(&self.client, object, &notice).await? {
                    purchases.apply_notice(self.brand, link).await?;
                }
                applied = purchases.apply_notice(self.brand, notice).await?;
            }
            is_new |= applied.has_new_events;
            is_unapplied |= applied.blocker.is_some();
        }
        self.counts.new += u64::from(is_new);
        self.counts.unapplied += u64::from(is_unapplied);
        Ok(())
    }
}
