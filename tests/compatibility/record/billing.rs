//! Purchases through Stripe.

use serde_json::json;

use super::recorder::Recorder;
use crate::compatibility::exchange::Caller;
use crate::compatibility::release::with_stripe;
use crate::harness::{Deal, Fields, StripeDouble, WEBHOOK, wait_until, with_fields};

const PRO: &str = "price_pro_monthly";

/// A subscription to `pro`, for `<name>@example.com`.
pub fn subscription(name: &str) -> Deal {
    Deal { price: PRO, ..Deal::new(name) }
}

pub async fn record(recorder: &mut Recorder) {
    // The double does not know the purchases that `webhooks` makes up, so only `self_service` has a secret key.
    let (stripe, without_key) = (StripeDouble::start().await, recorder.shop.ledger.clone());
    recorder.shop.ledger = with_stripe(&without_key, &stripe);
    recorder.shop.restart().await;
    self_service(recorder, &stripe).await;
    recorder.shop.ledger = without_key;
    recorder.shop.restart().await;
    webhooks(recorder).await;
    surprises(recorder).await;

    let brand = recorder.brand();
    recorder
        .get_later(&brand, &["/brands/stripe-events?state=unapplied", "/brands/stripe-events?state=pending"]);
}

async fn webhooks(recorder: &mut Recorder) {
    let (brand, shop) = (recorder.brand(), &recorder.shop);
    // The checkout comes last and names another address than the invoice did, which readdresses the key.
    let subscriber = subscription("subscriber");
    shop.hear(&Deal { email: Some("accounts@example.com".to_owned()), ..subscriber.clone() }.payment()).await;
    shop.hear(&subscriber.purchase()).await;
    shop.hear(&[subscriber.in_month(1).invoice("payment_failed")]).await;

    shop.brand
        .post("/brands/customers/erase", json!({"customer_email": "accounts@example.com"}))
        .await
        .expect(200);

    let disputed = subscription("disputed");
    shop.hear(&disputed.purchase()).await;
    shop.hear(&[disputed.dispute("created", "needs_response")]).await;

    let refunded = Deal::new("refunded");
    shop.hear(&[refunded.sale("backup", "paid")]).await;
    shop.hear(&[refunded.refund(true), refunded.event("customer.created", json!({"id": "cus_1"}))]).await;
    shop.brand.post("/brands/customers/erase", json!({"customer_email": refunded.email})).await.expect(200);

    // This purchase stays unapplied until a product has its price.
    shop.hear(&Deal { price: "price_team", ..Deal::new("early") }.purchase()).await;
    recorder.awaiting_mail.push("early@example.com".to_owned());
    let team =
        json!({"slug": "team", "name": "Team", "plan": {"price": 99, "stripe_price_id": "price_team"}});
    recorder.write_later(brand.post("/brands/products", team), 201);

    let erase = json!({"customer_email": subscriber.email});
    recorder.write(brand.post("/brands/customers/erase", erase), 409).await;
    recorder
        .get_later(&recorder.customer("subscriber@example.com"), &["/subscriptions/current", "/licenses"]);
    for event in subscriber.in_month(1).payment() {
        recorder.write_later(Caller::Stripe.post(WEBHOOK, event), 200);
    }
}

/// A purchase onto a key, a refund that fails, and an invoice that an earlier release ignored.
async fn surprises(recorder: &mut Recorder) {
    let (brand, shop) = (recorder.brand(), &recorder.shop);
    let (first, second) = (Deal::new("renewer"), Deal { name: "renewal".to_owned(), ..Deal::new("renewer") });
    shop.hear(&[first.sale("backup", "paid")]).await;
    let metadata = json!({"product_slug": "backup", "license_key_id": shop.license_of(&first).await.unwrap()["license_key_id"]});
    shop.hear(&[
        with_fields(second.sale("backup", "paid"), json!({"metadata": metadata})),
        second.refund_attempt("failed", "failed"),
    ])
    .await;

    let ignored = "INSERT INTO live.stripe_progress SELECT brand, NULL, now() FROM logs \
        ON CONFLICT (brand) DO UPDATE SET ignored_invoices_until = now()";
    shop.db().execute(ignored).await.unwrap();
    let line = json!({"amount": 100, "pricing": {"price_details": {"price": PRO}}, "parent": {"type": "invoice_item_details"}});
    let fields =
        json!({"parent": null, "lines": {"data": [line]}, "status_transitions": {"paid_at": 1_700_000_000}});
    shop.hear(&[with_fields(Deal::new("invoiced").invoice("paid"), fields)]).await;

    recorder.write(brand.post("/brands/purchases/in_invoiced_0/grant", json!({})), 200).await;
    recorder
        .write(
            brand.post("/brands/purchases/cs_renewal/dismiss", json!({"reason": "Paid back by transfer"})),
            200,
        )
        .await;
    recorder.write(brand.patch("/brands/settings", json!({"promotion_codes": true})), 200).await;
    recorder.get_later(&brand, &["/brands/purchases/cs_renewal"]);
}

async fn self_service(recorder: &mut Recorder, stripe: &StripeDouble) {
    let payer = recorder.customer("payer@example.com");
    recorder.write(payer.post("/organizations", json!({"name": "Payers"})), 201).await;
    let order = json!({"price_id": PRO, "seats": 2, "success_url": "https://app.example.com/done"});
    let link = recorder.write(payer.post("/subscriptions/checkout", order), 200).await;
    stripe.account().pay(link.text("session_id"));
    let events = std::mem::take(&mut stripe.account().events);
    recorder.shop.hear(&events).await;
    let signed_in = recorder.shop.customer("payer@example.com").await;
    let is_active = async || signed_in.get("/subscriptions/current").await.expect(200)["status"] == "active";
    wait_until("the subscription is active", is_active).await;

    recorder.write(payer.post("/subscriptions/update", json!({"seats": 4})), 200).await;
    recorder
        .write(payer.post("/subscriptions/portal", json!({"return_url": "https://app.example.com"})), 200)
        .await;
    recorder.write(payer.post("/subscriptions/cancel", json!({"immediately": true})), 200).await;

    // The double's period ends in a month, and answers would change then.
    let licenses = signed_in.get("/licenses").await.expect(200);
    let path = format!("/brands/licenses/{}", licenses["licenses"][0].text("id"));
    recorder.shop.brand.patch(&path, json!({"expires_at": "2020-01-01"})).await.expect(200);
}
