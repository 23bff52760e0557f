//! The console and the portal.

mod audit;
mod console;
mod in_browser;
mod portal;
mod security;

use crate::harness::{Fields, License, Shop, Visitor};

impl Shop {
    pub async fn staff(&self) -> Visitor {
        Visitor::of_console(&self.node, &self.api_key).await
    }

    /// Gives the activation's id.
    async fn seat(&self, license: &License, site: &str) -> String {
        self.public.activate(&license.key, site).await.expect(201).text("id").to_owned()
    }
}

pub fn key_page(license: &License) -> String {
    format!("/console/keys/{}", license.answer.text("license_key_id"))
}

fn action(license: &License, name: &str) -> String {
    format!("/console/licenses/{}/{name}", license.id)
}
