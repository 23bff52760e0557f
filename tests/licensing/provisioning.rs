//! A brand provisions licenses.

use chrono::TimeDelta;
use serde_json::json;

use crate::harness::{CUSTOMER, Fields, Shop, UNKNOWN_ID, UNKNOWN_KEY, assert_includes};

#[tokio::test]
async fn a_new_license_comes_with_a_key_and_its_terms() {
    let shop = Shop::open().await;

    let license = shop.brand.provision(json!({"expires_at": "2099-12-31T23:59:59Z", "seat_limit": 5})).await;

    let expected = json!({
        "id": license.id,
        "license_key_str": license.key,
        "license_key_id": license.answer.text("license_key_id"),
        "customer_email": CUSTOMER,
        "product": {
            "id": license.answer["product"].text("id"),
            "name": "Editor", "slug": "editor", "brand_name": "Acme", "default_seat_limit": 3,
        },
        "status": "valid",
        "expires_at": "2099-12-31T23:59:59Z",
        "seat_limit": 5, "seats_used": 0, "seats_total": 5,
        "is_valid": true, "is_expired": false, "in_grace": false,
    });
    assert_includes(&license.answer, expected);
    assert_eq!(license.answer.time("updated_at"), license.answer.time("created_at"));
    assert_includes(&shop.brand.license(&license).await, license.answer.clone());
    assert_eq!(shop.db().history(&license).await, ["LicenseProvisioned"]);
}

#[tokio::test]
async fn absent_and_null_terms_are_the_products() {
    let shop = Shop::open().await;
    let product = json!({
        "default_seat_limit": 10, "duration_days": 30, "tier": "PRO",
        "features": ["export", "sync"], "allowed_versions": ["^2.0"],
    });
    shop.brand.add_product("suite", product).await;

    for terms in [
        json!({"product_slug": "suite"}),
        json!({"product_slug": "suite", "seat_limit": null, "expires_at": null}),
    ] {
        let license = shop.brand.provision(terms).await.answer;

        let copied = json!({"seat_limit": 10, "tier": "PRO", "features": ["export", "sync"], "allowed_versions": ["^2.0"]});
        assert_includes(&license, copied);
        let term = license.time("expires_at") - license.time("created_at");
        assert!((term - TimeDelta::days(30)).abs() <= TimeDelta::seconds(1), "{license:#}");
    }
}

#[tokio::test]
async fn a_product_without_terms_gives_unlimited_lifetime_licenses() {
    let shop = Shop::open().await;
    shop.brand.add_product("suite", json!({})).await;

    let license = shop.brand.provision(json!({"product_slug": "suite"})).await;

    assert_includes(&license.answer, json!({"expires_at": null, "seat_limit": null, "seats_total": null}));
}

#[tokio::test]
async fn a_key_made_first_takes_one_license_per_product() {
    let shop = Shop::open().await;
    shop.brand.add_product("suite", json!({})).await;
    let issued =
        shop.brand.post("/brands/license-keys", json!({"customer_email": CUSTOMER})).await.expect(201);
    let key = issued.text("key");
    assert_eq!(issued["customer_email"], CUSTOMER);
    assert_includes(&shop.public.status(key).await.expect(200), json!({"valid": false, "licenses": []}));

    for slug in ["editor", "suite"] {
        let request = json!({"license_key": key, "product_slug": slug});
        let license = shop.brand.provision(request.clone()).await.answer;
        assert_includes(&license, json!({"license_key_str": key, "license_key_id": issued["id"]}));
        assert!(issued.time("created_at") < license.time("created_at"));

        shop.brand.try_provision(request).await.refused(409, "LICENSE_ALREADY_EXISTS");
    }

    assert_eq!(
        shop.public.status(key).await.expect(200).each("licenses", "product_slug"),
        ["editor", "suite"]
    );
}

#[tokio::test]
async fn each_purchase_without_a_key_gets_a_new_one() {
    let shop = Shop::open().await;

    let first = shop.brand.provision(json!({})).await;
    let second = shop.brand.provision(json!({})).await;

    assert_ne!(first.key, second.key);
}

#[tokio::test]
async fn a_key_is_matched_to_its_customer_whatever_the_emails_case() {
    let shop = Shop::open().await;
    shop.brand.add_product("suite", json!({})).await;
    let first = shop.brand.provision(json!({})).await;

    let request = json!({"license_key": first.key, "product_slug": "suite", "customer_email": " Customer@Example.COM "});

    assert_eq!(shop.brand.provision(request).await.key, first.key);
}

#[tokio::test]
async fn a_refused_license_leaves_no_key_behind() {
    let shop = Shop::open().await;
    shop.brand.add_product("suite", json!({})).await;
    let key = shop.brand.provision(json!({})).await.key;
    let events_before = shop.db().event_count().await;

    for (request, status, code) in [
        (json!({"product_slug": "unknown"}), 404, "PRODUCT_NOT_FOUND"),
        (json!({"organization_id": UNKNOWN_ID}), 404, "ORGANIZATION_NOT_FOUND"),
        (json!({"license_key": UNKNOWN_KEY}), 404, "LICENSE_NOT_FOUND"),
        (
            json!({"license_key": key, "product_slug": "suite", "customer_email": "other@example.com"}),
            400,
            "INVALID_REQUEST",
        ),
    ] {
        shop.brand.try_provision(request).await.refused(status, code);
    }

    assert_eq!(shop.db().event_count().await, events_before);
}
