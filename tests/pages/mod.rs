//! The console and the portal.

mod audit;
mod console;
mod in_browser;
mod large_brand;
mod long_key;
mod portal;
mod security;

use crate::harness::{Fields, License, Shop, Visitor};

impl Shop {
    pub async fn staff(&self) -> Visitor {
        Visitor::of_console(&self.node, &self.api_key).await
    }

    /// Gives the activation's id.
    pub async fn seat(&self, license: &License, site: &str) -> String {
        self.public.activate(&license.key, site).await.expect(201).text("id").to_owned()
    }
}

/// Changes the payload of the events that match an SQL condition, behind the nodes' backs.
async fn rewrite_events(shop: &Shop, condition: &str, payload: &str) {
    let sql = format!(
        "ALTER TABLE events DISABLE TRIGGER append_only;
         UPDATE events SET payload = ({payload})::json WHERE {condition};
         ALTER TABLE events ENABLE TRIGGER append_only"
    );
    shop.db().execute(&sql).await.unwrap();
}

pub fn key_page(license: &License) -> String {
    format!("/console/keys/{}", license.answer.text("license_key_id"))
}

pub fn action(license: &License, name: &str) -> String {
    format!("/console/licenses/{}/{name}", license.id)
}
