//! What one node writes, the others see.

use serde_json::json;

use crate::harness::{Fields, Shop, site, within_a_second};

#[tokio::test]
async fn another_nodes_status_follows_within_a_second() {
    let shop = Shop::open().await;
    let other_node = shop.ledger.serve().await;
    let reader = other_node.api();
    let license = shop.brand.provision(json!({})).await;
    within_a_second("the key is known", async || reader.status(&license.key).await.status == 200).await;
    let shows = async |field: &str, value| {
        within_a_second(&format!("{field} is {value}"), async || {
            reader.standing(&license.key).await[field] == value
        })
        .await;
    };

    shop.public.activate(&license.key, &site(1)).await.expect(201);
    shows("seats_used", json!(1)).await;

    shop.brand.amend(&license, json!({"status": "suspended"})).await;
    shows("status", json!("suspended")).await;

    shop.brand.patch("/brands/products/editor", json!({"name": "Renamed"})).await.expect(200);
    shows("product", json!("Renamed")).await;

    shop.brand.patch("/brands/products/editor", json!({"require_api_key": true})).await.expect(200);
    within_a_second("an API key is needed", async || reader.status(&license.key).await.status == 401).await;
}

#[tokio::test]
async fn an_api_key_starts_and_stops_on_another_node_within_a_second() {
    let shop = Shop::open().await;
    let other_node = shop.ledger.serve().await;
    shop.brand_on(&other_node).get("/brands/products").await.expect(200);

    let issued = shop.brand.post("/brands/api-keys", json!({"scope": "auditor"})).await.expect(201);
    let holder = other_node.api().with_api_key(issued.text("api_key"));
    within_a_second("the key works", async || holder.get("/brands/products").await.status == 200).await;

    shop.brand.delete(&format!("/brands/api-keys/{}", issued.text("id"))).await.expect(200);
    within_a_second("the key is refused", async || holder.get("/brands/products").await.status == 401).await;
}

/// A refusal or a repeat appends nothing, so no version conflict would reveal that it used stale state.
#[tokio::test]
async fn a_write_is_never_decided_on_what_a_node_remembers() {
    let shop = Shop::open().await;
    let other_node = shop.ledger.serve().await;
    let (here, there) = (&shop.brand, shop.brand_on(&other_node));
    let license = here.provision(json!({"seat_limit": 1})).await;
    let key = &license.key;

    here.activate(key, &site(1)).await.expect(201);
    there.activate(key, &site(2)).await.refused(409, "SEAT_LIMIT_REACHED");
    here.deactivate(key, &site(1)).await.expect(200);
    there.activate(key, &site(2)).await.expect(201);

    here.amend(&license, json!({"status": "suspended"})).await;
    there.activate(key, &site(2)).await.refused(403, "LICENSE_SUSPENDED");
    here.amend(&license, json!({"status": "valid"})).await;
    there.amend(&license, json!({"status": "suspended"})).await;
    assert_eq!(shop.db().count_events_of("LicenseSuspended").await, 2);

    here.add_product("suite", json!({})).await;
    assert_eq!(there.provision(json!({"product_slug": "suite"})).await.answer["product"]["slug"], "suite");
}
