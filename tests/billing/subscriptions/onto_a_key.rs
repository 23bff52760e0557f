//! Buying onto a key that the customer has.

use serde_json::json;

use super::catalog::{BUSINESS, FOR_LIFE, FORMS_ONCE, PERSONAL, store};
use super::{LIFETIME, cancel, checkout};
use crate::harness::{Fields, OWNER, Visitor, assert_includes, between, site, wait_until};

#[tokio::test]
async fn an_upgrade_keeps_the_key_and_its_site_and_a_refund_takes_back_only_the_upgrade() {
    let store = store().await;
    let license = store
        .brand
        .provision(json!({"customer_email": OWNER, "seat_limit": 2, "expires_at": "2090-01-01"}))
        .await;
    store.shop.public.activate(&license.key, &site(1)).await.expect(201);
    let before = store.brand.license(&license).await;

    let upgrade = store.buy(FOR_LIFE, json!({"license_key": license.key})).await;
    store.buy(FORMS_ONCE, json!({"license_key": license.key})).await;

    let forms = json!({"tier": "FORMS", "status": "valid", "license_key_str": license.key});
    let upgraded = json!({"id": license.id, "tier": "BUSINESS", "seats_total": 5, "seats_used": 1, "expires_at": null, "organization_id": null});
    store.assert_licenses(json!([upgraded, forms])).await;
    let is_mailed = async || {
        store.shop.ledger.mails_to(OWNER).iter().any(|mail| mail.text.contains("5 seats and does not expire"))
    };
    wait_until("the upgrade is confirmed", is_mailed).await;

    store.stripe.account().refund(upgrade.text("charge"));
    store.hear().await;

    let mut restored = before;
    restored
        .as_object_mut()
        .unwrap()
        .retain(|name, _| !["updated_at", "activations", "next_cursor"].contains(&name.as_str()));
    store.assert_licenses(json!([restored, forms])).await;
    store.shop.ledger.verified(&[]).await;
    store.shop.ledger.run(&["audit", "rebuild"]).await.expect(0);
    store.assert_licenses(json!([restored, forms])).await;
}

#[tokio::test]
async fn a_customer_subscribes_again_in_the_portal_and_their_cancelled_license_works_again() {
    let store = store().await;
    store.buy(PERSONAL, json!({})).await;
    let (key, customer) = (
        store.licenses().await[0].text("license_key_str").to_owned(),
        Visitor::of_portal(&store.shop, "store", OWNER).await,
    );
    assert!(!customer.page("/portal").await.contains("Renew or upgrade"));
    cancel(&store.owner, true).await.expect(200);

    let came_from =
        between(&customer.page("/portal").await, "/portal/billing?", "\">Renew or upgrade").to_owned();
    let form = format!("/portal/billing/buy/business?price={BUSINESS}&{came_from}");
    assert!(customer.page(&form).await.contains(&key));
    let fields = [
        ("price", BUSINESS),
        ("quantity", "1"),
        ("organization", &store.organization),
        ("license_key", &key),
    ];
    let session =
        store.pay(customer.submit(&form, &fields).await.header("refresh").rsplit('/').next().unwrap()).await;

    let subscription = json!({"stripe_subscription_id": session["subscription"], "auto_renew": true});
    store.assert_licenses(json!([{"license_key_str": key, "tier": "BUSINESS", "is_valid": true, "holds": [], "subscription": subscription}])).await;
    assert_includes(&store.current().await, json!({"plan": "business", "status": "active"}));
}

#[tokio::test]
async fn staff_are_told_while_a_subscription_bills_for_what_was_bought_for_life() {
    let store = store().await;
    store.buy(PERSONAL, json!({})).await;
    let key = store.licenses().await[0]["license_key_str"].clone();

    let sale = store.buy(FOR_LIFE, json!({"license_key": key})).await;
    assert_eq!(store.purchase(sale.text("id")).await.each("alerts", "kind"), ["billed_twice"]);

    cancel(&store.owner, true).await.expect(200);
    assert_eq!(store.purchase(sale.text("id")).await["alerts"], json!([]));
    store.assert_licenses(json!([{"tier": "BUSINESS", "is_valid": true, "expires_at": null}])).await;
}

#[tokio::test]
async fn a_key_that_is_anothers_or_on_hold_is_refused_before_the_payment_and_passed_over_after_it() {
    let store = store().await;
    let theirs = store.brand.provision(json!({"customer_email": "other@example.com"})).await;
    let own = store.brand.provision(json!({"customer_email": OWNER, "seat_limit": 1})).await;
    let onto = async |key: &str, price| {
        checkout(&store.owner, json!({"price_id": price, "seats": null, "license_key": key})).await
    };
    onto(&theirs.key, LIFETIME).await.invalid("license_key");
    let opened = onto(&own.key, FOR_LIFE).await.expect(200);

    store.brand.amend(&own, json!({"status": "cancelled"})).await;

    onto(&own.key, FOR_LIFE).await.invalid("license_key");
    store.pay(opened.text("session_id")).await;
    store
        .assert_licenses(
            json!([{}, {"tier": "EDITOR", "status": "cancelled"}, {"tier": "BUSINESS", "is_valid": true}]),
        )
        .await;
    assert_eq!(store.purchase(opened.text("session_id")).await.each("alerts", "kind"), ["key_not_used"]);
}

#[tokio::test]
async fn a_checkout_that_would_take_seats_from_a_key_is_refused() {
    let store = store().await;
    for expires_at in [json!(null), json!("2090-01-01")] {
        let own = store
            .brand
            .provision(json!({"customer_email": OWNER, "seat_limit": 50, "expires_at": expires_at}))
            .await;
        let order = json!({"price_id": FOR_LIFE, "seats": null, "license_key": own.key});

        checkout(&store.owner, order).await.invalid("license_key");
    }
}

#[tokio::test]
async fn what_staff_wrote_about_a_gift_is_erased_with_the_keys_holder() {
    let store = store().await;
    let held = store
        .brand
        .provision(
            json!({"customer_email": "holder@example.com", "seat_limit": 50, "expires_at": "2090-01-01"}),
        )
        .await;
    let metadata = json!({"license_key_id": store.brand.license(&held).await["license_key_id"]});
    let fields = json!({"mode": "payment", "customer_email": "giver@example.com", "metadata": metadata});
    let gift = store.stripe.account().sell_cart(fields, &[(FOR_LIFE, 1)]);
    store.hear().await;
    assert_eq!(store.purchase(gift.text("id")).await.each("alerts", "kind"), ["fewer_seats"]);
    let reason = json!({"reason": "holder@example.com agreed"});
    store.brand.post(&format!("/brands/purchases/{}/dismiss", gift.text("id")), reason).await.expect(200);

    store
        .brand
        .post("/brands/customers/erase", json!({"customer_email": "holder@example.com"}))
        .await
        .expect(200);

    let dump = store.shop.db().dump(&[]).await;
    assert!(!dump.contains("holder@example") && dump.contains("giver@example"));
    store.shop.ledger.verified(&[]).await;
}
