//! What staff see of Stripe's holds and surprises, and what they can do about them.

use serde_json::{Value, json};

use crate::harness::{
    Deal, Fields, License, Metrics, Shop, Visitor, assert_includes, between, month, thin, wait_until,
    with_fields,
};

async fn until_gauge(shop: &Shop, name: &str, labels: &[(&str, &str)], count: u64) {
    wait_until(&format!("{name} is {count}"), async || {
        Metrics::of(&shop.node).await.count(name, labels) == count
    })
    .await;
}

#[tokio::test]
async fn a_hold_of_stripes_is_shown_and_only_an_override_with_a_reason_lifts_it() {
    let shop = Shop::open_for_webhooks(&[]).await;
    let deal = Deal::new("refunded");
    shop.hear(&[deal.sale("editor", "paid"), deal.refund(true)]).await;
    let shown = shop.license_of(&deal).await.unwrap();
    assert_eq!(shown["holds"], json!([{"cause": "refund", "status": "cancelled"}]));
    let license = License::given_by(
        json!({"license_id": shown["id"], "license_key": shown["license_key_str"], "license_key_id": shown["license_key_id"]}),
    );
    let lift = async |request| shop.brand.post(&format!("{}/override", license.path()), request).await;

    let resumed = shop.brand.patch(&license.path(), json!({"status": "valid", "seat_limit": 9})).await;
    assert!(resumed.refused(409, "LICENSE_ON_HOLD").contains("refund"));
    lift(json!({"hold": "refund", "reason": " "})).await.invalid("reason");
    for hold in ["dispute", "brand", "rain"] {
        lift(json!({"hold": hold, "reason": "Goodwill"})).await.invalid("hold");
    }
    let lifted = lift(json!({"hold": "refund", "reason": "Goodwill"})).await.expect(200);

    assert_includes(&lifted, json!({"status": "valid", "holds": [], "seats_total": 3}));
    shop.hear(&[deal.refund(true), deal.sale("editor", "paid")]).await;
    assert_eq!(shop.brand.license(&license).await["status"], "valid");
    let story = shop.brand.get(&format!("/audit/license-keys/{}/events", license.key)).await.expect(200);
    let last = story.list("events").last().unwrap();
    assert!(last.text("actor").starts_with("api_key:") && last.to_string().contains("Goodwill"), "{last}");
    shop.ledger.verified(&[]).await;
}

#[tokio::test]
async fn the_console_never_says_that_a_license_works_while_it_is_held() {
    let shop = Shop::open_for_webhooks(&[]).await;
    let deal = Deal::new("disputed");
    shop.hear(&[deal.purchase(), vec![deal.dispute("created", "needs_response")]].concat()).await;
    let (license, staff) =
        (shop.license_of(&deal).await.unwrap(), Visitor::of_console(&shop.node, &shop.api_key).await);
    let action = |name: &str| format!("/console/licenses/{}/{name}", license.text("id"));
    let page = staff.page(&format!("/console/keys/{}", license.text("license_key_id"))).await;
    assert!(
        page.contains("Suspended: its payment was disputed") && page.contains(&action("override/dispute"))
    );
    assert!(!page.contains(&action("resume")));

    let refused = staff.submit(&action("resume"), &[]).await;
    assert!(refused.status == 409 && refused.text.contains("on hold for dispute"), "{refused}");
    staff.submit(&action("suspend"), &[("reason", "Checking")]).await.leads_to();
    assert!(staff.open(&action("resume")).await.complete(&[]).await.ends_with("so it cannot be used."));
    assert!(staff.submit(&action("override/dispute"), &[]).await.complaint("reason").contains("empty"));
    let overridden =
        staff.open(&action("override/dispute")).await.complete(&[("reason", "Known customer")]).await;
    assert_eq!(overridden, "The hold was overridden.");
    assert_eq!(shop.license_of(&deal).await.unwrap()["status"], "valid");
}

#[tokio::test]
async fn a_failed_refund_raises_an_alert_until_staff_dismiss_it() {
    let shop = Shop::open_for_webhooks(&[]).await;
    let deal = Deal::new("unreturned");
    shop.hear(&[deal.sale("editor", "paid"), deal.refund(true), deal.refund_attempt("failed", "failed")])
        .await;
    let alerting =
        async || shop.brand.get("/brands/purchases?alerts=true").await.expect(200)["purchases"].clone();

    assert_includes(
        &alerting().await,
        json!([{"id": "cs_unreturned", "status": "paid", "alerts": [{"kind": "refund_failed"}]}]),
    );
    until_gauge(&shop, "ledger_purchases_with_alerts", &[], 1).await;
    let staff = Visitor::of_console(&shop.node, &shop.api_key).await;
    assert!(staff.page("/console/stripe").await.contains("The refund re_unreturned_0 failed"));

    let reason = "Paid back to unreturned@example.com by transfer";
    staff.submit("/console/stripe/purchases/cs_unreturned/dismiss", &[("reason", reason)]).await.leads_to();

    shop.hear(&[deal.refund_attempt("updated", "failed")]).await;
    assert_eq!(alerting().await, json!([]));
    until_gauge(&shop, "ledger_purchases_with_alerts", &[], 0).await;
    shop.brand.post("/brands/customers/erase", json!({"customer_email": deal.email})).await.expect(200);
    assert!(!shop.db().dump(&[]).await.contains("unreturned@"));
    shop.ledger.verified(&[]).await;
}

#[tokio::test]
async fn an_unapplied_event_is_dismissed_with_a_reason_and_can_still_be_retried() {
    let shop = Shop::open_for_webhooks(&[]).await;
    let deal = Deal::new("mug");
    let (refund, ignored) = (deal.refund(true), deal.invoice("created"));
    shop.hear(&[refund.clone(), ignored.clone()]).await;
    let act = async |event: &Value, action, body| {
        shop.brand.post(&format!("/brands/stripe-events/{}/{action}", event.text("id")), body).await
    };
    let waiting = async |count| {
        until_gauge(&shop, "ledger_stripe_events_waiting", &[("state", "unapplied")], count).await
    };
    waiting(1).await;

    act(&refund, "dismiss", json!({"reason": ""})).await.invalid("reason");
    act(&ignored, "retry", json!({})).await.refused(409, "STRIPE_EVENT_CLOSED");
    let dismissed = act(&refund, "dismiss", json!({"reason": "A mug"})).await.expect(200);

    assert_includes(&dismissed, json!({"state": "dismissed", "reason": "A mug"}));
    assert!(dismissed.text("dismissed_by").starts_with("api_key:"));
    waiting(0).await;
    shop.hear(&[refund.clone(), deal.sale("editor", "paid")]).await;
    assert_eq!(shop.stripe_events("dismissed").await.len(), 1);
    assert_eq!(shop.license_of(&deal).await.unwrap()["status"], "valid");

    act(&refund, "retry", json!({})).await.expect(200);
    shop.until_inbox_rests().await;
    assert_eq!(shop.license_of(&deal).await.unwrap()["status"], "cancelled");
}

#[tokio::test]
async fn the_console_retries_and_dismisses_and_an_erasure_reaches_the_reason() {
    let shop = Shop::open_for_webhooks(&[]).await;
    shop.hear(&[Deal::new("mug").refund(true)]).await;
    let staff = Visitor::of_console(&shop.node, &shop.api_key).await;
    let event = format!(
        "/console/stripe/events/{}",
        between(&staff.page("/console/stripe").await, "/console/stripe/events/", "/")
    );

    let retried = staff.press("/console/stripe", &format!("{event}/retry"), &[]).await;
    assert!(staff.notice_after(retried).await.starts_with("The event "));
    shop.until_inbox_rests().await;
    staff
        .submit(&format!("{event}/dismiss"), &[("reason", "<b>A mug</b> for fan@example.com.")])
        .await
        .leads_to();

    assert!(staff.page("/console/stripe").await.contains("Nothing is waiting"));
    assert!(staff.page("/console/stripe?dismissed=on").await.contains("&#60;b&#62;A mug"));
    shop.brand
        .post("/brands/customers/erase", json!({"customer_email": "fan@example.com"}))
        .await
        .expect(200);
    assert!(!shop.db().dump(&[]).await.contains("fan@"));
}

#[tokio::test]
async fn without_a_secret_key_what_must_be_fetched_is_listed_with_that_cause() {
    let shop = Shop::open_for_webhooks(&[]).await;
    let deal = Deal::new("long");
    let lines = json!({"lines": {"has_more": true, "data": [deal.line(1, false, (0, 1))]}});

    shop.hear(&[
        thin(&deal.invoice("paid")),
        thin(&deal.invoice("created")),
        with_fields(deal.invoice("paid"), lines),
    ])
    .await;

    let unapplied = shop.stripe_events("unapplied").await;
    assert!(unapplied.len() == 1 && unapplied[0].text("reason").contains("thin event"), "{unapplied:?}");
    assert_eq!(shop.stripe_events("ignored").await.len(), 1);
    assert_eq!(
        shop.brand.get("/brands/purchases/sub_long").await.expect(200).each("alerts", "kind"),
        ["lines_missing"]
    );
}

#[tokio::test]
async fn a_payer_who_is_billed_until_next_year_is_not_erased() {
    let shop = Shop::open_for_webhooks(&[]).await;
    let deal = Deal::new("committed");
    let ending = with_fields(deal.subscription("updated", "active"), json!({"cancel_at": month(12)}));
    shop.hear(&[ending, deal.invoice("paid")]).await;

    shop.brand
        .post("/brands/customers/erase", json!({"customer_email": deal.email}))
        .await
        .refused(409, "SUBSCRIPTION_STILL_BILLS");
}
