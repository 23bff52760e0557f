//! Bank debits, periods that are not paid, and subscriptions that a schedule manages.

use serde_json::{Value, json};

use super::{Store, cancel, checkout, update};
use crate::harness::{Fields, OWNER, Visitor, assert_includes, wait_until};

impl Store {
    /// Gives the session, whose debit is pending.
    async fn subscribe_by_debit(&self) -> Value {
        self.stripe.account().pays_by_debit = true;
        self.subscribe(5).await
    }

    fn schedule(&self, subscription: &str) {
        let mut stripe = self.stripe.account();
        let schedule = stripe.create(
            "subscription_schedule",
            "sub_sched",
            json!({"id": "sub_sched_1", "subscription": subscription}),
        );
        stripe.update(subscription, json!({"schedule": schedule["id"]}));
    }
}

#[tokio::test]
async fn a_first_debit_is_pending_and_blocks_a_second_checkout_until_it_arrives() {
    let store = Store::open().await;
    let session = store.subscribe_by_debit().await;

    assert_includes(&store.current().await, json!({"status": "pending", "plan": "pro", "license_id": null}));
    assert!(
        checkout(&store.owner, json!({}))
            .await
            .refused(409, "SUBSCRIPTION_ALREADY_EXISTS")
            .contains("under way")
    );
    update(&store.owner, json!({"seats": 2})).await.refused(409, "INVOICE_UNPAID");
    assert!(
        Visitor::of_portal(&store.shop, "store", OWNER)
            .await
            .page("/portal/billing")
            .await
            .contains("is pending")
    );
    assert_eq!(store.licenses().await.len(), 0);

    store.stripe.account().settle_debit(&session, true);
    store.hear().await;
    assert_includes(&store.current().await, json!({"status": "active", "seats_purchased": 5}));
}

#[tokio::test]
async fn a_first_debit_that_fails_is_told_to_the_buyer_who_can_then_buy_again() {
    let store = Store::open().await;
    let session = store.subscribe_by_debit().await;

    store.stripe.account().settle_debit(&session, false);
    store.hear().await;

    let is_told = async || {
        store.shop.ledger.mails_to(OWNER).iter().any(|mail| mail.text.contains("gave you no license"))
    };
    wait_until("the buyer is told", is_told).await;
    assert_eq!((store.current().await.text("status"), store.licenses().await.len()), ("free", 0));
    assert_includes(
        &store.purchase(session.text("subscription")).await,
        json!({"status": "failed", "alerts": [{"kind": "first_payment_failed"}]}),
    );
    checkout(&store.owner, json!({})).await.expect(200);
}

#[tokio::test]
async fn a_change_by_debit_is_granted_at_once_and_taken_back_if_the_debit_fails() {
    let store = Store::open().await;
    let session = store.subscribe_by_debit().await;
    store.stripe.account().settle_debit(&session, true);
    store.hear().await;

    update(&store.owner, json!({"seats": 9})).await.expect(200);
    store.assert_licenses(json!([{"seats_total": 9}])).await;

    let invoice = store.stripe.account().object(session.text("subscription"))["latest_invoice"].clone();
    store.stripe.account().fail_invoice(invoice.as_str().unwrap());
    store.hear().await;
    store.assert_licenses(json!([{"seats_total": 5, "is_valid": true, "in_grace": false}])).await;
}

#[tokio::test]
async fn fewer_seats_in_a_period_that_was_not_paid_give_no_credit() {
    let store = Store::open().await;
    let session = store.subscribe(5).await;
    store.stripe.account().fail_renewal(session.text("subscription"));

    let lowered = update(&store.owner, json!({"seats": 2})).await.expect(200);

    assert_includes(&lowered, json!({"new_seats": 2, "prorated_amount": 0.0}));
    assert!(store.stripe.account().all("invoice").iter().all(|invoice| invoice["total"].as_i64() > Some(0)));
    store.assert_licenses(json!([{"seats_total": 2}])).await;
}

#[tokio::test]
async fn a_subscription_with_a_schedule_is_cancelled_or_a_conflict_says_why_not() {
    let store = Store::open().await;
    let session = store.subscribe(5).await;
    store.schedule(session.text("subscription"));
    assert!(
        update(&store.owner, json!({"seats": 6})).await.expect(200).text("message").contains("scheduled")
    );

    store.stripe.account().forbidden.push("POST /v1/subscription_schedules/sub_sched_1/release");
    cancel(&store.owner, false).await.refused(409, "SUBSCRIPTION_SCHEDULED");
    store.stripe.account().forbidden.clear();
    cancel(&store.owner, false).await.expect(200);

    let subscription = store.stripe.account().object(session.text("subscription"));
    assert_includes(&subscription, json!({"schedule": null, "cancel_at_period_end": true}));
    assert_eq!(store.current().await["cancel_at_period_end"], true);
}
