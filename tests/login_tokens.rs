//! Tokens from the built-in issuer.

use serde_json::json;

use crate::harness::{CUSTOMER, Shop};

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
