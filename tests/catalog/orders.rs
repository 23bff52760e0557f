use chrono::Utc;
use serde_json::{Value, json};

use super::assert_months_from;
use crate::harness::{Answer, CUSTOMER, Client, Fields, Shop, assert_includes};

async fn order(brand: &Client, licenses: Value) -> Answer {
    brand.post("/brands/license-keys", json!({"customer_email": CUSTOMER, "licenses": licenses})).await
}

#[tokio::test]
async fn an_order_goes_on_one_key_and_can_lift_its_products_limits() {
    let (shop, before) = (Shop::with_editions().await, Utc::now());
    shop.brand.add_product("forms", json!({"default_seat_limit": 1, "duration_months": 18})).await;
    shop.brand.add_product("backup", json!({"updates_days": 30})).await;
    let once = shop.brand.with_idempotency_key("order");
    let items = json!([
        {"product_slug": "editor", "expires_at": "lifetime", "seat_limit": "unlimited", "customer_email": CUSTOMER.to_uppercase()},
        {"product_slug": "forms", "expires_at": null, "seat_limit": null},
    ]);

    let key = order(&once, items.clone()).await.expect(201);

    assert_includes(
        &key["licenses"],
        json!([
            {"license_key_str": key["key"], "expires_at": null, "seats_total": null},
            {"license_key_str": key["key"], "seats_total": 1},
        ]),
    );
    assert_months_from(before, 18, key["licenses"][1].time("expires_at"));
    assert_eq!(order(&once, items).await.expect(201), key);
    let more = json!([{"product_slug": "backup", "customer_email": CUSTOMER, "license_key": key["key"], "updates_until": "lifetime"}]);
    let added = shop.brand.post("/brands/license-keys", json!({"licenses": more})).await.expect(201);
    assert_includes(&added, json!({"id": key["id"], "licenses": [{"updates_until": null}]}));
    shop.assert_consistent().await;
}

#[tokio::test]
async fn an_order_with_one_wrong_item_leaves_nothing() {
    let shop = Shop::with_editions().await;
    shop.brand.add_product("forms", json!({})).await;
    shop.brand.add_product("old", json!({"archived": true})).await;
    let events_before = shop.db().event_count().await;

    for (second, outcome, cause) in [
        (json!({"product_slug": "unknown"}), "404 PRODUCT_NOT_FOUND", "licenses[1].product_slug"),
        (json!({"product_slug": "old"}), "409 PRODUCT_ARCHIVED", "old"),
        (json!({"product_slug": "editor"}), "409 LICENSE_ALREADY_EXISTS", "editor"),
        (json!({"product_slug": "agency"}), "409 LICENSE_ALREADY_EXISTS", "agency"),
        (json!({"product_slug": "forms", "seat_limit": 0}), "400 INVALID_REQUEST", "licenses[1].seat_limit"),
        (
            json!({"product_slug": "forms", "expires_at": "never"}),
            "400 INVALID_REQUEST",
            "licenses[1].expires_at",
        ),
        (json!({"product_slug": "forms", "seats": 2}), "400 INVALID_REQUEST", "licenses[1].seats"),
        (
            json!({"product_slug": "forms", "customer_email": "other@example.com"}),
            "400 INVALID_REQUEST",
            "licenses[1].customer_email",
        ),
    ] {
        let answer = order(&shop.brand, json!([{"product_slug": "editor"}, second])).await;
        assert!(answer.outcome() == outcome && answer.text.contains(cause), "{answer}");
    }
    order(&shop.brand, json!([])).await.invalid("licenses");
    let both =
        json!({"customer_email": CUSTOMER, "bundle_slug": "suite", "licenses": [{"product_slug": "editor"}]});
    shop.brand.post("/brands/license-keys", both).await.invalid("bundle_slug");
    assert_eq!(shop.db().event_count().await, events_before);
}

#[tokio::test]
async fn a_license_that_is_renewed_by_the_calendar_keeps_its_date() {
    let shop = Shop::open().await;
    let license = shop.brand.provision(json!({"expires_at": "2091-01-31"})).await;
    let renew = async |period| shop.brand.post(&format!("{}/renew", license.path()), period).await;

    for (period, end) in [
        (json!({"years": 1}), "2092-01-31"),
        (json!({"months": 1}), "2092-02-29"),
        (json!({"months": 1}), "2092-03-31"),
    ] {
        assert_eq!(renew(period).await.expect(200)["expires_at"], format!("{end}T23:59:59Z"));
    }
    renew(json!({"days": 1, "years": 1})).await.invalid("years: contradicts days");
    renew(json!({})).await.invalid("days");
}
