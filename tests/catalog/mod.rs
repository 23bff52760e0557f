//! Selling the way vendors price: editions, orders, trials, updates and codes. Stripe's part is in `billing`.

mod codes;
mod console;
mod editions;
mod guide;
mod orders;
mod settings;
mod trials;
mod updates;

use chrono::{DateTime, Months, Utc};
use serde_json::{Value, json};

use crate::harness::{Fields, License, Shop};

impl Shop {
    /// `editor` lasts a year and has a trial. Its editions are `business`, yearly too, and the lifetime `agency`.
    pub async fn with_editions() -> Shop {
        let shop = Shop::open().await;
        shop.ledger.use_shared_key().await;
        let base = json!({"duration_years": 1, "grace_days": 7, "trial_days": 14, "external_ids": {"edd_item_id": 8}});
        shop.brand.change_product("editor", base).await.expect(200);
        let business = json!({"edition_of": "editor", "default_seat_limit": 5, "duration_years": 1, "features": ["sync"]});
        shop.brand.add_product("business", business).await;
        shop.brand.add_product("agency", json!({"edition_of": "editor"})).await;
        shop
    }

    async fn token(&self, key: &str, instance: &str, product_slug: Option<&str>) -> Value {
        let request =
            json!({"license_key": key, "instance_identifier": instance, "product_slug": product_slug});
        self.public.post("/products/tokens", request).await.expect(200)["license_token"].clone()
    }

    /// The sentences of the key's history.
    async fn story(&self, license: &License) -> String {
        let events = self.brand.get(&format!("/audit/license-keys/{}/events", license.key)).await.expect(200);
        events.each("events", "summary").join("\n")
    }

    /// What EDD's client is answered.
    async fn edd(&self, action: &str, key: &str, more: &str) -> Value {
        self.node
            .root()
            .get(&format!("/?edd_action={action}&license={key}&url=example.com&{more}"))
            .await
            .expect(200)
    }
}

/// Asserts that `end` is so many calendar months after an instant since `before`.
#[track_caller]
fn assert_months_from(before: DateTime<Utc>, months: u32, end: DateTime<Utc>) {
    let [earliest, latest] = [before, Utc::now()].map(|start| (start + Months::new(months)).timestamp());
    assert!((earliest..=latest).contains(&end.timestamp()), "{end} is not {months} months from now");
}
