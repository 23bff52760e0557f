//! Products, bundles, API keys, releases and settings.

use std::io::{Cursor, Write};

use serde_json::json;
use zip::ZipWriter;
use zip::write::SimpleFileOptions;

use super::recorder::Recorder;
use crate::compatibility::exchange::{Body, Caller};
use crate::harness::Fields;

pub async fn record(recorder: &mut Recorder) {
    products(recorder).await;
    bundles(recorder).await;
    api_keys(recorder).await;
    releases(recorder).await;
    let brand = recorder.brand();
    for is_on in [true, false] {
        recorder.write(brand.patch("/brands/settings", json!({"mail_customers": is_on})), 200).await;
    }
    recorder.get_later(&brand, &["/brands/settings"]);
}

async fn products(recorder: &mut Recorder) {
    let brand = recorder.brand();
    let plan =
        json!({"price": 29, "stripe_price_id": "price_pro_monthly", "max_seats": 50, "highlights": ["Fast"]});
    for product in [
        json!({"slug": "pro", "name": "Pro", "tier": "PRO", "grace_days": 7, "features": ["sso"], "plan": plan}),
        json!({"slug": "backup", "name": "Backup for Zoë", "default_seat_limit": 2, "duration_days": 36_500}),
        json!({"slug": "floating", "name": "Floating", "lease_seconds": 1}),
        json!({"slug": "guarded", "name": "Guarded", "confirm_deactivation": true}),
        json!({"slug": "regional", "name": "Regional", "allowed_countries": ["DE", "FR"]}),
    ] {
        recorder.write(brand.post("/brands/products", product), 201).await;
    }
    recorder.write(brand.post("/brands/products", json!({"slug": "pro", "name": "Again"})), 409).await;

    let external_ids = json!({"edd_item_id": 8, "lemon_squeezy_store_id": 1, "lemon_squeezy_product_id": 2,
        "lemon_squeezy_variant_id": 3, "woocommerce_product_id": 4});
    let plan = json!({"price": 199, "interval": "once", "stripe_price_id": "price_lifetime"});
    let editor = json!({"name": "Acme Editor", "features": ["export"], "free_staging_sites": 1,
        "external_ids": external_ids, "plan": plan});
    recorder.write(brand.patch("/brands/products/editor", editor), 200).await;
    recorder.write(brand.patch("/brands/products/regional", json!({"require_member": false})), 200).await;
    let internal = json!({"slug": "internal", "name": "Internal"});
    recorder.write(brand.post("/brands/products", internal), 201).await;
    let requirements = json!({"require_api_key": true, "require_member": true});
    recorder.write(brand.patch("/brands/products/internal", requirements), 200).await;
    recorder.write(brand.patch("/brands/products/unknown", json!({"name": "Unknown"})), 404).await;

    recorder.get_later(&brand, &["/brands/products"]);
    recorder.get_later(&Caller::Anyone, &["/subscriptions/plans"]);
    recorder.write_later(brand.patch("/brands/products/backup", json!({"name": "Backup"})), 200);
}

async fn bundles(recorder: &mut Recorder) {
    let brand = recorder.brand();
    for (slug, status) in [("suite", 201), ("retired", 201), ("suite", 409)] {
        let bundle = json!({"slug": slug, "name": slug, "product_slugs": ["editor", "backup"]});
        recorder.write(brand.post("/brands/bundles", bundle), status).await;
    }
    recorder.write(brand.delete("/brands/bundles/retired"), 200).await;
    recorder.write(brand.delete("/brands/bundles/unknown"), 404).await;
    recorder.get_later(&brand, &["/brands/bundles"]);
}

async fn api_keys(recorder: &mut Recorder) {
    let brand = recorder.brand();
    let mut issue = async |request| {
        let issued = recorder.write(brand.post("/brands/api-keys", request), 201).await;
        (Caller::ApiKey(issued.text("api_key").to_owned()), format!("/brands/api-keys/{}", issued.text("id")))
    };
    let (auditor, _) = issue(json!({"scope": "auditor", "name": "Yearly audit"})).await;
    let (product, product_path) = issue(json!({"scope": "product", "product_slug": "editor"})).await;
    let (revoked, revoked_path) = issue(json!({"scope": "brand"})).await;
    recorder.write(brand.delete(&revoked_path), 200).await;

    recorder.get_later(&brand, &["/brands/api-keys"]);
    recorder.get_later(&auditor, &["/brands/licenses?limit=2"]);
    recorder.read_later(product.get("/brands/products"), 403);
    recorder.read_later(revoked.get("/brands/products"), 401);
    recorder.write_later(brand.delete(&product_path), 200);
}

async fn releases(recorder: &mut Recorder) {
    let brand = recorder.brand();
    for (version, status) in [("1.0.0", 201), ("1.1.0", 201), ("1.1.0", 409)] {
        let mut zip = ZipWriter::new(Cursor::new(Vec::new()));
        zip.start_file("editor/editor.php", SimpleFileOptions::default()).unwrap();
        write!(zip, "<?php\n// Plugin Name: Acme Editor\n// Version: {version}\n").unwrap();
        let file_hex = hex::encode(zip.finish().unwrap().into_inner());
        let fields =
            [("version", version), ("changelog", "Faster"), ("requires_php", "7.4"), ("tested", "6.8")];
        let fields = fields.map(|(name, text)| (name.to_owned(), text.to_owned())).into();
        let upload = Some(Body::Upload { fields, file_hex });
        recorder
            .write(brand.request("POST", "/api/v1/brands/products/editor/releases", upload), status)
            .await;
    }
    let fields = [("version", "1.1.0"), ("platform", "linux"), ("arch", "x86_64")];
    let fields = fields.map(|(name, text)| (name.to_owned(), text.to_owned())).into();
    let build = Some(Body::Upload { fields, file_hex: hex::encode("a build") });
    recorder.write(brand.request("POST", "/api/v1/brands/products/editor/releases", build), 201).await;
    recorder
        .write(brand.patch("/brands/products/editor/releases/1.0.0", json!({"rollout_percent": 5})), 200)
        .await;
    recorder.write(brand.delete("/brands/products/editor/releases/1.0.0"), 200).await;
    recorder.get_later(&brand, &["/brands/products/editor/releases"]);
}
