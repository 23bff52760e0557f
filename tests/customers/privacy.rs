//! Personal data and credentials stay out of everything that cannot be erased or is widely read.

use serde_json::json;

use crate::harness::{Fields, License, Metrics, Shop, UNKNOWN_KEY};

/// Sends private values through successes, refusals and errors, and returns them.
async fn use_private_values(shop: &Shop) -> (License, Vec<String>) {
    let [email, searched_email, host, machine, metadata, reason] = [
        "private-buyer@example.com",
        "private-stranger@example.com",
        "private-site.example.com",
        "private-machine",
        "private-metadata",
        "private-reason",
    ];
    // With an idempotency key, each answer is stored too.
    let brand = |idempotency_key: &str| shop.brand.with_idempotency_key(idempotency_key);
    let api_key = brand("1").issue_api_key(json!({"scope": "auditor"})).await;
    let license = brand("2").provision(json!({"customer_email": email, "seat_limit": 1})).await;
    let key = &license.key;
    let activation =
        brand("3").activate_with(key, host, json!({"metadata": {"note": metadata}})).await.expect(201);
    brand("4").activate(key, machine).await.refused(409, "SEAT_LIMIT_REACHED");
    shop.public.status_with(key, &format!("instance_identifier={host}")).await.expect(200);
    shop.public.delete(&format!("/products/activations/{}", activation.text("id"))).await.expect(200);
    brand("5").amend(&license, json!({"status": "suspended", "reason": reason})).await;
    shop.brand.search(email).await.expect(200);
    shop.public.with_api_key(&api_key).search(searched_email).await.expect(200);

    shop.public.status(UNKNOWN_KEY).await.refused(404, "LICENSE_NOT_FOUND");
    shop.public.get(&format!("/licenses/{key}/misspelt")).await.refused(404, "NOT_FOUND");
    shop.public.delete(&format!("/licenses/{key}/status")).await.refused(405, "METHOD_NOT_ALLOWED");
    shop.brand.try_provision(json!({"seat_limit": email})).await.invalid("seat_limit");
    shop.public
        .with_api_key(key)
        .with_header("x-request-id", email)
        .search(email)
        .await
        .refused(401, "UNAUTHORIZED");

    let random_part = key.trim_start_matches("ACME-");
    let credentials = [random_part, UNKNOWN_KEY, activation.text("id"), &api_key, &shop.api_key];
    let personal = [email, searched_email, host, machine, metadata, reason];
    let values = personal.into_iter().chain(credentials).map(str::to_owned).collect();
    (license, values)
}

/// Also looks for each value in hexadecimal, which is how a dump writes `bytea`.
#[track_caller]
pub fn assert_holds_none(text: &str, values: &[String]) {
    let text = text.to_lowercase();
    for value in values {
        let hex: String = value.bytes().map(|byte| format!("{byte:02x}")).collect();
        let found = text.lines().find(|line| line.contains(&value.to_lowercase()) || line.contains(&hex));
        assert_eq!(found, None, "{value} was found");
    }
}

#[tokio::test]
async fn outside_the_vault_the_database_holds_nothing_private() {
    let shop = Shop::open().await;
    let (license, mut values) = use_private_values(&shop).await;
    values.push("127.0.0.1".to_owned());

    let dump = shop.db().dump(&["--data-only", "--exclude-schema=vault"]).await;

    assert!(dump.contains(&license.id), "the dump has no data");
    assert_holds_none(&dump, &values);
}

#[tokio::test]
async fn not_even_the_vault_holds_an_api_key() {
    let shop = Shop::open().await;
    let issued = shop.brand.with_idempotency_key("1").issue_api_key(json!({"scope": "brand"})).await;

    let dump = shop.db().dump(&[]).await;

    assert!(dump.contains("ApiKeyIssued"), "the dump has no data");
    assert_holds_none(&dump, &[issued, shop.api_key.clone()]);
}

#[tokio::test]
async fn debug_logs_and_metrics_hold_nothing_private() {
    for format in ["text", "json"] {
        let mut shop = Shop::open_with(&[("LEDGER_LOG", "debug"), ("LEDGER_LOG_FORMAT", format)]).await;
        let (_, values) = use_private_values(&shop).await;

        let metrics = Metrics::of(&shop.node).await.text;
        shop.node.stop().await;

        for text in [metrics, shop.node.log()] {
            assert!(text.contains("/licenses/{key}/status"), "requests are not recorded:\n{text}");
            assert_holds_none(&text, &values);
        }
    }
}

#[tokio::test]
async fn the_log_does_not_reveal_that_two_keys_share_a_site() {
    let shop = Shop::open().await;

    for _ in 0..2 {
        let key = shop.brand.provision(json!({})).await.key;
        shop.public.activate(&key, "https://example.com").await.expect(201);
    }

    assert_eq!(shop.db().count("(SELECT DISTINCT instance FROM read.activations) digests").await, 2);
}
