//! Reads Stripe's own lists, to learn what webhooks missed.

use std::collections::HashMap;
use std::time::Duration;

use ledger::{Obstacle, Result};
use ledger_domain::{BrandId, Timestamp};
use serde::Serialize;
use serde_json::Value;

use super::Billing;
use super::client::{Client, Page, notices_in};
use super::completion::{add_parts, links};

/// Of each list, a periodic pass reads this many of the newest pages, and as many older ones.
const PAGES_PER_PASS: usize = 5;

struct List {
    path: &'static str,
    query: &'static [(&'static str, &'static str)],
}

/// Subscriptions come first, so that one that has ended is never licensed on the way; payments come before what
/// names only them.
const LISTS: [List; 5] = [
    List { path: "/subscriptions", query: &[("status", "all"), ("expand[]", "data.customer")] },
    List { path: "/checkout/sessions", query: &[("status", "complete"), ("expand[]", "data.line_items")] },
    List { path: "/invoices", query: &[("expand[]", "data.payments")] },
    List { path: "/refunds", query: &[("expand[]", "data.charge")] },
    List { path: "/disputes", query: &[] },
];

/// Counts of Stripe's objects.
#[derive(Debug, Default, Serialize)]
pub struct Synced {
    pub read: u64,
    /// Those that told the ledger something.
    pub new: u64,
    /// Those for an unknown price, buyer or payment.
    pub unapplied: u64,
    pub unreadable: u64,
}

/// For each list, the object after which its older pages go on.
type Bookmarks = [Option<String>; LISTS.len()];

struct Pass<'billing> {
    billing: &'billing Billing,
    client: Client,
    brand: BrandId,
    synced: Synced,
}

impl Billing {
    /// Reads every page of every list.
    pub async fn sync(&self, brand_slug: &str) -> Result<Synced> {
        let mut pass = self.pass(brand_slug).await?;
        for list in &LISTS {
            pass.read(list, None, usize::MAX).await?;
        }
        Ok(pass.synced)
    }

    pub(super) async fn keep_in_sync(&self, interval: Duration) {
        let mut bookmarks = HashMap::<String, Bookmarks>::new();
        loop {
            tokio::time::sleep(interval).await;
            let brands = self.connected_brands().await.unwrap_or_else(|error| {
                tracing::warn!(%error, "the pass over Stripe's lists is skipped");
                Vec::new()
            });
            for brand in brands {
                match self.sync_some(&brand, bookmarks.entry(brand.clone()).or_default()).await {
                    Ok(Synced { new: 0, .. }) => {}
                    Ok(Synced { new, .. }) => {
                        tracing::info!(brand, new, "Stripe's lists told what no event had")
                    }
                    Err(error) => tracing::warn!(brand, %error, "the pass over Stripe's lists failed"),
                }
            }
        }
    }

    /// Lists are newest first and an old subscription can change too, so the passes take turns at the older pages.
    async fn sync_some(&self, brand_slug: &str, bookmarks: &mut Bookmarks) -> Result<Synced> {
        let mut pass = self.pass(brand_slug).await?;
        for (list, bookmark) in LISTS.iter().zip(bookmarks) {
            if let Some(older) = pass.read(list, None, PAGES_PER_PASS).await? {
                // A failure leaves no bookmark, since its object may have been deleted.
                let after = bookmark.take().unwrap_or(older);
                *bookmark = pass.read(list, Some(after), PAGES_PER_PASS).await?;
            }
        }
        Ok(pass.synced)
    }

    async fn pass(&self, brand_slug: &str) -> Result<Pass<'_>> {
        let brand = self.priced(brand_slug).await?.id;
        Ok(Pass { billing: self, client: self.client(brand_slug).await?, brand, synced: Synced::default() })
    }
}

impl Pass<'_> {
    /// Says where the list goes on, if it does.
    async fn read(&mut self, list: &List, mut after: Option<String>, pages: usize) -> Result<Option<String>> {
        for _ in 0..pages {
            // Dated before it is read, so that it cannot overrule a change made meanwhile.
            let asked_at = self.billing.ledger.now();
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
        let (ledger, mut is_new, mut is_unapplied) = (&self.billing.ledger, false, false);
        self.synced.read += 1;
        // A refund of a top-up has no charge.
        let notices = if object.is_null() { Ok(Vec::new()) } else { notices_in(object, as_of) };
        let notices = notices.unwrap_or_else(|error| {
            tracing::warn!(id = object["id"].as_str(), %error, "an object at Stripe is passed over");
            self.synced.unreadable += 1;
            Vec::new()
        });
        for mut notice in notices {
            add_parts(&self.client, object, &mut notice.fact).await?;
            let mut applied = ledger.apply_notice(self.brand, notice.clone()).await?;
            if matches!(applied.obstacle, Some(Obstacle::UnknownPayment { .. })) {
                for link in links(&self.client, object, &notice).await? {
                    ledger.apply_notice(self.brand, link).await?;
                }
                applied = ledger.apply_notice(self.brand, notice).await?;
            }
            is_new |= applied.is_news;
            is_unapplied |= applied.obstacle.is_some();
        }
        self.synced.new += u64::from(is_new);
        self.synced.unapplied += u64::from(is_unapplied);
        Ok(())
    }
}
