//! What the log stores, and that it can only grow.

use serde_json::json;

use crate::harness::{CUSTOMER, Shop, site};

#[tokio::test]
async fn the_main_job_is_one_event_per_action_in_order() {
    let shop = Shop::open().await;

    let license = shop.brand.provision(json!({"expires_at": "2090-01-01"})).await;
    shop.public.activate(&license.key, &site(1)).await.expect(201);
    shop.public.deactivate(&license.key, &site(1)).await.expect(200);
    shop.brand.amend(&license, json!({"status": "suspended"})).await;
    shop.brand.amend(&license, json!({"status": "valid"})).await;
    shop.brand.renew(&license, 365).await.expect(200);
    shop.public.status(&license.key).await.expect(200);
    shop.brand.search(CUSTOMER).await.expect(200);

    let log = shop.db().texts("SELECT position || ' ' || event_type FROM events ORDER BY position").await;
    let expected = [
        "0 BrandCreated",
        "1 ApiKeyIssued",
        "2 ProductAdded",
        "3 LicenseKeyIssued",
        "4 LicenseProvisioned",
        "5 LicenseActivated",
        "6 LicenseDeactivated",
        "7 LicenseSuspended",
        "8 LicenseResumed",
        "9 LicenseRenewed",
        "10 CustomerSearched",
    ];
    assert_eq!(log, expected);
    assert_eq!(shop.db().count("events WHERE coalesce(metadata->>'actor', '') = ''").await, 0);
    shop.db().assert_consistent().await;
}

#[tokio::test]
async fn each_brand_has_its_own_gapless_log() {
    let shop = Shop::open().await;
    let rival = shop.add_rival().await;

    for _ in 0..3 {
        tokio::join!(shop.brand.provision(json!({})), rival.provision(json!({"product_slug": "theme"})));
    }

    assert_eq!(shop.db().texts("SELECT size::text FROM logs").await, ["9", "9"]);
    shop.db().assert_consistent().await;
}

#[tokio::test]
async fn one_requests_events_share_an_instant_so_that_no_past_state_shows_half_of_it() {
    let shop = Shop::open().await;
    let license = shop.brand.provision(json!({})).await;

    shop.brand.amend(&license, json!({"status": "suspended", "seat_limit": 9, "features": ["sync"]})).await;

    let is_later =
        "SELECT ((payload->>'at')::timestamptz > lag((payload->>'at')::timestamptz, 1, '-infinity')
                        OVER (ORDER BY sequence))::text
                    FROM events WHERE payload->>'license_id' IS NOT NULL";
    assert_eq!(shop.db().texts(is_later).await, ["true", "true", "false", "false"]);
}

#[tokio::test]
async fn postgres_itself_refuses_to_change_or_remove_an_event() {
    let shop = Shop::open().await;
    let events_before = shop.db().event_count().await;

    for sql in ["UPDATE events SET payload = '{}'", "DELETE FROM events", "TRUNCATE events CASCADE"] {
        let error = shop.db().execute(sql).await.expect_err(sql);
        assert!(error.to_string().contains("append-only"), "{sql}: {error}");
    }

    assert_eq!(shop.db().event_count().await, events_before);
}
