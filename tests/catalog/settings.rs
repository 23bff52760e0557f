//! A product's settings for selling: what is stored, what contradicts, time offline, and archiving.

use serde_json::json;

use crate::harness::{CUSTOMER, Fields, OWNER, Shop, Visitor, assert_includes, days_from_now, site};
use crate::switching::zip_of;

#[tokio::test]
async fn the_plan_is_the_first_price() {
    let shop = Shop::open().await;
    let change = async |changes| shop.brand.change_product("editor", changes).await.expect(200);
    let yearly = json!({"price": 79.5, "currency": "eur", "interval": "year", "seats_per_unit": "unlimited"});

    let product = change(json!({"prices": [{"amount": 9}, yearly]})).await;
    assert_includes(
        &product,
        json!({"plan": {"price": 9, "interval": "month"}, "prices": [{"price": 9}, yearly]}),
    );

    let events_before = shop.db().event_count().await;
    assert_eq!(change(json!({"plan": product["plan"], "prices": product["prices"]})).await, product);
    assert_eq!(shop.db().event_count().await, events_before);
    assert_includes(&change(json!({"plan": {"price": 12}})).await["prices"], json!([{"price": 12}, yearly]));
    assert_includes(&change(json!({"plan": null})).await, json!({"plan": null, "prices": []}));

    assert_includes(
        &change(json!({"duration_years": 1})).await,
        json!({"duration_days": null, "duration_years": 1}),
    );
    assert_eq!(change(json!({"grace_days": 3})).await["duration_years"], 1);
    assert_includes(
        &change(json!({"duration_days": 30})).await,
        json!({"duration_days": 30, "duration_years": null}),
    );
    shop.assert_consistent().await;
}

#[tokio::test]
async fn settings_that_contradict_each_other_are_refused_with_the_cause() {
    let shop = Shop::with_editions().await;
    let price = json!({"price": 1, "stripe_price_id": "price_1"});
    let events_before = shop.db().event_count().await;

    for (slug, changes, cause) in [
        (
            "agency",
            json!({"duration_days": 30, "duration_months": 1}),
            "duration_months: contradicts duration_days",
        ),
        ("agency", json!({"duration_years": 101}), "duration_years: must be from 1 to 100"),
        ("agency", json!({"edition_of": "business"}), "edition_of: names an edition"),
        ("agency", json!({"edition_of": "agency"}), "edition_of: names the product itself"),
        ("agency", json!({"edition_of": "unknown"}), "edition_of: is the slug of no product"),
        ("editor", json!({"require_member": true}), "trial_days: contradicts"),
        (
            "editor",
            json!({"lease_seconds": 60, "license_files": true}),
            "license_files: contradicts floating seats",
        ),
        (
            "editor",
            json!({"require_api_key": true}),
            "require_api_key: must first be turned on for the edition",
        ),
        ("editor", json!({"offline_days": 0}), "offline_days"),
        ("editor", json!({"trial_days": 0}), "trial_days"),
        ("editor", json!({"updates_days": 0}), "updates_days"),
        ("editor", json!({"plan": {"price": 2}, "prices": [price]}), "plan: contradicts"),
        ("editor", json!({"prices": [price, price]}), "prices[1].stripe_price_id"),
        ("editor", json!({"prices": [{"price": 1, "lifetime": true}]}), "prices[0].lifetime"),
        (
            "editor",
            json!({"prices": [{"price": 1, "max_seats": 3}], "seats_per_unit": 5}),
            "seats_per_unit: leaves nothing to buy",
        ),
        ("editor", json!({"prices": vec![json!({"price": 1}); 21]}), "prices: must have at most 20"),
    ] {
        shop.brand.change_product(slug, changes).await.invalid(cause);
    }
    assert_eq!(shop.db().event_count().await, events_before);

    for slug in ["agency", "business", "editor"] {
        shop.brand
            .change_product(slug, json!({"require_api_key": true, "default_seat_limit": "unlimited"}))
            .await
            .expect(200);
    }
    shop.brand
        .change_product("agency", json!({"require_api_key": false}))
        .await
        .invalid("must be on for an edition");
    shop.brand.change_product("editor", json!({"prices": [{"price": 2}, price]})).await.expect(200);
    let bundle = json!({"slug": "all", "name": "All", "product_slugs": ["agency"], "prices": [price]});
    shop.brand.post("/brands/bundles", bundle).await.refused(409, "PRICE_ALREADY_ASSIGNED");
}

#[tokio::test]
async fn a_token_lasts_the_days_offline_but_never_past_the_license_or_the_lease() {
    let shop = Shop::open().await;
    shop.ledger.use_shared_key().await;
    let license = shop.brand.provision(json!({})).await;
    shop.public.activate(&license.key, "laptop").await.expect(201);
    let hours = async || {
        let token = shop.token(&license.key, "laptop", None).await;
        ((token.time("valid_until") - token.time("issued_at")).num_minutes() + 30) / 60
    };

    assert_eq!(hours().await, 24);
    shop.brand.change_product("editor", json!({"offline_days": 10})).await.expect(200);
    assert_eq!(hours().await, 240);
    shop.brand.amend(&license, json!({"expires_at": days_from_now(3)})).await;
    assert_eq!(hours().await, 72);
    shop.brand.change_product("editor", json!({"lease_seconds": 7_200})).await.expect(200);
    assert_eq!(hours().await, 2);
}

#[tokio::test]
async fn license_files_can_be_turned_off() {
    let shop = Shop::open().await;
    let license =
        shop.brand.provision(json!({"organization_id": shop.brand.add_organization("Studio").await})).await;
    let portal = Visitor::of_portal(&shop, "acme", OWNER).await;
    assert!(portal.page("/portal").await.contains("/file"));

    shop.brand.change_product("editor", json!({"license_files": false})).await.expect(200);

    shop.customer(OWNER)
        .await
        .get(&format!("/licenses/{}/download", license.id))
        .await
        .refused(403, "FORBIDDEN");
    assert!(!portal.page("/portal").await.contains("/file"));
    assert_eq!(
        portal.press("/portal", &format!("/portal/licenses/{}/file", license.id), &[]).await.status,
        403
    );
    assert_eq!(shop.db().count_events_of("LicenseDownloaded").await, 0);
}

#[tokio::test]
async fn an_archived_product_is_not_sold_but_what_was_sold_goes_on() {
    let shop = Shop::with_editions().await;
    let (license, other) = (
        shop.brand.provision(json!({})).await,
        shop.brand.provision(json!({"product_slug": "agency"})).await,
    );
    let (_, codes) = shop.brand.make_codes(1, json!({})).await;
    shop.brand
        .post("/brands/bundles", json!({"slug": "all", "name": "All", "product_slugs": ["editor"]}))
        .await
        .expect(201);

    shop.brand.change_product("editor", json!({"archived": true, "plan": {"price": 9}})).await.expect(200);

    for answer in [
        shop.brand.try_provision(json!({})).await,
        shop.brand.patch(&other.path(), json!({"product_slug": "editor"})).await,
        shop.brand
            .post("/brands/license-keys", json!({"customer_email": CUSTOMER, "bundle_slug": "all"}))
            .await,
        shop.brand
            .post("/brands/batches", json!({"product_slug": "editor", "name": "Late", "count": 1}))
            .await,
        shop.public.start_trial(&site(1), json!({})).await,
    ] {
        answer.refused(409, "PRODUCT_ARCHIVED");
    }
    assert_eq!(shop.public.get("/subscriptions/plans").await.expect(200)["plans"], json!([]));
    shop.publish("editor", "2.0", &zip_of(&[("a", b"a")])).await.expect(201);
    for key in [&license.key, &other.key] {
        let named = json!({"license_key": key, "instance_identifier": site(1), "product_slug": "editor"});
        shop.public.post("/products/activations", named.clone()).await.expect(201);
        shop.public.post("/products/updates", named).await.expect(200).text("download_url");
    }
    shop.brand.renew(&license, 30).await.expect(200);
    shop.public.redeem_code(&codes[0], CUSTOMER).await.expect(201);
    shop.brand.change_product("editor", json!({"archived": false})).await.expect(200);
    shop.brand.provision(json!({})).await;
    shop.assert_consistent().await;
}
