//! Issuing, scoping and revoking API keys.

use serde_json::json;

use crate::harness::{CUSTOMER, Fields, Shop, UNKNOWN_ID, assert_includes, site};

#[tokio::test]
async fn an_api_key_is_shown_once() {
    let shop = Shop::open().await;
    let request = json!({"scope": "product", "name": "Update server", "product_slug": "editor"});
    let issued = shop.brand.post("/brands/api-keys", request.clone()).await.expect(201);

    let answer = shop.brand.get("/brands/api-keys").await;

    let listed = answer.expect(200);
    assert_includes(listed.list("api_keys").iter().find(|key| key["id"] == issued["id"]).unwrap(), request);
    for secret in [issued.text("api_key"), &shop.api_key] {
        assert!(!answer.text.contains(secret), "{answer}");
    }
}

#[tokio::test]
async fn a_revoked_key_stops_at_once_and_revoking_again_changes_nothing() {
    let shop = Shop::open().await;
    let issued = shop.brand.post("/brands/api-keys", json!({"scope": "brand"})).await.expect(201);
    let holder = shop.public.with_api_key(issued.text("api_key"));
    let path = format!("/brands/api-keys/{}", issued.text("id"));
    holder.get("/brands/products").await.expect(200);

    let revoked = shop.brand.delete(&path).await.expect(200);

    holder.get("/brands/products").await.refused(401, "UNAUTHORIZED");
    assert_eq!(revoked["id"], issued["id"]);
    assert!(revoked.time("revoked_at") > revoked.time("created_at"));
    assert_eq!(shop.brand.delete(&path).await.expect(200), revoked);
    assert_eq!(shop.db().count_events_of("ApiKeyRevoked").await, 1);
}

#[tokio::test]
async fn an_unknown_api_key_cannot_be_revoked() {
    let shop = Shop::open().await;

    for id in [UNKNOWN_ID, "not-an-id"] {
        shop.brand.delete(&format!("/brands/api-keys/{id}")).await.refused(404, "API_KEY_NOT_FOUND");
    }
}

#[tokio::test]
async fn a_product_key_needs_a_product_of_the_brand() {
    let shop = Shop::open().await;
    shop.add_rival().await;

    shop.brand.post("/brands/api-keys", json!({"scope": "product"})).await.invalid("product_slug");
    let foreign = json!({"scope": "product", "product_slug": "theme"});
    shop.brand.post("/brands/api-keys", foreign).await.refused(404, "PRODUCT_NOT_FOUND");
}

#[tokio::test]
async fn a_product_key_implies_its_product_and_reaches_no_other() {
    let shop = Shop::open().await;
    shop.brand.add_product("suite", json!({})).await;
    let key = shop.brand.provision(json!({})).await.key;
    let suite = shop.brand.provision(json!({"license_key": key, "product_slug": "suite"})).await;
    let editor_seat = shop.public.activate(&key, &site(1)).await.expect(201);
    let holder = shop.product_client("suite").await;

    assert_eq!(holder.activate(&key, &site(2)).await.expect(201)["license_id"], suite.id);
    assert_eq!(holder.status(&key).await.expect(200).each("licenses", "product_slug"), ["suite"]);

    holder.activate_with(&key, &site(3), json!({"product_slug": "editor"})).await.refused(403, "FORBIDDEN");
    holder.status_with(&key, "product_slug=editor").await.refused(403, "FORBIDDEN");
    holder
        .delete(&format!("/products/activations/{}", editor_seat.text("id")))
        .await
        .refused(403, "FORBIDDEN");
    holder.deactivate(&key, &site(1)).await.refused(404, "ACTIVATION_NOT_FOUND");
}

#[tokio::test]
async fn an_auditor_sees_licenses_with_their_credentials_masked() {
    let shop = Shop::open().await;
    let license = shop.brand.provision(json!({})).await;
    shop.public.activate(&license.key, &site(1)).await.expect(201);
    let auditor = shop.auditor().await;

    let masked = json!({"id": license.id, "license_key_str": "ACME-****", "seats_used": 1});
    let detail = auditor.license(&license).await;
    assert_includes(&detail, masked.clone());
    assert_includes(&detail["activations"], json!([{"id": null, "instance_identifier": site(1)}]));
    assert_includes(&auditor.get("/brands/licenses").await.expect(200)["licenses"], json!([masked]));
    assert_includes(&auditor.search(CUSTOMER).await.expect(200)["licenses"], json!([masked]));
}

#[tokio::test]
async fn a_cursor_does_not_give_an_auditor_an_activation_id() {
    let shop = Shop::open().await;
    let license = shop.brand.provision(json!({})).await;
    for number in 1..=2 {
        shop.public.activate(&license.key, &site(number)).await.expect(201);
    }

    let page = shop.auditor().await.get(&format!("{}?limit=1", license.path())).await.expect(200);

    let path = format!("/products/activations/{}", page.text("next_cursor"));
    shop.public.delete(&path).await.refused(404, "ACTIVATION_NOT_FOUND");
}
