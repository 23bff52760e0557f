use serde_json::{Value, json};

use super::{LIFETIME, PRO, Store};
use crate::harness::{Fields, StripeFault, assert_includes, thin, wait_until};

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
}

#[tokio::test]
async fn a_list_that_fails_is_named_and_keeps_no_other_from_being_read() {
    let store = Store::open().await;
    let sale = store.stripe.account().sell("payment", "sale@example.com", LIFETIME, 1);
    store.stripe.account().dispute(sale.text("charge"));
    store.stripe.account().faults.extend(vec![StripeFault::Error(500, "api_error"); 3]);
    store.stripe.account().forbidden.push("GET /v1/invoices");

    let error = store.shop.ledger.run(&["stripe", "sync"]).await.expect(1)["error"].clone();

    assert_eq!(error["code"], "STRIPE_ERROR");
    assert!(
        ["subscriptions: ", "invoices: "].iter().all(|list| error.text("message").contains(list)),
        "{error}"
    );
    store.assert_licenses(json!([{"status": "suspended"}])).await;
}

#[tokio::test]
async fn the_lists_alone_tell_of_a_refund_that_failed_and_of_one_made_again() {
    let store = Store::open().await;
    let sale = store.stripe.account().sell("payment", "sale@example.com", LIFETIME, 1);
    let refund = store.stripe.account().refund(sale.text("charge"));
    store.sync().await;

    store.stripe.account().fail_refund(&refund);
    store.sync().await;
    store.assert_licenses(json!([{"status": "valid"}])).await;

    store.stripe.account().refund(sale.text("charge"));
    store.sync().await;
    store.assert_licenses(json!([{"status": "cancelled"}])).await;
    assert_eq!(store.sync().await["new"], 0);
}

impl Store {
    fn reads_of(&self, list: &str) -> usize {
        self.stripe
            .account()
            .requests
            .iter()
            .filter(|request| request.route == format!("GET /v1/{list}"))
            .count()
    }

    async fn until_passes(&self, more: usize) {
        let enough = self.reads_of("events") + more;
        wait_until("passes are made", async || self.reads_of("events") >= enough).await;
    }

    /// Restarts the node as if a day had passed.
    async fn make_walk_due(&mut self) {
        self.shop.node.stop().await;
        self.shop
            .db()
            .execute("UPDATE live.stripe_progress SET cursors = jsonb_set(cursors, '{walked_at}', 'null')")
            .await
            .unwrap();
        self.shop.replace_node().await;
    }
}

#[tokio::test]
async fn a_pass_costs_one_read_and_finds_missed_events_also_after_a_restart() {
    let mut store = Store::open_with(&[("LEDGER_STRIPE_SYNC_SECONDS", "1")]).await;
    store.until_passes(2).await;
    store.stripe.account().requests.clear();
    store.until_passes(3).await;
    assert!(store.stripe.account().requests.iter().all(|request| request.route == "GET /v1/events"));

    store.shop.node.stop().await;
    store.stripe.account().page_size = Some(2);
    let sold = store.stripe.account().sell("subscription", "missed@example.com", PRO, 3);
    store.stripe.account().update(sold.text("subscription"), json!({"status": "canceled"}));
    store.shop.replace_node().await;

    let is_cancelled = async || store.shop.db().count("read.licenses WHERE status = 'cancelled'").await == 1;
    wait_until("the missed events are applied", is_cancelled).await;
    assert_eq!(store.reads_of("subscriptions"), 0);
}

#[tokio::test]
async fn a_walk_takes_ten_reads_of_a_list_and_the_next_goes_on_from_there() {
    let mut store = Store::open_with(&[("LEDGER_STRIPE_SYNC_SECONDS", "1")]).await;
    store.until_passes(2).await;
    {
        let mut stripe = store.stripe.account();
        stripe.page_size = Some(1);
        for number in 0..12 {
            stripe.sell("subscription", &format!("{number}@example.com"), PRO, 1);
        }
        stripe.forget_events();
        stripe.requests.clear();
    }

    for (walks, reads) in [(1, 10), (2, 12)] {
        store.make_walk_due().await;
        wait_until("the lists are walked", async || store.reads_of("disputes") == walks).await;
        store.until_passes(1).await;
        assert_eq!(
            (store.reads_of("subscriptions"), store.shop.db().count("read.licenses").await),
            (reads, reads)
        );
    }
}

#[tokio::test]
async fn thin_events_are_followed_to_their_objects() {
    let store = Store::open().await;
    let hear_thin = async || {
        let events = Vec::from_iter(std::mem::take(&mut store.stripe.account().events).iter().map(thin));
        store.stripe.send(&store.shop.public, &events).await;
        let open = "live.stripe_events WHERE state IN ('pending', 'unapplied')";
        wait_until("all are applied", async || store.shop.db().count(open).await == 0).await;
    };

    let sold = store.stripe.account().sell("subscription", "plan@example.com", PRO, 3);
    hear_thin().await;
    let sale = store.stripe.account().sell("payment", "sale@example.com", LIFETIME, 4);
    hear_thin().await;
    store
        .assert_licenses(
            json!([{"seats_total": 3, "customer_email": "plan@example.com"}, {"seats_total": 8}]),
        )
        .await;

    store.stripe.account().dispute(sold.text("charge"));
    store.stripe.account().refund(sale.text("charge"));
    store.stripe.account().faults.extend(vec![StripeFault::Error(401, "invalid_request_error"); 2]);
    hear_thin().await;
    store.assert_licenses(json!([{"status": "suspended"}, {"status": "cancelled"}])).await;
}

#[tokio::test]
async fn the_refund_of_a_charge_that_bought_nothing_stops_waiting_by_itself() {
    let store = Store::open().await;
    let charge = store.stripe.account().charge(500);
    store.stripe.account().refund(charge.text("id"));

    store.hear().await;

    wait_until("both events are ignored", async || store.stripe_events("ignored").await.len() == 2).await;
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
