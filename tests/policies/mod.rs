//! What a product may opt in to, and what may be done to a key as a whole.

mod bundles;
mod combined;
mod confirmation;
mod console;
mod floating;
pub mod offline;
mod offline_pages;
mod rotation_and_transfer;
mod seats;
mod webhooks;

use serde_json::{Value, json};

use crate::harness::{CUSTOMER, Fields, License, Shop};

impl Shop {
    /// A one-seat license of `editor`, which is first given these settings.
    async fn license_under(&self, settings: Value) -> License {
        self.brand.patch("/brands/products/editor", settings).await.expect(200);
        self.brand.provision(json!({"seat_limit": 1})).await
    }

    async fn history_summaries(&self, license: &License) -> String {
        let path = format!("/audit/license-keys/{}/events", license.answer.text("license_key_id"));
        self.brand.get(&path).await.expect(200).each("events", "summary").join("\n")
    }

    /// The log verifies, a rebuild changes nothing, and erasing the customer leaves none of these texts.
    async fn assert_durable_and_erasable(&self, license: &License, texts: &[&str]) {
        let before = self.brand.license(license).await;
        self.assert_consistent().await;
        self.ledger.run(&["audit", "rebuild"]).await.expect(0);
        assert_eq!(self.brand.license(license).await, before);

        let customer = before["customer_email"].as_str().unwrap_or(CUSTOMER);
        self.brand.post("/brands/customers/erase", json!({"customer_email": customer})).await.expect(200);
        let dump = self.db().dump(&[]).await;
        for text in texts.iter().chain([&customer]) {
            assert!(!dump.contains(text), "{text} is still stored");
        }
        self.ledger.verified(&[]).await;
    }
}
