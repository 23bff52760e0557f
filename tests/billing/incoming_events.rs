//! Receiving Stripe's events, and keeping those that cannot be applied yet.

use chrono::Utc;
use serde_json::{Value, json};

use crate::harness::{
    CommitGate, Deal, Fields, Ledger, Metrics, Shop, WEBHOOK, WEBHOOK_SECRET, python, signature, wait_until,
    with_fields,
};

/// The reason of the one unapplied event. Its timed retries are put off, so that only fixing the cause can apply it.
async fn sole_reason(shop: &Shop) -> String {
    shop.db()
        .execute(
            "UPDATE live.stripe_events SET due_at = now() + '1 day', tries = 20 WHERE state = 'unapplied'",
        )
        .await
        .unwrap();
    let events = shop.stripe_events("unapplied").await;
    assert_eq!(events.len(), 1, "{events:#?}");
    assert!(!events[0].to_string().contains('@'), "{events:#?}");
    events[0].text("reason").to_owned()
}

async fn until_all_are_applied(shop: &Shop) {
    let open = "live.stripe_events WHERE state IN ('pending', 'unapplied')";
    wait_until("all events are applied", async || shop.db().count(open).await == 0).await;
}

#[tokio::test]
async fn only_a_fresh_signature_under_one_of_the_secrets_is_accepted() {
    let shop = Shop::open_with(&[("STRIPE_WEBHOOK_SECRET", "whsec_old, whsec_new")]).await;
    let (body, now) = (Deal::new("any").event("ping", json!({})).to_string(), Utc::now().timestamp());
    let header = |secret, time| format!("t={time},v1={}", signature(secret, time, &body));
    let send = async |header: &str, body: &str| {
        shop.public.with_header("stripe-signature", header).send("POST", WEBHOOK, Some(body.into())).await
    };

    for (header, cause) in [
        (String::new(), "missing"),
        (header("whsec_new", now).replace("v1", "v0"), "lacks"),
        (header("whsec_other", now), "matches no"),
        (header("whsec_new", now).replace(&now.to_string(), &(now - 1).to_string()), "matches no"),
        (format!("t={now},v1="), "matches no"),
        (header("whsec_new", now - 302), "five minutes"),
        (header("whsec_new", now + 400), "five minutes"),
        (header("whsec_new", i64::MIN), "five minutes"),
    ] {
        assert!(send(&header, &body).await.refused(400, "INVALID_SIGNATURE").contains(cause), "{header}");
    }
    send(&header("whsec_new", now), &format!("{body} ")).await.refused(400, "INVALID_SIGNATURE");
    for no_event in ["", "[]", r#"{"type": "ping"}"#, r#"{"id": "evt_\u0000", "type": "ping"}"#] {
        shop.public.post_signed(WEBHOOK, "whsec_new", no_event).await.invalid("body");
    }
    assert_eq!(shop.db().count("live.stripe_events").await, 0);

    let several =
        format!("v0=00,v1=zz,v1={},{}", signature("whsec_other", now, &body), header("whsec_new", now));
    for header in [header("whsec_old", now - 200), header("whsec_new", now + 200), several] {
        send(&header, &body).await.expect(200);
    }
    assert_eq!(shop.stripe_events("ignored").await.len(), 1);
}

#[tokio::test]
async fn stripes_own_library_signs_what_is_accepted() {
    let shop = Shop::open_for_webhooks(&[]).await;
    let deal = Deal { email: Some("zoë@example.com".to_owned()), ..Deal::new("python") };
    let body = format!("{:#}\n", deal.invoice("paid"));
    let script = "import stripe\nresult = stripe.WebhookSignature.generate_signature_header(*given)";
    let header = python(script, &json!([body, WEBHOOK_SECRET, Utc::now().timestamp()])).await;

    let signed = shop.public.with_header("stripe-signature", header.as_str().unwrap());
    signed.send("POST", WEBHOOK, Some(body.into())).await.expect(200);

    shop.until_inbox_rests().await;
    assert_eq!(shop.license_of(&deal).await.unwrap()["customer_email"], "zoë@example.com");
}

#[tokio::test]
async fn each_brand_has_its_own_secret_route_and_list() {
    let shop = Shop::open_with(&[("STRIPE_WEBHOOK_SECRET__RIVAL", "whsec_rival")]).await;
    let (rival, deal) = (shop.add_rival().await, Deal::new("themed"));
    let body = deal.sale("theme", "paid").to_string();

    for (path, secret) in [(WEBHOOK, "whsec_rival"), ("/subscriptions/webhook/acme", "")] {
        let refusal = shop.public.post_signed(path, secret, &body).await.refused(400, "INVALID_SIGNATURE");
        assert!(refusal.starts_with("No STRIPE_WEBHOOK_SECRET"), "{refusal}");
    }
    shop.public
        .post_signed("/subscriptions/webhook/nobody", "whsec_rival", &body)
        .await
        .refused(404, "BRAND_NOT_FOUND");
    shop.public.post_signed("/subscriptions/webhook/rival/", "whsec_rival", &body).await.expect(200);

    shop.until_inbox_rests().await;
    assert_eq!(
        rival.search("themed@example.com").await.expect(200)["licenses"][0]["product"]["slug"],
        "theme"
    );
    assert_eq!(rival.get("/brands/stripe-events").await.expect(200).each("events", "state"), ["applied"]);
    assert_eq!(shop.brand.get("/brands/stripe-events").await.expect(200)["events"], json!([]));
    shop.brand.get("/brands/stripe-events?state=lost").await.invalid("state");
}

#[tokio::test]
async fn a_bad_setting_is_a_wrong_call_that_names_it_and_hides_its_value() {
    let ledger = Ledger::without_database().with("STRIPE_SECRET_KEY__ACME", "pk_test_hidden");
    let refusal = ledger.run(&["serve"]).await.expect(2).to_string();
    assert!(refusal.contains("STRIPE_SECRET_KEY__ACME") && !refusal.contains("hidden"), "{refusal}");
}

#[tokio::test]
async fn a_crash_between_storing_and_applying_loses_nothing() {
    let mut shop = Shop::open_for_webhooks(&[]).await;
    let (deal, ledger) = (Deal::new("crash"), shop.ledger.clone());
    let gate = CommitGate::close(ledger.db()).await;
    shop.public.deliver(&deal.purchase()).await;
    gate.wait_for_a_write().await;

    shop.node.kill();
    gate.open().await;
    assert_eq!(shop.db().count("read.licenses").await, 0);
    shop.replace_node().await;

    until_all_are_applied(&shop).await;
    assert_eq!(shop.license_of(&deal).await.unwrap()["is_valid"], true);
    assert_eq!(shop.db().count("read.licenses").await, 1);
    assert_eq!(
        shop.db().count("live.stripe_events WHERE num_nonnulls(payload, remainder, mentions) > 0").await,
        0
    );
}

#[tokio::test]
async fn an_unknown_price_or_product_is_listed_and_applied_once_the_brand_has_it() {
    let shop = Shop::open_for_webhooks(&[]).await;
    let (subscribed, sold) = (Deal { price: "price_gold", ..Deal::new("early") }, Deal::new("sold"));

    for (deal, event, missing, slug) in [
        (&subscribed, subscribed.invoice("paid"), "price_gold", "gold"),
        (&sold, sold.sale("icons", "paid"), "icons", "icons"),
    ] {
        shop.hear(&[event]).await;
        assert!(sole_reason(&shop).await.contains(missing));
        assert_eq!(shop.db().count("live.stripe_events event WHERE event::text ~ '@|cus_|Ltd'").await, 0);
        let waiting = async || {
            Metrics::of(&shop.node).await.count("ledger_stripe_events_waiting", &[("state", "unapplied")])
        };
        wait_until("the backlog is measured", async || waiting().await == 1).await;

        shop.add_plan(slug).await;

        until_all_are_applied(&shop).await;
        assert_eq!(shop.license_of(deal).await.unwrap()["customer_email"], json!(deal.email));
    }
}

#[tokio::test]
async fn a_dispute_waits_for_the_payment_that_it_is_about() {
    let shop = Shop::open_for_webhooks(&[]).await;
    let deal = Deal::new("early");
    shop.hear(&[deal.dispute("created", "needs_response")]).await;
    assert!(sole_reason(&shop).await.contains("pi_early_0"));

    shop.hear(&deal.purchase()).await;

    until_all_are_applied(&shop).await;
    assert_eq!(shop.license_of(&deal).await.unwrap()["status"], "suspended");
}

#[tokio::test]
async fn a_purchase_with_an_unusable_address_waits_for_a_buyer() {
    let shop = Shop::open_for_webhooks(&[]).await;
    let deal = Deal::new("late");
    shop.hear(&[Deal { email: Some("a@b, c\0".to_owned()), ..deal.clone() }.invoice("paid")]).await;
    assert!(sole_reason(&shop).await.contains("who bought sub_late"));

    shop.hear(&[with_fields(
        deal.checkout("paid"),
        json!({"customer_details": {"email": deal.email, "name": "\0"}}),
    )])
    .await;

    until_all_are_applied(&shop).await;
    assert_eq!(shop.license_of(&deal).await.unwrap()["customer_email"], "late@example.com");
}

#[tokio::test]
async fn an_event_of_the_other_mode_waits_until_the_mode_is_changed() {
    let mut shop = Shop::open_for_webhooks(&[("STRIPE_MODE", "live")]).await;
    let (test, live) = (Deal::new("test"), Deal::new("live"));
    let mut real = live.invoice("paid");
    real["livemode"] = json!(true);

    shop.hear(&[test.invoice("paid"), real]).await;
    assert!(sole_reason(&shop).await.contains("STRIPE_MODE"));
    assert!(shop.license_of(&test).await.is_none() && shop.license_of(&live).await.is_some());

    shop.ledger = shop.ledger.with("STRIPE_MODE", "test");
    shop.restart().await;
    until_all_are_applied(&shop).await;
    assert!(shop.license_of(&test).await.is_some());
}

#[tokio::test]
async fn events_that_cannot_be_read_or_written_hold_up_no_other() {
    let shop = Shop::open_for_webhooks(&[]).await;
    let (poisoned, sound) = (Deal::new("poisoned"), Deal::new("sound"));
    let mut unreadable = Deal::new("odd").subscription("created", "active");
    unreadable["data"]["object"]["items"]["data"][0]["current_period_end"] = Value::Null;
    shop.db()
        .execute("ALTER TABLE read.purchases ADD CONSTRAINT poison CHECK (stripe_id <> 'sub_poisoned')")
        .await
        .unwrap();

    shop.hear(&[poisoned.invoice("paid"), unreadable, sound.invoice("paid")]).await;

    assert!(shop.license_of(&sound).await.is_some());
    let listed = shop.brand.pages("/brands/stripe-events?state=unapplied&limit=1", "events").await;
    assert!(listed[0][0].text("reason").contains("failed"), "{listed:#?}");
    assert!(listed[1][0].text("reason").contains("data.object.items.data[0].current_period_end is missing"));
    shop.db().execute("ALTER TABLE read.purchases DROP CONSTRAINT poison").await.unwrap();
    wait_until("it is tried again", async || shop.license_of(&poisoned).await.is_some()).await;
    assert!(!shop.node.log().contains("@example.com"));
}

#[tokio::test]
async fn an_ignored_event_keeps_no_payload_and_goes_after_thirty_days() {
    let mut shop = Shop::open_for_webhooks(&[]).await;
    let deal = Deal::new("old");
    let (young, old) = (deal.invoice("created"), deal.refund(false));
    shop.hear(&[young.clone(), old, deal.invoice("paid")]).await;
    assert_eq!(shop.db().count("live.stripe_events WHERE payload IS NOT NULL").await, 0);
    let age = "UPDATE live.stripe_events SET received_at = now() - \
        CASE type WHEN 'invoice.created' THEN interval '29 days' ELSE '31 days' END";
    shop.db().execute(age).await.unwrap();

    shop.restart().await;

    wait_until("it is swept", async || shop.db().count("live.stripe_events").await == 2).await;
    assert_eq!(shop.stripe_events("ignored").await[0]["id"], young["id"]);
    assert_eq!(shop.stripe_events("applied").await.len(), 1);
}
