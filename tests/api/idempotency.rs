//! A write that is retried with its `Idempotency-Key` happens once.

use futures::future::join_all;
use serde_json::json;

use crate::harness::{CUSTOMER, Fields, Shop, site, tally};

#[tokio::test]
async fn every_write_replays_its_first_answer_on_any_node() {
    let shop = Shop::open().await;
    let license = shop.brand.provision(json!({"expires_at": "2090-01-01"})).await;
    let first_seat = shop.public.activate(&license.key, &site(1)).await.expect(201);
    let second_seat = shop.public.activate(&license.key, &site(2)).await.expect(201);
    let spare_key = shop.brand.post("/brands/api-keys", json!({"scope": "auditor"})).await.expect(201);
    let third_seat = json!({"license_key": license.key, "instance_identifier": site(3)});
    let writes = [
        ("POST", "/brands/products", json!({"slug": "suite", "name": "Suite"}), 201),
        ("PATCH", "/brands/products/suite", json!({"name": "Renamed"}), 200),
        ("POST", "/brands/api-keys", json!({"scope": "brand"}), 201),
        ("DELETE", &format!("/brands/api-keys/{}", spare_key.text("id")), json!(null), 200),
        ("POST", "/brands/license-keys", json!({"customer_email": CUSTOMER}), 201),
        ("POST", "/brands/licenses", json!({"customer_email": CUSTOMER, "product_slug": "editor"}), 201),
        ("PATCH", &license.path(), json!({"expires_at": "2091-01-01"}), 200),
        ("POST", &format!("{}/renew", license.path()), json!({"days": 30}), 200),
        ("POST", "/products/activations", third_seat.clone(), 201),
        ("POST", "/products/deactivations", third_seat, 200),
        ("DELETE", &format!("/products/activations/{}", first_seat.text("id")), json!(null), 200),
        ("DELETE", &format!("/brands/activations/{}", second_seat.text("id")), json!(null), 200),
    ];
    let write_all = async |node| {
        let mut answers = Vec::new();
        for (number, (method, path, body, status)) in writes.iter().enumerate() {
            let client = shop.brand_on(node).with_idempotency_key(&format!("write-{number}"));
            let body = (!body.is_null()).then(|| body.to_string().into());
            answers.push(client.send(method, path, body).await.expect(*status));
        }
        answers
    };

    let first_answers = write_all(&shop.node).await;
    let events_before = shop.db().event_count().await;
    let other_node = shop.ledger.serve().await;

    assert_eq!(write_all(&shop.node).await, first_answers);
    assert_eq!(write_all(&other_node).await, first_answers);
    assert_eq!(shop.db().event_count().await, events_before);
}

#[tokio::test]
async fn a_key_cannot_be_reused_for_another_body_or_path() {
    let shop = Shop::open().await;
    let first = shop.brand.provision(json!({"expires_at": "2090-01-01"})).await;
    let second = shop.brand.provision(json!({"expires_at": "2090-01-01"})).await;
    let retrying = shop.brand.with_idempotency_key("order-1");
    retrying.renew(&first, 30).await.expect(200);

    retrying.renew(&first, 60).await.refused(409, "IDEMPOTENCY_KEY_REUSED");
    retrying.renew(&second, 30).await.refused(409, "IDEMPOTENCY_KEY_REUSED");

    assert_eq!(shop.db().count_events_of("LicenseRenewed").await, 1);
}

#[tokio::test]
async fn a_request_that_changed_nothing_still_changes_nothing_when_retried_later() {
    let shop = Shop::open().await;
    let license = shop.brand.provision(json!({})).await;
    let retrying = shop.brand.with_idempotency_key("resume-1");
    let first = retrying.amend(&license, json!({"status": "valid"})).await;
    shop.brand.amend(&license, json!({"status": "suspended"})).await;

    assert_eq!(retrying.amend(&license, json!({"status": "valid"})).await, first);

    assert_eq!(shop.db().history(&license).await, ["LicenseProvisioned", "LicenseSuspended"]);
}

#[tokio::test]
async fn a_refusal_is_replayed_too() {
    let shop = Shop::open().await;
    let license = shop.brand.provision(json!({})).await;
    let retrying = shop.brand.with_idempotency_key("renewal-1");
    retrying.renew(&license, 30).await.refused(409, "LICENSE_NOT_RENEWABLE");
    shop.brand.amend(&license, json!({"expires_at": "2090-01-01"})).await;

    retrying.renew(&license, 30).await.refused(409, "LICENSE_NOT_RENEWABLE");
}

#[tokio::test]
async fn callers_never_get_each_others_answers() {
    let shop = Shop::open().await;
    let colleague = shop.public.with_api_key(&shop.brand.issue_api_key(json!({"scope": "brand"})).await);
    let rival = shop.add_rival().await;

    for caller in [&shop.brand, &colleague, &rival] {
        let retrying = caller.with_idempotency_key("order-1");
        retrying.post("/brands/license-keys", json!({"customer_email": CUSTOMER})).await.expect(201);
    }

    assert_eq!(shop.db().count_events_of("LicenseKeyIssued").await, 3);
}

#[tokio::test]
async fn customers_who_pick_the_same_key_each_get_their_own_activation() {
    let shop = Shop::open().await;
    let retrying = shop.public.with_idempotency_key("install-1");

    for _ in 0..2 {
        let license = shop.brand.provision(json!({})).await;
        assert_eq!(retrying.activate(&license.key, &site(1)).await.expect(201)["license_id"], license.id);
    }
}

#[tokio::test]
async fn a_late_retry_does_not_take_back_a_seat_that_was_freed() {
    let shop = Shop::open().await;
    let key = shop.brand.provision(json!({})).await.key;
    let retrying = shop.public.with_idempotency_key("install-1");
    let first = retrying.activate(&key, &site(1)).await.expect(201);
    shop.public.deactivate(&key, &site(1)).await.expect(200);

    assert_eq!(retrying.activate(&key, &site(1)).await.expect(201), first);

    assert_eq!(shop.public.standing(&key).await["seats_used"], 0);
}

#[tokio::test]
async fn racing_retries_through_two_nodes_all_get_the_winners_answer() {
    let shop = Shop::open_without_rate_limits().await;
    let other_node = shop.ledger.serve().await;

    for round in 1..=5 {
        let callers = [&shop.node, &other_node]
            .map(|node| shop.brand_on(node).with_idempotency_key(&format!("order-{round}")));

        let answers = join_all((0..16).map(|number| callers[number % 2].try_provision(json!({})))).await;

        assert_eq!(tally(&answers), ["16 x 201"]);
        for answer in &answers {
            assert_eq!(answer.text, answers[0].text);
        }
        assert_eq!(shop.db().count_events_of("LicenseProvisioned").await, round);
    }
    shop.db().assert_consistent().await;
}

#[tokio::test]
async fn of_different_requests_racing_with_one_key_exactly_one_wins() {
    let shop = Shop::open().await;
    let other_node = shop.ledger.serve().await;
    let callers = [&shop.node, &other_node].map(|node| shop.brand_on(node).with_idempotency_key("order-1"));

    let answers =
        join_all((1..=16).map(|seats| callers[seats % 2].try_provision(json!({"seat_limit": seats})))).await;

    assert_eq!(tally(&answers), ["1 x 201", "15 x 409 IDEMPOTENCY_KEY_REUSED"]);
    assert_eq!(shop.db().count_events_of("LicenseKeyIssued").await, 1);
}

#[tokio::test]
async fn customers_behind_one_product_key_choose_their_keys_freely() {
    let shop = Shop::open().await;
    let product = shop.product_client("editor").await.with_idempotency_key("activate-1");

    for _ in 0..2 {
        let license = shop.brand.provision(json!({})).await;

        assert_eq!(product.activate(&license.key, &site(1)).await.expect(201)["license_key"], license.key);
        product.activate(&license.key, &site(2)).await.refused(409, "IDEMPOTENCY_KEY_REUSED");
    }
}

#[tokio::test]
async fn a_customer_cannot_store_records_without_end() {
    let shop = Shop::open_with(&[("LEDGER_BUDGET_IDEMPOTENCY_KEYS", "2")]).await;

    for (round, caller) in [shop.public.clone(), shop.product_client("editor").await].iter().enumerate() {
        let license = shop.brand.provision(json!({"seat_limit": 1})).await;
        let activate = async |key: &str, number| {
            caller.with_idempotency_key(key).activate(&license.key, &site(number)).await
        };
        activate("seat", 1).await.expect(201);
        activate("repeat", 1).await.expect(201);
        activate("refusal", 2).await.refused(409, "SEAT_LIMIT_REACHED");

        activate("another repeat", 1).await.refused(429, "RATE_LIMITED");
        activate("another refusal", 2).await.refused(429, "RATE_LIMITED");

        activate("refusal", 2).await.refused(409, "SEAT_LIMIT_REACHED");
        caller.activate(&license.key, &site(1)).await.expect(201);
        caller.with_idempotency_key("leave").deactivate(&license.key, &site(1)).await.expect(200);
        assert_eq!(shop.db().count("live.idempotency_records").await, 4 * (round + 1));
    }
}
