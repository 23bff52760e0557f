//! Moving in from another license server: its exports, its installed clients, and updates.

mod edd;
mod edd_recording;
mod edd_relay;
mod edd_stores;
mod files;
mod import;
mod large_files;
mod lemon_squeezy;
mod omissions;
mod wordpress;

use std::io::{Cursor, Write};

use serde_json::{Value, json};
use zip::write::SimpleFileOptions;

use crate::harness::{Answer, Run, Shop};

const EDD: &str = include_str!("samples/edd.csv");

/// The key in the sample's row with this license id.
fn edd_key(id: u32) -> &'static str {
    let row = EDD.lines().find(|row| row.starts_with(&format!("\"{id}\""))).unwrap();
    row.split('"').nth(3).unwrap()
}

impl Shop {
    /// With the sample's products.
    async fn for_edd() -> Shop {
        let shop = Shop::open().await;
        shop.brand
            .add_product(
                "forms",
                json!({"name": "Acme Forms", "duration_days": 9, "external_ids": {"edd_item_id": 8}}),
            )
            .await;
        let seo =
            json!({"name": "Acme SEO, Pro & Agency", "duration_days": 9, "external_ids": {"edd_item_id": 9}});
        shop.brand.add_product("seo", seo).await;
        shop
    }

    fn put_file(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::write(self.ledger.folder().join(name), content).unwrap();
    }

    async fn import(&self, content: impl AsRef<[u8]>, options: &[&str]) -> Run {
        self.put_file("export", content);
        self.ledger.run(&[&["import", "export", "--brand", "acme"], options].concat()).await
    }

    pub async fn publish(&self, product: &str, version: &str, zip: &[u8]) -> Answer {
        let fields = [("version", version), ("changelog", "Café \"ü\" <b>\n日本語"), ("requires_php", "7.4")];
        self.brand.upload(&format!("/brands/products/{product}/releases"), &fields, &[("file", zip)]).await
    }
}

fn counts(report: &Value) -> [u64; 3] {
    ["imported", "unchanged", "skipped"].map(|name| report[name].as_u64().unwrap())
}

fn differences(report: &Value) -> Value {
    let row =
        |difference: &Value| json!(["line", "field", "in_file", "in_ledger"].map(|name| &difference[name]));
    report["differences"].as_array().unwrap().iter().map(row).collect()
}

pub fn zip_of(files: &[(&str, &[u8])]) -> Vec<u8> {
    let mut zip = zip::ZipWriter::new(Cursor::new(Vec::new()));
    for (name, content) in files {
        zip.start_file(
            *name,
            SimpleFileOptions::default().compression_method(zip::CompressionMethod::Stored),
        )
        .unwrap();
        zip.write_all(content).unwrap();
    }
    zip.finish().unwrap().into_inner()
}

/// The part of a link that a caller of the root needs.
pub fn path_of(url: &str) -> String {
    url::Url::parse(url).unwrap().path().to_owned()
}
