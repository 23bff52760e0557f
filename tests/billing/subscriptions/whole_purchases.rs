//! Every item of a checkout, a subscription or an invoice is licensed or shown.

use serde_json::{Value, json};

use super::catalog::{BUSINESS, FOR_LIFE, FORMS, FORMS_ONCE, PERSONAL, store};
use super::{LIFETIME, PRO, Store, cancel, checkout, update};
use crate::harness::{Fields, OWNER, StripeFault, assert_includes, wait_until};

fn cart(prices: &[&str]) -> Value {
    json!({"price_id": null, "seats": null, "items": Value::from_iter(prices.iter().map(|price| json!({"price_id": price})))})
}

#[tokio::test]
async fn a_subscriptions_checkout_licenses_its_plan_its_add_on_and_its_one_time_item_on_one_key() {
    let store = store().await;
    for refused in [cart(&[PERSONAL, BUSINESS]), cart(&[FORMS, FORMS]), cart(&[FORMS, "price_other"])] {
        checkout(&store.owner, refused).await.invalid("items[1].price_id");
    }
    checkout(&store.owner, cart(&[])).await.invalid("items");
    checkout(&store.owner, json!({"items": [{"price_id": FORMS}]})).await.invalid("items");

    let link = checkout(&store.owner, cart(&[PERSONAL, FORMS, LIFETIME])).await.expect(200);
    let session = store.pay(link.text("session_id")).await;

    let key = &store.licenses().await[0]["license_key_id"];
    let on_key = |tier, status| json!({"tier": tier, "status": status, "license_key_id": key});
    store
        .assert_licenses(json!([
            on_key("LIFETIME", "valid"),
            on_key("EDITOR", "valid"),
            on_key("FORMS", "valid")
        ]))
        .await;
    assert_eq!(store.current().await.each("items", "plan"), ["editor", "forms"]);
    assert_eq!(store.current().await["license_id"], store.licenses().await[1]["id"]);

    cancel(&store.owner, true).await.expect(200);
    store
        .assert_licenses(json!([
            on_key("LIFETIME", "valid"),
            on_key("EDITOR", "cancelled"),
            on_key("FORMS", "cancelled")
        ]))
        .await;
    store.stripe.account().refund(session.text("charge"));
    store.hear().await;
    assert_eq!(store.licenses().await[0]["holds"], json!([{"cause": "refund", "status": "cancelled"}]));
    store.shop.ledger.verified(&[]).await;
}

#[tokio::test]
async fn an_owner_adds_changes_and_removes_an_item() {
    let store = store().await;
    store.buy(PERSONAL, json!({})).await;
    let add =
        async |price| store.owner.post("/subscriptions/items", json!({"price_id": price, "seats": 2})).await;
    let remove =
        async |price| store.owner.send("DELETE", &format!("/subscriptions/items/{price}"), None).await;
    add(BUSINESS).await.invalid("price_id");
    remove(PERSONAL).await.invalid("price_id");
    store.stripe.account().declines_cards = true;
    add(FORMS).await.refused(402, "PAYMENT_FAILED");
    store.stripe.account().declines_cards = false;

    assert_includes(
        &add(FORMS).await.expect(200),
        json!({"plan": "forms", "new_seats": 2, "prorated_amount": 5.0}),
    );
    update(&store.owner, json!({"price_id": FORMS, "seats": 4})).await.expect(200);
    store.hear().await;
    store
        .assert_licenses(json!([{"seats_total": 1}, {"tier": "FORMS", "seats_total": 4, "is_valid": true}]))
        .await;

    assert_eq!(remove(FORMS).await.expect(200)["prorated_amount"], -10.0);
    store.hear().await;
    store.assert_licenses(json!([{"is_valid": true}, {"holds": [{"cause": "subscription_ended"}]}])).await;
}

#[tokio::test]
async fn a_paid_item_that_is_not_ours_is_shown_and_licensed_once_it_is() {
    let store = store().await;
    let items = [("price_cents_1200_once", 1), (FOR_LIFE, 1), (FORMS_ONCE, 3)];
    let session = store
        .stripe
        .account()
        .sell_cart(json!({"mode": "payment", "customer_email": "cart@example.com"}), &items);
    store.hear().await;

    store.assert_licenses(json!([{"tier": "BUSINESS"}, {"tier": "FORMS", "seats_total": 6}])).await;
    let purchase = store.purchase(session.text("id")).await;
    assert_eq!(purchase.each("items", "state"), ["not_ours", "licensed", "licensed"]);
    let link = format!("https://dashboard.stripe.com/test/payments/{}", session.text("payment_intent"));
    assert_includes(
        &purchase,
        json!({
            "kind": "checkout", "stripe_customer_id": session["customer"], "stripe_url": link, "alerts": [{"kind": "not_ours"}],
            "payments": [{"status": "paid", "currency": "usd", "total": 708.0, "refunded": 0.0, "payment_ids": [session["payment_intent"]]}],
        }),
    );
    assert_eq!(store.purchase(session.text("payment_intent")).await, purchase);
    let staff = store.staff().await;
    for page in [
        format!("/console/keys/{}", purchase.text("license_key_id")),
        format!("/console/stripe/purchases/{}", session.text("id")),
    ] {
        let page = staff.page(&page).await;
        assert!(
            [&link, "708.00 USD", "price_cents_1200_once, which no product"]
                .iter()
                .all(|text| page.contains(text)),
            "{page}"
        );
    }

    let dismissal = format!("/brands/purchases/{}/dismiss", session.text("id"));
    store.brand.post(&dismissal, json!({"reason": "Not on sale yet"})).await.expect(200);
    store
        .brand
        .add_product(
            "icons",
            json!({"plan": {"price": 12, "interval": "once", "stripe_price_id": items[0].0}}),
        )
        .await;

    wait_until("it is licensed", async || store.licenses().await.len() == 3).await;
    assert_eq!(store.purchase(session.text("id")).await["alerts"], json!([]));
}

#[tokio::test]
async fn a_one_off_invoice_is_a_purchase() {
    let store = store().await;
    let invoice =
        store.stripe.account().sell_by_invoice("accounts@example.com", &[(FOR_LIFE, 2), (FORMS_ONCE, 1)]);
    store.stripe.account().sell_by_invoice("client@example.com", &[("price_consulting", 1)]);
    store.hear().await;

    store
        .assert_licenses(
            json!([{"seats_total": 10, "customer_email": "accounts@example.com"}, {"tier": "FORMS"}]),
        )
        .await;
    assert!(store.stripe_events("unapplied").await[0].text("reason").contains("price_consulting"));

    store.stripe.account().refund(invoice.text("charge"));
    store.hear().await;
    store.assert_licenses(json!([{"status": "cancelled"}, {"status": "cancelled"}])).await;
    assert_includes(
        &store.purchase(invoice.text("id")).await,
        json!({"kind": "invoice", "status": "refunded", "payments": [{"refunded": 1147.0}]}),
    );
}

#[tokio::test]
async fn a_checkout_that_makes_an_invoice_is_licensed_once_and_keeps_its_metadata_in_any_order() {
    let store = store().await;
    let fields = json!({"mode": "payment", "customer_email": "buyer@example.com", "invoice_creation": {"enabled": true},
        "metadata": {"organization_id": store.organization}});
    for order in [vec![0, 1], vec![1, 0], vec![0]] {
        store.stripe.account().sell_cart(fields.clone(), &[(FOR_LIFE, 1)]);
        let events = std::mem::take(&mut store.stripe.account().events);
        for index in order {
            store.stripe.send(&store.shop.public, &events[index..=index]).await;
            store.shop.until_inbox_rests().await;
        }
    }
    store.sync().await;

    let owned = json!({"seats_total": 5, "organization_id": store.organization});
    store.assert_licenses(json!([owned, owned, owned])).await;
    let pages = store.brand.pages("/brands/purchases?limit=2", "purchases").await;
    let keys = |list: &[Value]| Vec::from_iter(list.iter().map(|each| each["license_key_id"].clone()));
    assert!(keys(&pages.concat()).iter().rev().eq(&keys(&store.licenses().await)));
}

#[tokio::test]
async fn a_checkouts_invoice_is_licensed_once_when_nothing_was_paid_or_stripe_fails_at_first() {
    let store = store().await;
    let fields = json!({"mode": "payment", "customer_email": "buyer@example.com", "invoice_creation": {"enabled": true}});
    for (count, is_free) in [(1, true), (2, false)] {
        store.stripe.account().sell_cart(fields.clone(), &[(FOR_LIFE, 1)]);
        let mut events = std::mem::take(&mut store.stripe.account().events);
        let invoice = events.remove(events.iter().position(|event| event["type"] == "invoice.paid").unwrap());
        let mut invoice = [invoice];
        if is_free {
            let object = &mut invoice[0]["data"]["object"];
            (object["amount_paid"], object["payments"]) = (json!(0), Value::Null);
        } else {
            store.stripe.account().faults.push_back(StripeFault::Error(400, "invalid_request_error"));
        }
        store.stripe.send(&store.shop.public, &invoice).await;
        store.shop.until_inbox_rests().await;
        store.stripe.send(&store.shop.public, &events).await;
        store.shop.until_inbox_rests().await;

        assert_eq!(store.licenses().await.len(), count);
    }
}

#[tokio::test]
async fn a_brand_turns_on_tax_tax_ids_and_promotion_codes_also_for_a_returning_customer() {
    let store = Store::open().await;
    store.subscribe(1).await;
    let switches = [
        ("automatic_tax", "on"),
        ("collect_tax_ids", "on"),
        ("promotion_codes", "on"),
        ("access_while_paused", "on"),
    ];
    store.staff().await.submit("/console/stripe/settings", &switches).await.leads_to();

    checkout(&store.owner, json!({"price_id": LIFETIME})).await.expect(200);

    assert_includes(
        &store.last_sent(),
        json!({"automatic_tax[enabled]": "true", "tax_id_collection[enabled]": "true", "allow_promotion_codes": "true"}),
    );
    let settings = store.brand.patch("/brands/settings", json!({"promotion_codes": false})).await.expect(200);
    assert_includes(
        &settings,
        json!({"automatic_tax": true, "promotion_codes": false, "mail_customers": false}),
    );
    checkout(&store.owner, json!({"price_id": LIFETIME})).await.expect(200);
    assert_eq!(store.last_sent().get("allow_promotion_codes"), None);
}

#[tokio::test]
async fn a_buyer_in_no_organization_gets_one_that_is_erased_with_them() {
    let store = Store::open().await;
    let buyer = store.shop.public.with_token(&store.brand.token_for("new@example.com").await);
    let organizations = async || store.shop.db().count("read.organizations").await;
    assert_eq!(buyer.get("/subscriptions/current").await.expect(200)["status"], "free");
    checkout(&buyer, json!({"seats": 99})).await.invalid("seats");
    assert_eq!(organizations().await, 1);

    let keyed = buyer.with_idempotency_key("first");
    let link = checkout(&keyed, json!({"price_id": PRO})).await.expect(200);
    assert_eq!(checkout(&keyed, json!({"price_id": PRO})).await.expect(200), link);
    store.pay(link.text("session_id")).await;

    assert_eq!(
        (organizations().await, buyer.get("/licenses").await.expect(200).list("licenses").len()),
        (2, 1)
    );
    assert_eq!(
        store.owner.get("/licenses").await.expect(200)["licenses"],
        json!([]),
        "{OWNER} is a stranger"
    );
    cancel(&buyer, true).await.expect(200);
    store
        .brand
        .post("/brands/customers/erase", json!({"customer_email": "new@example.com"}))
        .await
        .expect(200);
    assert!(!store.shop.db().dump(&[]).await.contains("new@example"));
}
