//! A brand's products, and how their settings reach its licenses.

use serde_json::json;

use crate::harness::{Fields, Shop, assert_includes, site};

#[tokio::test]
async fn a_product_needs_only_a_slug_and_a_name() {
    let shop = Shop::open().await;

    let product = shop.brand.add_product("suite", json!({"name": "Suite"})).await;

    let defaults = json!({
        "slug": "suite", "name": "Suite", "tier": "SUITE", "default_seat_limit": null, "duration_days": null,
        "grace_days": 0, "features": [], "allowed_versions": [], "require_api_key": false, "require_member": false,
    });
    assert_includes(&product, defaults);
}

#[tokio::test]
async fn a_product_keeps_every_setting_that_a_change_does_not_name() {
    let shop = Shop::open().await;
    let mut settings = json!({
        "name": "Suite", "tier": "PRO", "default_seat_limit": 10, "duration_days": 365, "grace_days": 7,
        "features": ["export", "sync"], "allowed_versions": ["^2.0"],
        "require_api_key": true, "require_member": true,
    });
    assert_includes(&shop.brand.add_product("suite", settings.clone()).await, settings.clone());

    let changed =
        shop.brand.patch("/brands/products/suite", json!({"default_seat_limit": null})).await.expect(200);

    settings["default_seat_limit"] = json!(null);
    assert_includes(&changed, settings);
    assert!(shop.brand.get("/brands/products").await.expect(200).list("products").contains(&changed));
}

#[tokio::test]
async fn a_slug_is_unique_within_its_brand_only() {
    let shop = Shop::open().await;
    let rival = shop.add_rival().await;
    let product = json!({"slug": "editor", "name": "Another editor"});

    shop.brand.post("/brands/products", product.clone()).await.refused(409, "PRODUCT_ALREADY_EXISTS");
    rival.post("/brands/products", product).await.expect(201);
}

#[tokio::test]
async fn changing_a_product_to_what_it_is_appends_nothing() {
    let shop = Shop::open().await;
    let events_before = shop.db().event_count().await;

    shop.brand
        .patch("/brands/products/editor", json!({"name": "Editor", "default_seat_limit": 3}))
        .await
        .expect(200);

    assert_eq!(shop.db().event_count().await, events_before);
}

#[tokio::test]
async fn new_terms_reach_new_licenses_only_but_a_new_name_reaches_all() {
    let shop = Shop::open().await;
    let old = shop.brand.provision(json!({})).await;
    assert_eq!(shop.public.standing(&old.key).await["product"], "Editor");

    let changes = json!({"name": "Editor Pro", "default_seat_limit": 5});
    shop.brand.patch("/brands/products/editor", changes).await.expect(200);

    let new = shop.brand.provision(json!({})).await;
    assert_includes(
        &shop.public.standing(&old.key).await,
        json!({"product": "Editor Pro", "seats_total": 3}),
    );
    assert_includes(
        &shop.public.standing(&new.key).await,
        json!({"product": "Editor Pro", "seats_total": 5}),
    );
}

#[tokio::test]
async fn apply_to_existing_changes_the_named_terms_of_that_products_licenses() {
    let shop = Shop::open().await;
    shop.brand.add_product("suite", json!({})).await;
    let standard = shop.brand.provision(json!({})).await;
    let generous = shop.brand.provision(json!({"seat_limit": 50})).await;
    let suite = shop.brand.provision(json!({"license_key": standard.key, "product_slug": "suite"})).await;

    let changes = json!({"features": ["export"], "apply_to_existing": true});
    shop.brand.patch("/brands/products/editor", changes).await.expect(200);

    assert_includes(&shop.brand.license(&standard).await, json!({"features": ["export"], "seat_limit": 3}));
    assert_includes(&shop.brand.license(&generous).await, json!({"features": ["export"], "seat_limit": 50}));
    assert_eq!(shop.db().history(&standard).await, ["LicenseProvisioned", "FeaturesChanged"]);
    assert_eq!(shop.db().history(&suite).await, ["LicenseProvisioned"]);
}

#[tokio::test]
async fn require_api_key_closes_every_public_route_of_existing_licenses_at_once() {
    let shop = Shop::open().await;
    let key = shop.brand.provision(json!({})).await.key;
    let activation = shop.public.activate(&key, &site(1)).await.expect(201);
    let activation_path = format!("/products/activations/{}", activation.text("id"));
    shop.public.status(&key).await.expect(200);

    shop.brand.patch("/brands/products/editor", json!({"require_api_key": true})).await.expect(200);

    for (caller, expected) in [
        (shop.public.clone(), ["401 UNAUTHORIZED"; 4]),
        (shop.product_client("editor").await, ["200", "201", "200", "200"]),
        (shop.brand.clone(), ["200", "201", "200", "200"]),
    ] {
        let outcomes = [
            caller.status(&key).await.outcome(),
            caller.activate(&key, &site(2)).await.outcome(),
            caller.deactivate(&key, &site(2)).await.outcome(),
            caller.delete(&activation_path).await.outcome(),
        ];
        assert_eq!(outcomes, expected);
    }
}

#[tokio::test]
async fn status_leaves_out_licenses_that_need_an_api_key() {
    let shop = Shop::open().await;
    shop.brand.add_product("suite", json!({"require_api_key": true})).await;
    let key = shop.brand.provision(json!({})).await.key;
    shop.brand.provision(json!({"license_key": key, "product_slug": "suite"})).await;

    // The brand asks first, so that its fuller answer is the one that a cache could leak.
    assert_eq!(
        shop.brand.status(&key).await.expect(200).each("licenses", "product_slug"),
        ["editor", "suite"]
    );
    assert_eq!(shop.public.status(&key).await.expect(200).each("licenses", "product_slug"), ["editor"]);
    shop.public.status_with(&key, "product_slug=suite").await.refused(401, "UNAUTHORIZED");
}

#[tokio::test]
async fn a_product_for_members_cannot_be_activated_with_the_key_alone() {
    let shop = Shop::open().await;
    shop.brand.add_product("suite", json!({"require_member": true})).await;
    let license = shop.brand.provision(json!({"product_slug": "suite"})).await;

    shop.public.activate(&license.key, &site(1)).await.refused(403, "MEMBER_REQUIRED");

    assert_eq!(shop.db().history(&license).await, ["LicenseProvisioned"]);
}
