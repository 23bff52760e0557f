use serde_json::json;

use super::{PRO, Store, checkout, update};
use crate::harness::{OWNER, assert_includes, wait_until};

#[tokio::test]
async fn a_price_from_the_settings_is_recorded_and_the_old_one_is_still_recognised() {
    let store =
        Store::open_with(&[("STRIPE_PRICE_PRO", "price_pro_2"), ("STRIPE_PRICE_ABSENT", "price_0")]).await;
    let changes = async || {
        let by_operator =
            "events WHERE event_type = 'ProductPlanChanged' AND metadata->>'actor' = 'operator'";
        store.shop.db().count(by_operator).await
    };

    wait_until("the price is recorded", async || changes().await == 1).await;
    let is_warned = async || store.shop.node.log().contains("STRIPE_PRICE_ABSENT names no product");
    wait_until("the stray setting is logged", is_warned).await;
    let plans = store.shop.public.get("/subscriptions/plans").await.expect(200);
    assert_includes(
        &plans["plans"][1],
        json!({"stripe_price_id": "price_pro_2", "price": 29, "max_seats": 10}),
    );
    checkout(&store.owner, json!({"price_id": PRO})).await.invalid("price_id");

    store.stripe.account().sell("subscription", OWNER, PRO, 2);
    store.sync().await;
    update(&store.owner, json!({"seats": 3})).await.expect(200);
    assert_eq!(store.last_sent()["items[0][price]"], PRO);
    assert_eq!(changes().await, 1);

    let plan = json!({"plan": {"price": 39, "stripe_price_id": "price_other"}});
    store.brand.patch("/brands/products/pro", plan).await.expect(200);
    wait_until("the setting wins again", async || changes().await == 2).await;
}
