use serde_json::{Value, json};

use super::{counts, differences, path_of, zip_of};
use crate::harness::{Fields, Run, Shop, UNKNOWN_ID, assert_includes, clean_command};

const KEY: &str = "38b1460a-5104-4067-a91d-77b872934d51";
const INSTANCES: [&str; 2] = ["f90ec370-fd83-46a5-8bbd-44a241e78665", "47596ad9-a811-4ebf-ac8a-03fc7b6d2a17"];

/// The SDK has no setting for its host, so its `fetch` is pointed here.
const SCRIPT: &str = r#"
import * as sdk from "@lemonsqueezy/lemonsqueezy.js";
const [server, key, imported] = process.argv.slice(1);
const plainFetch = globalThis.fetch;
globalThis.fetch = (url, options) => plainFetch(server + new URL(url).pathname, options);
const first = await sdk.activateLicense(key, "Laptop");
const id = first.data.instance.id;
console.log(JSON.stringify([
    first, await sdk.activateLicense(key, "Laptop"), await sdk.activateLicense(key, "Laptop"),
    await sdk.validateLicense(key), await sdk.validateLicense(key, imported),
    await sdk.deactivateLicense(key, id), await sdk.validateLicense(key, id), await sdk.validateLicense("unknown"),
]));
"#;

fn key_resource(id: u32, key: &str, more: Value) -> Value {
    let attributes = json!({"store_id": 7, "customer_id": 3, "order_id": 4, "order_item_id": 5, "product_id": 6, "user_name": "Buyer",
        "user_email": "buyer@example.com", "key": key, "activation_limit": 4, "instances_count": 0, "disabled": 0, "status": "active",
        "expires_at": null, "created_at": "2024-05-24T14:15:07.000000Z"});
    json!({"type": "license-keys", "id": id.to_string(), "attributes": crate::harness::merged(attributes, more)})
}

async fn imported() -> Shop {
    let shop = Shop::open().await;
    let ids = json!({"external_ids": {"lemon_squeezy_product_id": 6, "lemon_squeezy_variant_id": 11}});
    shop.brand.patch("/brands/products/editor", ids).await.expect(200);
    let first = json!({"data": [key_resource(1, KEY, json!({"instances_count": 2})), key_resource(2, "off", json!({"disabled": true}))]});
    let second = json!({"data": [key_resource(3, "old", json!({"expires_at": "2025-01-01T00:00:00.000000Z"})), key_resource(4, "test", json!({"test_mode": true}))]});
    let instances = INSTANCES.map(|id| json!({"type": "license-key-instances", "attributes": {"license_key_id": 1, "identifier": id, "name": "https://example.com"}}));
    shop.put_file("instances", json!({"data": instances}).to_string());
    let pages = format!("{first:#}\n{second:#}");

    let refused = shop.import(&pages, &[]).await.expect(1);
    assert!(
        refused["problems"][0]["line"] == 3 && refused["problems"][0].text("cause").contains("--instances")
    );
    assert_eq!(counts(&shop.import(&pages, &["--instances", "instances"]).await.expect(0)), [3, 0, 1]);
    shop
}

#[tokio::test]
async fn the_official_sdk_activates_validates_and_deactivates() {
    let shop = imported().await;
    let mut node = clean_command("node");
    node.current_dir(crate::harness::NODE_PACKAGES);
    node.args([
        "--input-type=module",
        "-e",
        SCRIPT,
        &format!("http://{}", shop.node.address()),
        KEY,
        INSTANCES[1],
    ]);

    let answers = Run::of(node).await.expect(0);

    let meta =
        json!({"store_id": 7, "product_id": 6, "variant_id": 11, "order_id": 4, "customer_name": "Buyer"});
    let key = json!({"id": 1, "status": "active", "key": KEY, "activation_limit": 4, "activation_usage": 3, "created_at": "2024-05-24T14:15:07.000000Z"});
    assert_includes(
        &answers,
        json!([
            {"statusCode": 200, "error": null, "data": {"activated": true, "error": null, "license_key": key, "instance": {"name": "Laptop"}, "meta": meta}},
            {"data": {"activated": true, "license_key": {"activation_usage": 4}}},
            {"statusCode": 400, "data": {"activated": false, "error": "This license key has reached the activation limit.", "meta": meta}},
            {"data": {"valid": true, "instance": null}},
            {"data": {"valid": true, "instance": {"id": INSTANCES[1], "name": "https://example.com"}}},
            {"data": {"deactivated": true, "license_key": {"activation_usage": 3}}},
            {"statusCode": 404, "data": {"valid": false}},
            {"statusCode": 404, "data": {"valid": false, "error": "license_key not found."}},
        ]),
    );
    shop.ledger.verified(&[]).await;
}

#[tokio::test]
async fn forms_queries_and_the_wordpress_relay_are_understood() {
    let (shop, zip) = (imported().await, zip_of(&[("editor/editor.php", b"<?php")]));
    let root = shop.node.root();
    let relay = async |call: &str| root.get(&format!("/wp-json/lsq/v1/{call}")).await;

    for (query, status, error) in [
        ("license_key=off".to_owned(), 400, "This license key is disabled."),
        ("license_key=old".to_owned(), 400, "This license key is expired."),
        (format!("license_key={KEY}&instance_id={UNKNOWN_ID}"), 404, "license_key_instance not found."),
        (format!("license_key=old&instance_id={}", INSTANCES[0]), 404, "license_key_instance not found."),
        (String::new(), 422, "license_key: is required."),
    ] {
        let in_query = root.send("POST", &format!("/v1/licenses/validate/?{query}"), Some(Vec::new())).await;
        assert_includes(&in_query.expect(status), json!({"valid": false, "error": error}));
        assert_eq!(root.send("POST", "/v1/licenses/validate", Some(query.into())).await.text, in_query.text);
    }
    let again =
        relay(&format!("activate?license_key={KEY}&instance_name=http://www.example.com/")).await.expect(200);
    assert_includes(
        &again,
        json!({"success": true, "error": "", "data": {"instance": {"id": INSTANCES[0]}}}),
    );
    assert_includes(
        &relay(&format!("update?license_key={KEY}")).await.expect(400),
        json!({"error_code": "missing_files", "error": "This product has no release for this site"}),
    );
    shop.publish("editor", "2.0", &zip).await.expect(201);
    let update = relay(&format!("update?license_key={KEY}")).await.expect(200);
    assert_eq!(root.get(&path_of(update["update"].text("download_link"))).await.bytes, zip);
    assert_eq!(relay("update?license_key=off").await.expect(401)["error_code"], "invalid_license_key");
    let leave = format!("deactivate?license_key={KEY}&instance_id={}", INSTANCES[0]);
    assert_eq!(relay(&leave).await.expect(200), json!({"success": true, "error": null}));
    assert_eq!(relay(&leave).await.expect(400)["success"], false);
}

#[tokio::test]
async fn a_missing_page_is_noticed_and_a_key_keeps_its_own_variant() {
    let shop = imported().await;
    let page = |total: u32| {
        json!({"meta": {"page": {"total": total}}, "data": [key_resource(9, "nine", json!({"variant_id": 12}))]}).to_string()
    };
    let cause =
        async |file: String| shop.import(file, &[]).await.expect(1)["problems"][0].text("cause").to_owned();

    assert!(cause(page(47)).await.contains("1 of the listing's 47 keys"));
    let unmatched = cause(page(1)).await;
    assert!(unmatched.contains("variant 12") && unmatched.contains("the id 9"), "{unmatched}");
    shop.import(page(1), &["--product", "editor"]).await.expect(0);

    for seats in [1, 2] {
        let form = "license_key=nine&instance_name=imac.example.com";
        let answer =
            shop.node.root().send("POST", "/v1/licenses/activate", Some(form.into())).await.expect(200);
        assert_includes(
            &answer,
            json!({"license_key": {"activation_usage": seats}, "meta": {"variant_id": 12}}),
        );
    }
}

#[tokio::test]
async fn an_address_that_guesses_keys_still_serves_its_instances() {
    let shop = imported().await;
    let root = shop.node.root();
    let call = async |action: &str, form: String| {
        root.send("POST", &format!("/v1/licenses/{action}"), Some(form.into())).await.status
    };
    for guess in 0..=60 {
        call("validate", format!("license_key=guess-{guess}")).await;
    }

    let held = format!("license_key={KEY}&instance_id={}", INSTANCES[1]);
    assert_eq!(call("validate", format!("license_key={KEY}&instance_id={UNKNOWN_ID}")).await, 429);
    assert_eq!(call("validate", held.clone()).await, 200);
    assert_eq!(call("deactivate", held.clone()).await, 200);
    assert_eq!(call("validate", held).await, 429);

    // Clients show `error` as text, and must find no verdict.
    for (method, path) in [("POST", "/v1/licenses/validate"), ("GET", "/wp-json/lsq/v1/update")] {
        let barred = root.send(method, &format!("{path}?license_key={KEY}"), None).await.expect(429);
        assert!(barred.text("error").contains("unknown license keys") && barred.get("valid").is_none());
    }
}

#[tokio::test]
async fn a_later_listing_is_compared_by_instance_id() {
    let shop = imported().await;
    let later = async |ids: [&str; 2]| {
        let instances = ids.map(|id| json!({"type": "license-key-instances", "attributes": {"license_key_id": 1, "identifier": id, "name": "https://example.com"}}));
        shop.put_file("instances", json!({"data": instances}).to_string());
        let keys = json!({"data": [key_resource(1, KEY, json!({}))]}).to_string();
        differences(&shop.import(keys, &["--instances", "instances"]).await.expect(0))
    };

    assert_eq!(later([INSTANCES[1], INSTANCES[0]]).await, json!([]));
    assert_eq!(later([UNKNOWN_ID, INSTANCES[1]]).await, json!([[1, "sites", 1, 1]]));
}
