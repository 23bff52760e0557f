//! Bad input gets a clear 4xx and appends nothing.

use serde_json::{Value, json};

use crate::harness::{CUSTOMER, Shop, site};

/// A request that would succeed as it is.
struct Write {
    method: &'static str,
    path: String,
    body: Value,
}

impl Write {
    fn with(&self, field: &str, raw_value: &str) -> Option<Vec<u8>> {
        let mut body = self.body.clone();
        body[field] = json!("PLACEHOLDER");
        Some(body.to_string().replace(r#""PLACEHOLDER""#, raw_value).into())
    }
}

/// Every route with a body. The body has every field that its route takes, ids of other objects aside.
async fn writes(shop: &Shop) -> Vec<Write> {
    let license = shop.brand.provision(json!({"expires_at": "2090-01-01"})).await;
    shop.brand.change_product("editor", json!({"trial_days": 14})).await.expect(200);
    let (_, codes) = shop.brand.make_codes(1, json!({})).await;
    let write = |method, path: &str, body| Write { method, path: path.to_owned(), body };
    let seat = json!({"license_key": license.key, "instance_identifier": site(1), "product_slug": "editor"});
    let product_changes = json!({
        "name": "Suite", "tier": "PRO", "default_seat_limit": 5, "duration_days": 30, "grace_days": 7,
        "features": ["sync"], "allowed_versions": ["^2.0"], "require_api_key": false, "require_member": false,
        "updates_days": 365, "trial_days": 7, "offline_days": 7, "offline_activation_days": 90,
        "license_files": true, "seats_per_unit": 5, "archived": false,
    });
    let mut product = product_changes.clone();
    product["slug"] = json!("suite");
    let terms = json!({"customer_email": CUSTOMER, "product_slug": "editor", "expires_at": "2090-01-01", "seat_limit": 5, "updates_until": "2090-01-01"});
    let amendment = json!({
        "status": "valid", "expires_at": "2091-01-01", "seat_limit": 5, "features": ["sync"],
        "allowed_versions": ["^2.0"], "product_slug": "editor", "reason": "A test",
        "updates_until": "2090-01-01", "is_trial": false,
    });
    vec![
        write("POST", "/brands/products", product),
        write("PATCH", "/brands/products/editor", product_changes),
        write(
            "POST",
            "/brands/api-keys",
            json!({"scope": "product", "name": "Shop", "product_slug": "editor"}),
        ),
        write("POST", "/brands/license-keys", json!({"customer_email": CUSTOMER})),
        write("POST", "/brands/licenses", terms),
        write("PATCH", &license.path(), amendment),
        write("POST", &format!("{}/renew", license.path()), json!({"days": 30})),
        write("POST", "/products/activations", seat.clone()),
        write("POST", "/products/deactivations", seat),
        write(
            "POST",
            "/products/trials",
            json!({"product_slug": "editor", "instance_identifier": site(2), "brand": "acme", "customer_email": CUSTOMER}),
        ),
        write(
            "POST",
            "/brands/batches",
            json!({"product_slug": "editor", "name": "Deal", "count": 1, "seat_limit": 5, "lifetime": true}),
        ),
        write("POST", "/products/redemptions", json!({"license_key": codes[0], "customer_email": CUSTOMER})),
    ]
}

/// Raw JSON values that are invalid in place of `good`.
fn bad_values(good: &Value) -> &'static [&'static str] {
    match good {
        Value::String(_) => &["7", "true", "[]", "{}", r#""nul\u0000""#, r#""half a pair \ud800""#],
        Value::Number(_) => {
            &[r#""7""#, "true", "[]", "-1", "1.5", "4294967296", "99999999999999999999", "1e999"]
        }
        Value::Array(_) => &[r#""sync""#, "7", "{}", "[7]", "[null]", r#"["nul\u0000"]"#],
        _ => &[r#""yes""#, "1", "[]"],
    }
}

#[tokio::test]
async fn a_bad_value_in_any_field_is_refused_by_the_fields_name() {
    let shop = Shop::open_without_rate_limits().await;
    let writes = writes(&shop).await;
    let events_before = shop.db().event_count().await;

    for write in &writes {
        for (field, good) in write.body.as_object().unwrap() {
            for bad in bad_values(good) {
                shop.brand.send(write.method, &write.path, write.with(field, bad)).await.invalid(field);
            }
        }
    }

    assert_eq!(shop.db().event_count().await, events_before);
    // The unchanged request succeeds, which shows that only the bad values were refused.
    for write in &writes {
        let answer = shop.brand.send(write.method, &write.path, Some(write.body.to_string().into())).await;
        assert!([200, 201].contains(&answer.status), "{answer}");
    }
}

#[tokio::test]
async fn a_body_that_is_not_one_json_object_is_refused() {
    let shop = Shop::open_without_rate_limits().await;
    let writes = writes(&shop).await;
    let events_before = shop.db().event_count().await;

    for write in &writes {
        let good = write.body.to_string();
        let (trailed, deep) = (format!("{good} {{}}"), "[".repeat(100_000));
        let texts = ["", "null", "7", "[]", "[30]", "days=30", &good[..good.len() - 1], &trailed, &deep];
        for body in texts.map(str::as_bytes).into_iter().chain([b"{\"\xff\": 1}".as_slice()]) {
            shop.brand
                .send(write.method, &write.path, Some(body.into()))
                .await
                .refused(400, "INVALID_REQUEST");
        }
    }

    assert_eq!(shop.db().event_count().await, events_before);
}

#[tokio::test]
async fn an_unknown_field_is_refused_from_a_brand_and_ignored_from_a_product() {
    let shop = Shop::open().await;

    for write in writes(&shop).await {
        let answer =
            shop.brand.send(write.method, &write.path, write.with("expire_at", r#""2090-01-01""#)).await;

        match write.path.as_str() {
            "/products/activations" | "/products/trials" | "/products/redemptions" => {
                assert_eq!(answer.status, 201, "{answer}")
            }
            "/products/deactivations" => assert_eq!(answer.status, 200, "{answer}"),
            _ => answer.invalid("expire_at"),
        }
    }
}

#[tokio::test]
async fn a_missing_field_is_named() {
    let shop = Shop::open().await;
    let license = shop.brand.provision(json!({"expires_at": "2090-01-01"})).await;

    for (path, body, missing) in [
        ("/brands/products", json!({"name": "Suite"}), "slug"),
        ("/brands/products", json!({"slug": "suite"}), "name"),
        ("/brands/api-keys", json!({}), "scope"),
        ("/brands/license-keys", json!({}), "customer_email"),
        ("/brands/licenses", json!({"product_slug": "editor"}), "customer_email"),
        ("/brands/licenses", json!({"customer_email": CUSTOMER}), "product_slug"),
        (&format!("{}/renew", license.path()), json!({}), "days"),
        ("/products/activations", json!({"license_key": license.key}), "instance_identifier"),
        ("/products/activations", json!({"instance_identifier": site(1)}), "license_key"),
        ("/products/deactivations", json!({"license_key": license.key}), "instance_identifier"),
    ] {
        shop.brand.post(path, body).await.invalid(missing);
    }
}

#[tokio::test]
async fn a_value_of_the_right_type_that_means_nothing_is_refused() {
    let shop = Shop::open().await;
    let writes = writes(&shop).await;
    let events_before = shop.db().event_count().await;

    for (field, bad) in [
        ("slug", json!("")),
        ("slug", json!("not a/slug")),
        ("customer_email", json!("")),
        ("customer_email", json!("example.com")),
        ("customer_email", json!("customer@example.com\r\nBcc: other@example.com")),
        ("scope", json!("everything")),
        ("status", json!("expired")),
        ("expires_at", json!("99999-01-01T00:00:00Z")),
        ("seat_limit", json!(0)),
        ("default_seat_limit", json!(0)),
        ("days", json!(0)),
        ("days", json!(2_000_000_000)),
        ("duration_days", json!(2_000_000_000)),
        ("grace_days", json!(2_000_000_000)),
        ("allowed_versions", json!(["not a version"])),
        ("license_key", json!(" ")),
        ("instance_identifier", json!(" ")),
    ] {
        for write in writes.iter().filter(|write| write.body.get(field).is_some()) {
            shop.brand
                .send(write.method, &write.path, write.with(field, &bad.to_string()))
                .await
                .invalid(field);
        }
    }

    assert_eq!(shop.db().event_count().await, events_before);
}

#[tokio::test]
async fn metadata_must_be_an_object_without_nul() {
    let shop = Shop::open().await;
    let license = shop.brand.provision(json!({})).await;

    for metadata in [json!("text"), json!([1]), json!({"a": ["nul\0"]}), json!({"nul\0": 1})] {
        shop.public
            .activate_with(&license.key, &site(1), json!({"metadata": metadata}))
            .await
            .invalid("metadata");
    }

    assert_eq!(shop.db().history(&license).await, ["LicenseProvisioned"]);
}

#[tokio::test]
async fn a_bad_query_parameter_is_named() {
    let shop = Shop::open().await;
    let key = shop.brand.provision(json!({})).await.key;

    for (path, parameter, value) in [
        ("/brands/licenses", "status", "lost"),
        ("/brands/licenses", "expires_before", "soon"),
        ("/brands/licenses", "expires_before", "99999-01-01"),
        ("/brands/licenses", "product_slug", "nul%00"),
        ("/brands/licenses", "cursor", "not-a-cursor"),
        ("/brands/licenses", "staus", "valid"),
        ("/brands/licenses/search", "customer_email", "nul%00@example.com"),
        (&format!("/licenses/{key}/status"), "instance_identifier", "nul%00"),
    ] {
        shop.brand.get(&format!("{path}?{parameter}={value}")).await.invalid(parameter);
    }
}

#[tokio::test]
async fn a_path_that_is_not_text_gets_an_error_in_the_usual_shape() {
    let shop = Shop::open().await;

    for segment in ["%00", "%FF%FE", "%", "a%2Fb"] {
        for answer in [
            shop.public.get(&format!("/licenses/{segment}/status")).await,
            shop.public.delete(&format!("/products/activations/{segment}")).await,
            shop.brand.get(&format!("/brands/licenses/{segment}")).await,
            shop.brand.patch(&format!("/brands/products/{segment}"), json!({"name": "Suite"})).await,
        ] {
            let outcome = answer.outcome();
            assert!(outcome == "400 INVALID_REQUEST" || outcome.ends_with("_NOT_FOUND"), "{answer}");
        }
    }
}

#[tokio::test]
async fn a_wrong_status_is_told_the_allowed_ones() {
    let shop = Shop::open().await;
    let license = shop.brand.provision(json!({})).await;

    for status in [json!(null), json!(1), json!("paused"), json!({"valid": null})] {
        let answer = shop.brand.patch(&license.path(), json!({"status": status})).await;

        answer.invalid("status");
        answer.invalid("`valid`, `suspended` or `cancelled`");
    }
}
