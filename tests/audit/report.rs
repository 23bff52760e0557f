//! The brand-wide report.

use std::collections::BTreeMap;

use futures::{StreamExt, stream};
use serde_json::json;

use crate::harness::{CUSTOMER, Fields, Shop, assert_includes, site};

#[tokio::test]
async fn a_report_shows_each_license_as_it_stood() {
    let shop = Shop::open().await;
    shop.add_rival().await.provision(json!({"product_slug": "theme"})).await;
    let first = shop.brand.provision(json!({"expires_at": "2090-01-01"})).await;
    let activation = shop.public.activate(&first.key, &site(1)).await.expect(201);
    shop.brand.amend(&first, json!({"status": "suspended"})).await;
    let second = shop.brand.provision(json!({})).await;
    let auditor = shop.auditor().await;
    let report = async |at: &str| auditor.get(&format!("/audit/report?at={at}")).await.expect(200);

    assert_eq!(report("2020-01-01").await["licenses"], json!([]));
    assert_includes(
        &report(activation.text("activated_at")).await,
        json!({"at": activation["activated_at"], "licenses": [{"license_id": first.id, "license_key": "ACME-****",
            "customer_email": CUSTOMER, "status": "valid", "is_valid": true, "seats_used": 1, "seats_total": 3}]}),
    );
    assert_includes(
        &report("2091-01-01").await,
        json!({"licenses": [{"status": "suspended", "is_expired": true}, {"license_id": second.id, "is_valid": true}]}),
    );
    auditor.get("/audit/report?format=xlsx").await.invalid("format");
    auditor.get("/audit/report?at=soon").await.invalid("at");
}

#[tokio::test]
async fn the_csv_has_the_same_fields_and_no_formula() {
    let shop = Shop::open().await;
    let name = "=HYPERLINK(\"https://example.com\",\"Café\")";
    shop.brand.add_product("suite", json!({"name": name, "tier": "@tier", "features": ["-a", "b"]})).await;
    let license =
        shop.brand.provision(json!({"product_slug": "suite", "customer_email": "+x@example.com"})).await;

    let file = shop.brand.get("/audit/report?format=csv&at=2090-01-01").await;

    assert_eq!(file.header("content-type"), "text/csv; charset=utf-8");
    assert_eq!(
        file.header("content-disposition"),
        "attachment; filename=\"acme-licenses-2090-01-01T23-59-59Z.csv\""
    );
    let mut reader = csv::Reader::from_reader(file.text.as_bytes());
    let rows: Vec<BTreeMap<String, String>> = reader.deserialize().map(Result::unwrap).collect();
    assert_includes(
        &json!(rows),
        json!([{"license_key": license.key, "product": format!("'{name}"), "tier": "'@tier",
            "customer_email": "'+x@example.com", "features": r#"["-a","b"]"#,
            "is_valid": "true", "seats_used": "0", "seats_total": ""}]),
    );
    let json = shop.brand.get("/audit/report").await.expect(200);
    assert_eq!(json["licenses"][0]["product"], name);
    assert!(json["licenses"][0].as_object().unwrap().keys().eq(rows[0].keys()));
}

#[tokio::test]
async fn long_streams_and_many_keys_are_replayed_whole_or_not_at_all() {
    const SEATS: usize = 2_100;
    const KEYS: usize = 520;
    let shop = Shop::open_without_rate_limits().await;
    shop.brand.provision(json!({})).await;
    let large = shop.brand.provision(json!({"seat_limit": SEATS})).await;
    let activate = async |number| drop(shop.public.activate(&large.key, &site(number)).await.expect(201));
    stream::iter(0..SEATS).for_each_concurrent(64, activate).await;
    stream::iter(2..KEYS)
        .for_each_concurrent(64, async |_| drop(shop.brand.provision(json!({})).await))
        .await;

    let report = shop.brand.get("/audit/report").await.expect(200);
    let mut reported = report.each("licenses", "license_id");
    reported.sort_unstable();
    assert_eq!(reported, shop.db().texts("SELECT id::text FROM read.licenses ORDER BY id").await);
    assert_eq!(report["licenses"][1]["seats_used"], SEATS);
    assert_eq!(shop.brand.get("/audit/report?format=csv").await.text.lines().count(), 1 + KEYS);
    let key = format!("/audit/license-keys/{}", large.key);
    assert_eq!(shop.brand.get(&key).await.expect(200)["licenses"][0]["seats_used"], SEATS);
    assert_eq!(
        shop.brand.pages(&format!("{key}/events?limit=1000"), "events").await.concat().len(),
        2 + SEATS
    );

    let damage = "ALTER TABLE events DISABLE TRIGGER append_only; DELETE FROM events WHERE sequence = 2050";
    shop.db().execute(damage).await.unwrap();
    assert!(shop.brand.try_send("GET", "/audit/report?format=csv", None).await.is_err());
    shop.brand.get(&key).await.refused(500, "INTERNAL_ERROR");
}
