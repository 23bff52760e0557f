//! A product that is installed on a device, and licensed by the real server.

use chrono::Utc;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::cases::seconds;
use super::double::Double;
use super::driver::Driver;
use crate::harness::{Fields, Shop, merged};

/// Signing escapes all of these.
pub const FEATURE: &str = "é/\"同期\"😀";

pub async fn open_shop() -> Shop {
    let shop = Shop::open().await;
    shop.ledger.use_shared_key().await;
    shop
}

/// Adds a one-seat product with these further settings, and gives a key for it.
pub async fn sell(shop: &Shop, product: &str, settings: Value) -> String {
    let terms = json!({"tier": "pro", "features": [FEATURE], "default_seat_limit": 1});
    shop.brand.add_product(product, merged(terms, settings)).await;
    shop.brand.provision(json!({"product_slug": product})).await.key
}

pub struct Device<'a> {
    pub driver: &'a Driver,
    pub settings: Value,
    /// How far its clock is from the true time, such as `-2y 3h`.
    pub clock: &'a str,
    pub is_online: bool,
    pub cache: TempDir,
    nowhere: Double,
}

impl<'a> Device<'a> {
    pub async fn new(driver: &'a Driver, shop: &Shop, product: &str, machine_id: &str) -> Device<'a> {
        let cache = TempDir::new().unwrap();
        let settings = json!({
            "url": shop.node.greeting["url"], "brand": "acme", "product": product,
            "public_keys": shop.node.root().signing_keys().await.to_string(),
            "machine_id": machine_id, "cache_dir": cache.path(),
        });
        Device { driver, settings, clock: "0m", is_online: true, cache, nowhere: Double::start().await }
    }

    pub async fn call(&self, call: &str, arguments: Value) -> Value {
        let mut settings = self.settings.clone();
        if !self.is_online {
            settings["url"] = self.nowhere.url.as_str().into();
        }
        let now = Utc::now().timestamp() + seconds(self.clock);
        self.driver.call(merged(json!({"call": call, "settings": settings, "now": now}), arguments)).await
    }

    pub async fn with_key(&self, call: &str, key: &str) -> Value {
        self.call(call, json!({"key": key})).await
    }

    /// `licensed`, `offline`, `done` or an error's code.
    pub async fn outcome(&self, call: &str, key: &str) -> String {
        self.with_key(call, key).await.text("outcome").to_owned()
    }

    pub async fn hardware_id(&self) -> String {
        self.call("hardware_id", json!({})).await.text("value").to_owned()
    }

    pub fn unset(&mut self, setting: &str) {
        self.settings.as_object_mut().unwrap().remove(setting);
    }
}
