use serde_json::json;

use super::{ENTERPRISE, LIFETIME, PRO, Store, cancel, update};
use crate::harness::{Fields, StripeFault, assert_includes};

#[tokio::test]
async fn a_change_is_charged_by_stripe_and_shows_before_any_event() {
    let store = Store::open().await;
    store.subscribe(5).await;

    for (change, plan, seats, amount) in [
        (json!({"seats": 10}), "pro", 10, 72.5),
        (json!({"seats": 5}), "pro", 5, -72.5),
        (json!({"seats": 10}), "pro", 10, 72.5),
        (json!({"seats": 10}), "pro", 10, 0.0),
        (json!({"price_id": ENTERPRISE}), "enterprise", 10, 350.0),
        (json!({"price_id": ENTERPRISE, "seats": 11}), "enterprise", 11, 49.5),
    ] {
        let updated = update(&store.owner, change).await.expect(200);
        assert_includes(&updated, json!({"new_seats": seats, "prorated_amount": amount, "currency": "usd"}));
        assert_includes(&store.current().await, json!({"plan": plan, "seats_purchased": seats}));
    }
    update(&store.owner, json!({"price_id": PRO})).await.invalid("seats");
    update(&store.owner, json!({"price_id": LIFETIME})).await.invalid("price_id");
    assert_includes(&store.licenses().await.into(), json!([{"tier": "ENTERPRISE", "seats_total": 11}]));
}

#[tokio::test]
async fn a_change_of_plan_keeps_seats_that_the_ledger_had_not_heard_of() {
    let store = Store::open().await;
    let session = store.subscribe(5).await;
    let mut items = store.stripe.account().object(session.text("subscription"))["items"].clone();
    items["data"][0]["quantity"] = json!(7);
    store.stripe.account().update(session.text("subscription"), json!({"items": items}));

    assert_eq!(update(&store.owner, json!({"price_id": ENTERPRISE})).await.expect(200)["new_seats"], 7);
}

#[tokio::test]
async fn a_change_that_is_not_paid_is_not_granted() {
    let store = Store::open().await;
    store.subscribe(5).await;
    let before = store.licenses().await;

    store.stripe.account().declines_cards = true;
    update(&store.owner, json!({"seats": 10})).await.refused(402, "PAYMENT_FAILED");
    store.stripe.account().faults.extend([StripeFault::None, StripeFault::Error(402, "card_error")]);
    update(&store.owner, json!({"seats": 9})).await.refused(402, "PAYMENT_FAILED");

    store.sync().await;
    assert_eq!(store.licenses().await, before);
}

#[tokio::test]
async fn an_outage_changes_nothing_and_a_lost_answer_charges_once() {
    let store = Store::open().await;
    store.subscribe(5).await;
    let events = store.shop.db().event_count().await;

    store.stripe.account().requests.clear();
    store.stripe.account().faults.extend(vec![StripeFault::Error(503, "api_error"); 6]);
    assert_eq!(
        update(&store.owner, json!({"seats": 6})).await.refused(502, "STRIPE_ERROR"),
        "Stripe is unavailable"
    );
    cancel(&store.owner, true).await.refused(502, "STRIPE_ERROR");
    assert_eq!(store.stripe.account().requests.len(), 6);
    assert_eq!(store.shop.db().event_count().await, events);

    let faults =
        [StripeFault::None, StripeFault::Error(429, "invalid_request_error"), StripeFault::LostAnswer];
    store.stripe.account().faults.extend(faults);
    assert_eq!(update(&store.owner, json!({"seats": 6})).await.expect(200)["prorated_amount"], 14.5);
    assert_eq!(store.stripe.account().all("invoice").len(), 2);

    store.stripe.account().faults.push_back(StripeFault::LostAnswer);
    assert_eq!(cancel(&store.owner, true).await.expect(200)["message"], "Subscription canceled");
    assert_eq!(store.current().await["status"], "canceled");
}

#[tokio::test]
async fn by_default_a_cancelled_subscription_runs_to_the_end_of_its_period() {
    let store = Store::open().await;
    store.subscribe(5).await;

    let cancelled = store.owner.post("/subscriptions/cancel/", json!({})).await.expect(200);

    assert_eq!(cancelled["message"], "Subscription will be canceled at period end");
    assert_includes(
        &store.current().await,
        json!({"status": "active", "cancel_at_period_end": true, "current_period_end": cancelled["canceled_at"]}),
    );
    assert_includes(
        &store.licenses().await[0],
        json!({"is_valid": true, "expires_at": cancelled["canceled_at"]}),
    );
}
