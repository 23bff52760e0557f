use chrono::Utc;
use futures::future::join_all;
use serde_json::{Value, json};

use super::assert_months_from;
use crate::harness::{CUSTOMER, Fields, License, Shop, assert_includes, site, tally, within_a_second};

fn device(disk: usize) -> Value {
    json!({"components": {"cpu": "c", "board": "b", "mac": "m", "disk": disk.to_string()}})
}

#[tokio::test]
async fn a_trial_holds_its_seat_and_buying_converts_it_on_the_same_key() {
    let (shop, before) = (Shop::with_editions().await, Utc::now());
    let trial = License::given_by(shop.public.start_trial(&site(1), json!({})).await.expect(201));
    shop.public.start_trial(&site(2), json!({"email": "other@example.com"})).await.expect(201);

    assert_includes(
        &trial.answer,
        json!({"is_trial": true, "is_valid": true, "seats_used": 1, "grace_days": 0}),
    );
    assert_eq!(
        trial.answer.time("expires_at").timestamp() - trial.answer.time("activated_at").timestamp(),
        14 * 86_400
    );
    assert_includes(
        &shop.public.status(&trial.key).await.expect(200),
        json!({"customer_email": null, "licenses": [{"is_trial": true}]}),
    );
    assert_eq!(shop.token(&trial.key, &site(1), Some("editor")).await["is_trial"], true);
    assert_eq!(shop.brand.renew(&trial, 7).await.expect(200)["is_trial"], true);

    let paid = shop.brand.provision(json!({"product_slug": "business", "license_key": trial.key})).await;

    assert_includes(
        &paid.answer,
        json!({"id": trial.id, "license_key_str": trial.key, "customer_email": CUSTOMER, "is_trial": false, "seats_used": 1, "seats_total": 5}),
    );
    assert_months_from(before, 12, paid.answer.time("expires_at"));
    assert_eq!(shop.token(&trial.key, &site(1), Some("editor")).await["is_trial"], false);
    assert_eq!(shop.brand.search(CUSTOMER).await.expect(200).each("licenses", "id"), [&trial.id]);
    let story = shop.story(&trial).await;
    assert!(story.contains("as a trial") && story.contains("converted the trial"), "{story}");
    let then = format!("/audit/license-keys/{}?at={}", trial.key, trial.answer.text("activated_at"));
    assert_includes(
        &shop.brand.get(&then).await.expect(200),
        json!({"customer_email": null, "licenses": [{"is_trial": true, "product_slug": "editor"}]}),
    );

    let figures = async || {
        let analytics = shop.brand.get("/brands/analytics").await.expect(200);
        ["trials", "trials_converted"]
            .map(|name| analytics.list("days").iter().map(|day| day[name].as_i64().unwrap()).sum::<i64>())
    };
    assert_eq!(figures().await, [2, 1]);
    assert!(
        shop.staff()
            .await
            .page("/console/overview")
            .await
            .contains("Of 2 trials started in this period, 1 converted (50%)")
    );
    shop.assert_consistent().await;
    shop.ledger.run(&["audit", "rebuild"]).await.expect(0);
    assert_eq!(figures().await, [2, 1]);
}

#[tokio::test]
async fn a_trial_that_has_ended_is_refused_until_it_is_converted() {
    let shop = Shop::with_editions().await;
    let trial = License::given_by(
        shop.public.start_trial(&site(1), json!({"customer_email": CUSTOMER})).await.expect(201),
    );
    shop.brand
        .amend(&trial, json!({"expires_at": (Utc::now() - chrono::TimeDelta::seconds(1)).to_rfc3339()}))
        .await;
    shop.public.activate(&trial.key, &site(1)).await.refused(400, "LICENSE_EXPIRED");
    shop.brand
        .try_provision(json!({"license_key": trial.key, "customer_email": "other@example.com"}))
        .await
        .invalid("another customer");
    shop.brand
        .patch(&trial.path(), json!({"is_trial": true, "expires_at": "lifetime"}))
        .await
        .invalid("is_trial");

    let paid = shop.brand.amend(&trial, json!({"is_trial": false})).await;

    assert_includes(
        &paid,
        json!({"is_valid": true, "grace_days": 7, "plan_change": {"expiry": "from_product"}}),
    );
    shop.brand.patch(&trial.path(), json!({"is_trial": true})).await.invalid("is_trial");
}

#[tokio::test]
async fn a_site_a_device_or_an_address_gets_one_trial_of_a_piece_of_software() {
    let shop = Shop::with_editions().await;
    shop.brand.change_product("agency", json!({"trial_days": 7})).await.expect(200);
    shop.brand.add_product("forms", json!({"trial_days": 7})).await;
    let first =
        shop.public.start_trial("https://example.com", json!({"customer_email": CUSTOMER})).await.expect(201);
    shop.public.start_trial("laptop", device(1)).await.expect(201);
    shop.public.deactivate(first.text("license_key"), "example.com").await.expect(200);
    let events_before = shop.db().event_count().await;

    for (instance, more) in [
        ("http://WWW.example.com/", json!({})),
        ("example.com", json!({"product_slug": "agency"})),
        ("desktop", json!({"customer_email": CUSTOMER.to_uppercase()})),
        ("reinstalled", device(2)),
    ] {
        let refused = shop.public.start_trial(instance, more).await;
        refused.refused(409, "TRIAL_ALREADY_USED");
        assert!(!refused.text.contains("ACME-"), "{refused}");
    }
    shop.public
        .start_trial("desktop", json!({"product_slug": "business"}))
        .await
        .refused(403, "TRIAL_NOT_OFFERED");
    shop.public
        .start_trial("desktop", json!({"product_slug": "unknown"}))
        .await
        .refused(404, "PRODUCT_NOT_FOUND");
    assert_eq!(shop.db().event_count().await, events_before);

    shop.public
        .start_trial("example.com", json!({"product_slug": "forms", "customer_email": CUSTOMER}))
        .await
        .expect(201);
    shop.public
        .start_trial("desktop", json!({"components": {"cpu": "c", "board": "other", "mac": "other"}}))
        .await
        .expect(201);
}

#[tokio::test]
async fn a_race_across_nodes_gives_one_trial() {
    let shop = Shop::with_editions().await;
    let other = shop.ledger.serve().await;
    let nodes = [shop.public.clone(), other.api()];
    let requests: [fn(usize) -> (String, Value); 3] = [
        |_| (site(0), json!({})),
        |number| (format!("by-address-{number}"), json!({"customer_email": CUSTOMER})),
        |number| (format!("by-device-{number}"), device(number)),
    ];

    for request in requests {
        let start = async |number: usize| {
            let (instance, more) = request(number);
            nodes[number % 2].start_trial(&instance, more).await
        };
        assert_eq!(tally(&join_all((0..16).map(start)).await), ["1 x 201", "15 x 409 TRIAL_ALREADY_USED"]);
    }

    let retry = async |number: usize| {
        nodes[number % 2].with_idempotency_key("1").start_trial("retried", json!({})).await.expect(201)
    };
    let answers = join_all((0..8).map(retry)).await;
    assert!(answers.iter().all(|answer| *answer == answers[0]));
    assert_eq!(shop.db().count("read.license_keys").await, 4);
    shop.assert_consistent().await;
}

#[tokio::test]
async fn trials_have_a_budget_and_follow_the_products_rules() {
    let shop = Shop::open_with(&[("LEDGER_BUDGET_TRIALS", "2")]).await;
    shop.brand
        .change_product("editor", json!({"trial_days": 7, "require_api_key": true, "lease_seconds": 600}))
        .await
        .expect(200);
    shop.add_rival().await.change_product("theme", json!({"trial_days": 7})).await.expect(200);
    let plugin = shop.product_client("editor").await;
    let at_rival = json!({"product_slug": "theme", "brand": "rival"});

    shop.public.start_trial(&site(1), json!({})).await.refused(401, "UNAUTHORIZED");
    plugin.start_trial(&site(1), at_rival.clone()).await.refused(404, "BRAND_NOT_FOUND");
    let floating = plugin.start_trial(&site(1), json!({"product_slug": null})).await.expect(201);
    floating.time("lease_expires_at");
    plugin
        .post(&format!("/products/activations/{}/heartbeat", floating.text("id")), json!({}))
        .await
        .expect(200);
    assert!(
        shop.public
            .start_trial(&site(1), at_rival)
            .await
            .expect(201)
            .text("license_key")
            .starts_with("RIVAL-")
    );

    plugin.start_trial(&site(2), json!({})).await.refused(429, "RATE_LIMITED");
    assert_eq!(shop.db().count("read.license_keys").await, 2);
}

#[tokio::test]
async fn a_trial_without_an_address_is_erased_by_its_key() {
    let shop = Shop::with_editions().await;
    let trial =
        License::given_by(shop.public.start_trial("private.example.com", device(1)).await.expect(201));
    let erase =
        async |key: &str| shop.brand.post("/brands/customers/erase", json!({"license_key": key})).await;
    erase(&shop.brand.provision(json!({})).await.key).await.invalid("erase them by their address");

    assert_includes(
        &erase(&trial.key).await.expect(200),
        json!({"license_keys_erased": 1, "licenses_cancelled": 1}),
    );

    let dump = shop.db().dump(&[]).await;
    assert!(!dump.contains("private.example.com") && !dump.contains(&trial.key));
    within_a_second("the key is unknown", async || shop.public.status(&trial.key).await.status == 404).await;
    shop.assert_consistent().await;
}
