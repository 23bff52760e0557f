//! An event in a form that only a newer node knows is an error, never a guess.

use serde_json::json;

use crate::harness::{Shop, site, wait_until};

const UNKNOWN_VERSION: &str = r#"version "2", which this binary does not know"#;

#[tokio::test]
async fn a_key_with_an_unknown_event_version_is_not_judged() {
    let shop = Shop::open().await;
    let (license, other) = (shop.brand.provision(json!({})).await, shop.brand.provision(json!({})).await);
    shop.brand.amend(&license, json!({"seat_limit": 2})).await;
    // Read as version 1, this would lift the limit.
    let renamed = r#"replace(payload::text, '"seat_limit"', '"seats"')"#;
    shop.db().append_like("event_type = 'SeatLimitChanged'", 1, "2", renamed).await;

    shop.public.activate(&license.key, &site(1)).await.refused(500, "INTERNAL_ERROR");

    assert!(shop.node.log().contains(UNKNOWN_VERSION), "{}", shop.node.log());
    shop.public.activate(&other.key, &site(1)).await.expect(201);
    for history in ["/audit/events".to_owned(), format!("/audit/license-keys/{}", license.key)] {
        shop.brand.get(&history).await.refused(500, "INTERNAL_ERROR");
    }
    for command in ["verify", "rebuild"] {
        let run = shop.ledger.run(&["audit", command]).await;
        run.expect(1);
        assert!(run.stdout.contains("which this binary does not know"), "{run:#?}");
    }
}

#[tokio::test]
async fn a_brand_with_an_unknown_event_version_is_not_served() {
    let shop = Shop::open().await;

    shop.db().append_like("event_type = 'ProductAdded'", 1, "2", "payload").await;

    wait_until("the node notices", async || shop.brand.get("/brands/products").await.status == 500).await;
    assert!(shop.node.log().contains(UNKNOWN_VERSION), "{}", shop.node.log());
}
