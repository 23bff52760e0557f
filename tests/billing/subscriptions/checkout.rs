use serde_json::json;

use super::{LIFETIME, PRO, Store, cancel, checkout, update};
use crate::harness::{Fields, MEMBER, OWNER, StripeFault, Visitor, assert_includes};

#[tokio::test]
async fn plans_are_public_and_an_organization_starts_on_the_free_one() {
    let store = Store::open().await;

    let plans = store.shop.public.get("/subscriptions/plans/").await.expect(200);
    assert_eq!(plans.each("plans", "id"), ["free", "pro", "enterprise", "lifetime"]);
    assert_includes(&plans["plans"][0], json!({"price": 0, "stripe_price_id": null}));
    assert_includes(
        &plans["plans"][1],
        json!({"name": "Pro", "price": 29, "interval": "month", "currency": "usd", "stripe_price_id": PRO,
            "features": ["10 seats", "Unlimited projects", "Priority support", "API access"]}),
    );
    assert_eq!(
        store.shop.public.get("/subscriptions/plans?brand=acme").await.expect(200),
        json!({"plans": [], "bundles": []})
    );
    store.shop.public.get("/subscriptions/plans?brand=nobody").await.refused(404, "BRAND_NOT_FOUND");
    assert_includes(&store.current().await, json!({"plan": "free", "status": "free", "seats_purchased": 1}));
}

#[tokio::test]
async fn a_checkout_ignores_an_api_key_sent_beside_the_customers_token() {
    let store = Store::open().await;

    checkout(&store.owner.with_api_key("llk_unknown"), json!({})).await.expect(200);
}

#[tokio::test]
async fn a_checkout_names_the_organization_and_later_ones_reuse_its_customer() {
    let store = Store::open().await;

    let link = checkout(&store.owner, json!({})).await.expect(200);
    assert_eq!(link["checkout_url"], format!("https://checkout.example.com/{}", link.text("session_id")));
    assert_includes(
        &store.last_sent(),
        json!({"mode": "subscription", "line_items[0][price]": PRO, "line_items[0][quantity]": "5",
            "subscription_data[metadata][organization_id]": store.organization, "customer_email": OWNER,
            "success_url": "https://app.example.com/done?id={CHECKOUT_SESSION_ID}&a=b"}),
    );
    let customer = store.stripe.account().pay(link.text("session_id"))["customer"].clone();
    store.sync().await;
    checkout(&store.owner, json!({})).await.refused(409, "SUBSCRIPTION_ALREADY_EXISTS");

    let sale = checkout(&store.owner, json!({"price_id": LIFETIME, "seats": 3})).await.expect(200);
    assert_includes(
        &store.last_sent(),
        json!({"mode": "payment", "customer": customer, "metadata[product_slug]": "lifetime",
            "metadata[organization_id]": store.organization}),
    );
    store.stripe.account().pay(sale.text("session_id"));
    store.sync().await;
    let licenses = store.owner.get("/licenses/").await.expect(200);
    assert_includes(
        &licenses["licenses"],
        json!([{"seats_total": 5}, {"seats_total": 6, "expires_at": null}]),
    );

    let portal = store.owner.send("POST", "/subscriptions/portal/", None).await.expect(200);
    assert_eq!(portal["portal_url"], format!("https://billing.example.com/{}", customer.as_str().unwrap()));

    cancel(&store.owner, true).await.expect(200);
    store.stripe.account().delete(customer.as_str().unwrap());
    checkout(&store.owner, json!({})).await.expect(200);
    assert_eq!(store.last_sent()["customer_email"], OWNER);
}

#[tokio::test]
async fn what_the_rules_refuse_never_reaches_stripe() {
    let store = Store::open().await;
    let rival = store.shop.add_rival().await;
    rival.add_product("plus", json!({"plan": {"price": 1, "stripe_price_id": "price_rival"}})).await;

    for (field, value) in [
        ("price_id", json!("price_rival")),
        ("price_id", json!(null)),
        ("seats", json!(11)),
        ("seats", json!(0)),
        ("success_url", json!("javascript:alert(1)")),
        ("success_url", json!("https://")),
        ("cancel_url", json!("/pricing")),
    ] {
        checkout(&store.owner, json!({field: value})).await.invalid(field);
    }
    let portal = "/subscriptions/portal";
    store.owner.post(portal, json!({"return_url": "ftp://example.com"})).await.invalid("return_url");
    update(&store.owner, json!({})).await.invalid("seats");

    let member = store.shop.public.with_token(&store.brand.token_for(MEMBER).await);
    member.get("/subscriptions/current").await.expect(200);
    checkout(&member, json!({})).await.refused(403, "FORBIDDEN");
    for (caller, status, code) in [(&member, 403, "FORBIDDEN"), (&store.owner, 404, "SUBSCRIPTION_NOT_FOUND")]
    {
        update(caller, json!({"seats": 2})).await.refused(status, code);
        cancel(caller, true).await.refused(status, code);
        caller.post(portal, json!({})).await.refused(status, code);
    }
    let elsewhere = store.owner.with_header("x-organization", &rival.add_organization("Theirs").await);
    checkout(&elsewhere, json!({})).await.refused(403, "FORBIDDEN");
    assert_eq!(store.stripe.account().requests, []);
}

#[tokio::test]
async fn a_fault_in_the_set_up_is_named() {
    let store = Store::open_with(&[("STRIPE_PRICE_PRO", "price_typo")]).await;

    let message =
        checkout(&store.owner, json!({"price_id": "price_typo"})).await.refused(502, "STRIPE_ERROR");
    assert!(message.contains("resource_missing in line_items[0][price]"), "{message}");

    store.stripe.account().faults.push_back(StripeFault::Error(401, "invalid_request_error"));
    let message = checkout(&store.owner, json!({"price_id": LIFETIME})).await.refused(502, "STRIPE_ERROR");
    assert_eq!(message, "Stripe refused this server's secret key");
    assert_eq!(store.stripe.account().requests.len(), 2);
    assert!(!store.shop.node.log().contains("sk_test"));

    store.shop.brand.add_product("pro", json!({"plan": {"price": 1, "stripe_price_id": PRO}})).await;
    store.shop.brand.add_organization("Keyless").await;
    let message =
        checkout(&store.shop.customer(OWNER).await, json!({})).await.refused(503, "STRIPE_NOT_CONFIGURED");
    assert!(message.contains("STRIPE_SECRET_KEY__ACME"), "{message}");
    let run = store.shop.ledger.run(&["stripe", "sync", "--brand", "acme"]).await;
    assert_eq!(run.expect(1)["error"]["code"], "STRIPE_NOT_CONFIGURED");
}

#[tokio::test]
async fn one_idempotency_key_makes_one_session() {
    let store = Store::open().await;
    let keyed = store.owner.with_idempotency_key("order-1");
    store.stripe.account().faults.extend(vec![StripeFault::LostAnswer; 3]);

    checkout(&keyed, json!({})).await.refused(502, "STRIPE_ERROR");
    checkout(&keyed, json!({"seats": 2})).await.refused(409, "IDEMPOTENCY_KEY_REUSED");
    let link = checkout(&keyed, json!({})).await.expect(200);
    assert_eq!(store.stripe.account().all("checkout.session").len(), 1);

    store.stripe.account().pay(link.text("session_id"));
    store.sync().await;
    store.stripe.account().requests.clear();
    assert_eq!(checkout(&keyed, json!({})).await.expect(200), link);
    cancel(&keyed, true).await.refused(409, "IDEMPOTENCY_KEY_REUSED");
    assert_eq!(store.stripe.account().requests, []);
}

#[tokio::test]
async fn checkouts_have_a_budget() {
    let store = Store::open_with(&[("LEDGER_BUDGET_CHECKOUTS", "2")]).await;

    let first = checkout(&store.owner, json!({})).await.expect(200);
    assert_ne!(checkout(&store.owner, json!({})).await.expect(200), first);
    checkout(&store.owner, json!({})).await.refused(429, "RATE_LIMITED");
    assert_eq!(store.stripe.account().requests.len(), 2);
}

#[tokio::test]
async fn an_invitation_diverts_no_checkout() {
    let store = Store::open().await;
    let buyer = store.shop.public.with_token(&store.brand.token_for("buyer@example.com").await);
    let (invited_to, members) =
        (&store.organization, format!("/organizations/{}/members", store.organization));
    store.owner.post(&members, json!({"email": "buyer@example.com", "role": "owner"})).await.expect(201);

    assert!(checkout(&buyer, json!({})).await.refused(403, "FORBIDDEN").contains("only invited"));
    let own = buyer.post("/organizations", json!({"name": "Own"})).await.expect(201);
    checkout(&buyer, json!({})).await.expect(200);
    assert_eq!(store.last_sent()["metadata[organization_id]"], own["id"]);

    let for_them = buyer.with_header("x-organization", invited_to);
    checkout(&for_them, json!({})).await.refused(403, "FORBIDDEN");
    buyer.send("POST", &format!("/organizations/{invited_to}/accept"), None).await.expect(200);
    checkout(&for_them, json!({})).await.expect(200);
    assert_eq!(store.last_sent()["metadata[organization_id]"], *invited_to);
}

#[tokio::test]
async fn an_invitation_diverts_no_purchase_in_the_portal() {
    let store = Store::open().await;
    let (invited_to, page) = (&store.organization, "/portal/billing/buy/pro");
    let invitation = json!({"email": "buyer@example.com", "role": "owner"});
    store.owner.post(&format!("/organizations/{invited_to}/members"), invitation).await.expect(201);
    let buyer = Visitor::of_portal(&store.shop, "store", "buyer@example.com").await;

    assert!(!buyer.page(page).await.contains(invited_to));
    assert_eq!(buyer.submit(page, &[("seats", "1"), ("name", "Own")]).await.status, 200);
    assert_ne!(store.last_sent()["metadata[organization_id]"], *invited_to);

    assert!(!buyer.page(page).await.contains(invited_to));
    assert_eq!(buyer.submit(page, &[("seats", "1"), ("organization", invited_to)]).await.status, 403);
    assert_eq!(store.stripe.account().all("checkout.session").len(), 1);
}
