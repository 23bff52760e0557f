//! Reads Stripe's own lists, to learn what no event told.

use ledger_app::billing::Blocker;
use ledger_domain::{BrandId, Timestamp};
use ledger_store::{Error, Result};
use serde::Serialize;
use serde_json::Value;

use super::Billing;
use super::client::{Client, Page, notices_in, stripe_failed};
use super::enrich::{fetch_line_items, fetch_payment_links};

pub(super) struct List {
    pub path: &'static str,
    query: &'static [(&'static str, &'static str)],
}

/// Subscriptions come first, so that an ended one is never licensed briefly from its invoices. Invoices and checkouts
/// come before refunds and disputes, which name only a payment.
pub(super) const LISTS: [List; 5] = [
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

pub(super) struct SyncRun<'billing> {
    billing: &'billing Billing,
    client: &'billing Client,
    brand: BrandId,
    /// How many requests a list may take; `None` to read all of it.
    requests_max: Option<u32>,
    pub counts: SyncCounts,
    /// What went wrong, with the path of each list. The other lists and objects are read all the same.
    pub failures: Vec<(&'static str, Error)>,
}

impl Billing {
    /// Reads every page of every list. If a part fails, the error comes after all the rest is applied.
    pub async fn sync(&self, brand_slug: &str) -> Result<SyncCounts> {
        let (brand, client) = (self.brand_with_prices(brand_slug).await?.id, self.client(brand_slug).await?);
        let mut run = SyncRun::new(self, &client, brand, None);
        for list in &LISTS {
            run.read(list, None).await;
        }
        let SyncCounts { read, new, .. } = run.counts;
        let failed =
            Vec::from_iter(run.failures.iter().map(|(path, error)| format!("{}: {error}", &path[1..])));
        match run.failures.into_iter().next() {
            None => Ok(run.counts),
            Some((_, Error::UpstreamFailed { .. })) => Err(stripe_failed(format!(
                "{}. Of the rest of {brand_slug}, {read} objects were read and {new} were new",
                failed.join("; ")
            ))),
            Some((_, error)) => Err(error),
        }
    }
}

impl<'billing> SyncRun<'billing> {
    pub fn new(
        billing: &'billing Billing,
        client: &'billing Client,
        brand: BrandId,
        requests_max: Option<u32>,
    ) -> Self {
        Self { billing, client, brand, requests_max, counts: SyncCounts::default(), failures: Vec::new() }
    }

    /// Reads a list from after an id. Returns the id to go on after, if it stops before the end.
    pub async fn read(&mut self, list: &List, mut after: Option<String>) -> Option<String> {
        let (client, start) = (self.client, after.clone());
        let last_request = self.requests_max.map(|most| client.requests_sent() + most);
        let is_spent = || last_request.is_some_and(|last| client.requests_sent() >= last);
        loop {
            // Timestamped before the request, so that the page cannot override a change made meanwhile.
            let asked_at = self.billing.clock.now();
            let Page { objects, next } = match client.page(list.path, list.query, after.as_deref()).await {
                Ok(page) => page,
                Err(error) => {
                    self.fail(list, error);
                    // The object that the cursor names may have been deleted, so start again if it led nowhere.
                    return after.filter(|after| Some(after) != start.as_ref());
                }
            };
            for object in &objects {
                let sent = client.requests_sent();
                if let Err(error) = self.apply(object, asked_at).await {
                    self.fail(list, error);
                }
                if client.requests_sent() > sent && is_spent() {
                    return object["id"].as_str().map(str::to_owned);
                }
            }
            after = next;
            if after.is_none() || is_spent() {
                return after;
            }
        }
    }

    /// Keeps the first failure of each list, and logs all.
    fn fail(&mut self, list: &List, error: Error) {
        tracing::warn!(list = list.path, %error, "a part of Stripe's lists is passed over");
        if self.failures.iter().all(|(path, _)| *path != list.path) {
            self.failures.push((list.path, error));
        }
    }

    async fn apply(&mut self, listed: &Value, as_of: Timestamp) -> Result<()> {
        let (purchases, mut is_new, mut is_unapplied) = (&self.billing.purchases, false, false);
        self.counts.read += 1;
        // Only a refund's charge says whether its refunds add up to all of it.
        let charge =
            Some(&listed["charge"]).filter(|charge| listed["object"] == "refund" && charge.is_object());
        for object in [listed].into_iter().chain(charge) {
            let notices = notices_in(object, as_of).unwrap_or_else(|error| {
                tracing::warn!(id = object["id"].as_str(), %error, "an object at Stripe is passed over");
                self.counts.unreadable += 1;
                Vec::new()
            });
            for mut notice in notices {
                fetch_line_items(self.client, object, &mut notice.fact).await?;
                let mut applied = purchases.apply_notice(self.brand, notice.clone()).await?;
                // Within a budget, the list of invoices ties payments to purchases at less cost.
                if matches!(applied.blocker, Some(Blocker::UnknownPayment { .. }))
                    && self.requests_max.is_none()
                {
                    for link in fetch_payment_links(self.client, object, &notice).await? {
                        purchases.apply_notice(self.brand, link).await?;
                    }
                    applied = purchases.apply_notice(self.brand, notice).await?;
                }
                is_new |= applied.has_new_events;
                is_unapplied |= applied.blocker.is_some();
            }
        }
        self.counts.new += u64::from(is_new);
        self.counts.unapplied += u64::from(is_unapplied);
        Ok(())
    }
}
