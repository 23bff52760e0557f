use serde_json::{Value, json};

use super::{LIFETIME, PRO, Store};
use crate::harness::{Fields, StripeFault, assert_includes, wait_until};

#[tokio::test]
async fn sync_reads_every_page_of_every_list_and_repeating_it_appends_nothing() {
    let store = Store::open().await;
    {
        let mut stripe = store.stripe.account();
        (stripe.page_size, stripe.extra_lines) = (Some(2), 11);
        // The quantity tells them apart.
        let sold =
            Vec::from_iter((1..=4).map(|n| stripe.sell("subscription", &format!("{n}@example.com"), PRO, n)));
        stripe.update(sold[1].text("subscription"), json!({"status": "canceled"}));
        stripe.dispute(sold[2].text("charge"));
        stripe.update(sold[3].text("subscription"), json!({"status": "past_due"}));
        stripe.sell("payment", "5@example.com", LIFETIME, 5);
        let refunded = stripe.sell("payment", "6@example.com", LIFETIME, 6);
        stripe.refund(refunded.text("charge"));
        stripe.sell("payment", "7@example.com", "price_of_something_else", 1);
    }

    let counts = json!({"brand": "store", "read": 17, "new": 17, "unapplied": 1, "unreadable": 0});
    assert_eq!(store.sync().await, counts);

    let mut licenses = store.licenses().await;
    licenses.sort_by_key(|license| license["seats_total"].as_u64());
    assert_includes(
        &licenses.into(),
        json!([
            {"seats_total": 1, "is_valid": true, "in_grace": false, "customer_email": "1@example.com"},
            {"seats_total": 2, "status": "cancelled"},
            {"seats_total": 3, "status": "suspended"},
            {"seats_total": 4, "is_valid": true, "in_grace": false},
            {"seats_total": 10, "is_valid": true, "expires_at": null},
            {"seats_total": 12, "status": "cancelled"},
        ]),
    );
    let events = store.shop.db().event_count().await;
    assert_eq!(store.sync().await["new"], 0);
    assert_eq!(store.shop.db().event_count().await, events);

    store.stripe.account().faults.extend(vec![StripeFault::Error(500, "api_error"); 3]);
    assert_eq!(store.shop.ledger.run(&["stripe", "sync"]).await.expect(1)["error"]["code"], "STRIPE_ERROR");
}

#[tokio::test]
async fn periodic_passes_are_bounded_and_come_round_to_the_oldest_page() {
    const SUBSCRIPTIONS: usize = 12;
    let store = Store::open_with(&[("LEDGER_STRIPE_SYNC_SECONDS", "1")]).await;
    {
        let mut stripe = store.stripe.account();
        stripe.page_size = Some(1);
        for number in 0..SUBSCRIPTIONS {
            stripe.sell("subscription", &format!("{number}@example.com"), PRO, 1);
        }
    }

    wait_until("all are licensed", async || store.licenses().await.len() == SUBSCRIPTIONS).await;

    let requests = store.stripe.account().requests.clone();
    let longest = requests.chunk_by(|one, other| one.route == other.route).map(<[_]>::len).max();
    assert_eq!(longest, Some(10));
}

#[tokio::test]
async fn what_an_event_leaves_out_is_fetched() {
    let store = Store::open().await;
    let shows = async |what, expected: Value| {
        store.stripe.deliver(&store.shop.public).await;
        let is_shown =
            |license: &Value| expected.as_object().unwrap().iter().all(|(key, value)| license[key] == *value);
        wait_until(what, async || store.licenses().await.iter().any(is_shown)).await;
    };

    store.stripe.account().sell("payment", "sale@example.com", LIFETIME, 4);
    shows("the sale's items are known", json!({"seats_total": 8})).await;

    store.stripe.account().extra_lines = 11;
    let session = store.stripe.account().sell("subscription", "plan@example.com", PRO, 3);
    store.stripe.account().events.retain(|event| event["type"] == "invoice.paid");
    shows("the invoice's last line is known", json!({"seats_total": 3, "is_valid": true})).await;

    store.stripe.account().dispute(session.text("charge"));
    shows("the dispute is traced", json!({"seats_total": 3, "status": "suspended"})).await;
}
