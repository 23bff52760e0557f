//! Tokens from the built-in issuer.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::json;

use crate::harness::{
    CUSTOMER, Fields, ProviderKey, Shop, assert_includes, claims_of, jwt, seconds_from_now, wait_until,
};
use crate::signing::device_tokens;

#[tokio::test]
async fn only_a_brand_key_vouches_for_a_customer() {
    let shop = Shop::open().await;
    let request = json!({"email": CUSTOMER});

    shop.public.post("/brands/tokens", request.clone()).await.refused(401, "UNAUTHORIZED");
    shop.customer(CUSTOMER).await.post("/brands/tokens", request.clone()).await.refused(401, "UNAUTHORIZED");
    for client in [shop.auditor().await, shop.product_client("editor").await] {
        client.post("/brands/tokens", request.clone()).await.refused(403, "FORBIDDEN");
    }
    shop.brand.post("/brands/tokens", json!({"email": "nobody"})).await.invalid("email");
}

#[tokio::test]
async fn the_command_and_the_route_issue_tokens_that_every_node_accepts() {
    let shop = Shop::open().await;
    let other = shop.ledger.serve().await;
    let token = async |brand, email| shop.ledger.run(&["token", "--brand", brand, "--email", email]).await;

    for token in
        [token("acme", CUSTOMER).await.expect(0).text("token"), &shop.brand.token_for(CUSTOMER).await]
    {
        let claims = claims_of(token);
        assert_includes(&claims, json!({"brand": "acme", "email": CUSTOMER}));
        assert_eq!(claims["exp"], claims["iat"].as_i64().unwrap() + 3600);
        other
            .api()
            .with_header("authorization", &format!("bearer {token}"))
            .get("/organizations")
            .await
            .expect(200);
    }
    assert_eq!(token("nobody", CUSTOMER).await.expect(1)["error"]["code"], "BRAND_NOT_FOUND");
    token("acme", "nobody").await.expect(2);
}

#[tokio::test]
async fn a_retry_gets_the_same_token() {
    let shop = Shop::open().await;
    let (once, events) = (shop.brand.with_idempotency_key("login-1"), shop.db().event_count().await);

    let token = once.token_for(CUSTOMER).await;

    let issued_at = claims_of(&token)["iat"].as_i64().unwrap();
    wait_until("the next second", async || seconds_from_now(0) > issued_at).await;
    assert_eq!(once.token_for(CUSTOMER).await, token);
    shop.public.show_token(&token).await.expect(200);
    once.post("/brands/tokens", json!({"email": "other@example.com"}))
        .await
        .refused(409, "IDEMPOTENCY_KEY_REUSED");
    assert_eq!(shop.db().event_count().await, events);
}

#[tokio::test]
async fn nothing_else_passes_for_a_login() {
    let shop = device_tokens::open_shop().await;
    let license_token = device_tokens::token(&shop.public, &device_tokens::activated(&shop).await).await;
    let token = shop.brand.token_for(CUSTOMER).await;
    let (claims, parts) = (claims_of(&token), Vec::from_iter(token.split('.')));
    let another = shop.brand.token_for("other@example.com").await;

    for offered in [
        jwt(json!({"alg": "none"}), &claims, |_| Vec::new()),
        license_token.to_string(),
        jwt(json!({"alg": "RS256"}), &license_token, |_| {
            BASE64_STANDARD.decode(license_token.text("signature")).unwrap()
        }),
        ProviderKey::ec("own").sign(&claims),
        [parts[0], another.split('.').nth(1).unwrap(), parts[2]].join("."),
        shop.sign_in(CUSTOMER).await.text("refresh_token").to_owned(),
        shop.brand.provision(json!({})).await.key,
        shop.api_key.clone(),
        "..".to_owned(),
        String::new(),
    ] {
        shop.public.show_token(&offered).await.refused(401, "UNAUTHORIZED");
    }
    let without = shop.brand.get("/organizations/").await;
    without.refused(401, "UNAUTHORIZED");
    assert_eq!(without.header("www-authenticate"), "Bearer");
}

#[tokio::test]
async fn each_customer_has_a_budget() {
    let shop = Shop::open_with(&[("LEDGER_BUDGET_CUSTOMER_REQUESTS", "1")]).await;
    shop.customer(CUSTOMER).await.get("/organizations").await.expect(200);

    shop.customer("CUSTOMER@example.com").await.get("/organizations").await.refused(429, "RATE_LIMITED");

    shop.customer("other@example.com").await.get("/organizations").await.expect(200);
}
