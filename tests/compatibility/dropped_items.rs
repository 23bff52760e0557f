//! Format 1 licensed only a purchase's first item, and no one-off invoice.

use serde_json::{Value, json};

use super::release::Release;
use crate::harness::{Deal, Fields, Ledger, assert_includes, month, wait_until, with_fields};

const ADD_ON: &str = "price_lifetime";

/// Gives the pinned subscription a second item, in the event that format 1 would have written for it.
async fn with_a_dropped_item() -> Ledger {
    let ledger = Release::all()[0].restore().await;
    let item = |price| json!({"id": null, "period_end": "2080-01-31T00:00:00Z", "period_start": "2080-01-01T00:00:00Z", "price_id": price, "quantity": 3});
    let snapshot = json!({
        "as_of": "2080-01-02T00:00:00Z", "source": "updated", "status": "active", "items": [item("price_pro_monthly"), item(ADD_ON)],
        "charges_automatically": true, "is_ending": false, "latest_invoice": null, "organization_id": null, "previous": {},
    });
    let event = json!({"at": "2026-12-27T00:00:00.000000Z", "type": "StripeFactNoted", "fact": {"subscription": snapshot}});
    let sql = format!(
        "INSERT INTO events SELECT aggregate_type, aggregate_id, sequence + 1, 'StripeFactNoted', '1', '{event}', metadata, brand, size
         FROM events JOIN logs USING (brand)
         WHERE aggregate_id = (SELECT id::text FROM read.purchases WHERE stripe_id = 'sub_subscriber') ORDER BY sequence DESC LIMIT 1;
         UPDATE logs SET size = size + 1 WHERE brand = (SELECT brand FROM read.purchases WHERE stripe_id = 'sub_subscriber')"
    );
    ledger.db().execute(&sql).await.unwrap();
    ledger
}

fn one_off_invoice(name: &str, paid_at: i64) -> Value {
    let line = json!({"amount": 100, "quantity": 1, "pricing": {"price_details": {"price": ADD_ON}}, "parent": {"type": "invoice_item_details"}});
    let fields =
        json!({"parent": null, "lines": {"data": [line]}, "status_transitions": {"paid_at": paid_at}});
    with_fields(Deal::new(name).invoice("paid"), fields)
}

#[tokio::test]
async fn what_format_1_dropped_is_listed_and_granted_only_when_staff_say_so() {
    let ledger = with_a_dropped_item().await;
    let node = ledger.serve().await;
    let api_key = ledger.run(&["brand", "new-key", "acme"]).await.expect(0)["api_key"].clone();
    let brand = node.api().with_api_key(api_key.as_str().unwrap());
    let purchase = async |id| brand.get(&format!("/brands/purchases/{id}")).await.expect(200);
    let alerting =
        async || brand.get("/brands/purchases?alerts=true").await.expect(200).list("purchases").len();
    wait_until("it is listed", async || alerting().await == 1).await;

    let next = Deal { price: "price_pro_monthly", ..Deal::new("subscriber") }.in_month(1);
    let lines = [next.line(1, false, (1, 2)), Deal { price: ADD_ON, ..next.clone() }.line(1, false, (1, 2))];
    let renewal = with_fields(next.invoice("paid"), json!({"lines": {"data": lines}}));
    node.api()
        .deliver(&[renewal, one_off_invoice("before", 1_700_000_000), one_off_invoice("after", month(0))])
        .await;
    wait_until("all are applied", async || {
        ledger.db().count("live.stripe_events WHERE state = 'pending'").await == 0
    })
    .await;

    let subscription = purchase("sub_subscriber").await;
    assert_eq!(
        (subscription.each("items", "state"), subscription.list("license_ids").len()),
        (vec!["licensed", "withheld"], 1)
    );
    let license =
        brand.get(&format!("/brands/licenses/{}", subscription["license_ids"][0].as_str().unwrap())).await;
    assert_eq!(license.expect(200)["expires_at"], "2080-03-01T00:00:00Z");
    assert_includes(
        &purchase("in_before_0").await,
        json!({"license_ids": [], "alerts": [{"kind": "withheld"}]}),
    );
    let is_mailed =
        |address: &str| ledger.mails_to(address).iter().any(|mail| mail.text.contains("key for Acme Editor"));
    wait_until("the new invoice is mailed", async || is_mailed("after@example.com")).await;
    assert!(!is_mailed("before@example.com") && !is_mailed("subscriber@example.com"));

    for (id, address) in [("sub_subscriber", "subscriber@example.com"), ("in_before_0", "before@example.com")]
    {
        let granted = brand.post(&format!("/brands/purchases/{id}/grant"), json!({})).await.expect(200);
        assert_eq!(granted["alerts"], json!([]));
        wait_until("the item is mailed", async || is_mailed(address)).await;
    }
    ledger.verified(&[]).await;
}
