//! Buying editions, units of several seats, bundles, and what was on trial.

use serde_json::{Value, json};

use super::{Store, checkout, update};
use crate::harness::{
    Deal, Fields, OWNER, Shop, Visitor, assert_includes, between, merged, site, with_fields,
};

pub const PERSONAL: &str = "price_cents_900";
pub const BUSINESS: &str = "price_cents_1900";
pub const FOR_LIFE: &str = "price_cents_54900_once";
pub const FORMS: &str = "price_cents_500";
pub const FORMS_ONCE: &str = "price_cents_4900_once";
const SUITE: &str = "price_cents_2500";
const SUITE_ONCE: &str = "price_cents_9900_once";

/// With `editor`, its edition `business`, and the bundle `suite` of that and `forms`.
pub async fn store() -> Store {
    let store = Store::open().await;
    let price = |id: &str, interval: &str| json!({"price": 1, "interval": interval, "stripe_price_id": id});
    let editor = json!({"trial_days": 14, "seats_per_unit": 1, "prices": [price(PERSONAL, "month")]});
    store.brand.add_product("editor", editor).await;
    let mut for_life = price(FOR_LIFE, "once");
    for_life["lifetime"] = true.into();
    let business = json!({"edition_of": "editor", "seats_per_unit": 5, "duration_years": 1, "prices": [price(BUSINESS, "month"), for_life]});
    store.brand.add_product("business", business).await;
    store.brand.add_product("forms", json!({"default_seat_limit": 2, "updates_days": 1, "prices": [price(FORMS, "month"), price(FORMS_ONCE, "once")]})).await;
    let suite = json!({"slug": "suite", "name": "Suite", "product_slugs": ["business", "forms"], "prices": [price(SUITE, "month")]});
    store.brand.post("/brands/bundles", suite).await.expect(201);
    store
        .brand
        .patch("/brands/bundles/suite", json!({"prices": [price(SUITE, "month"), price(SUITE_ONCE, "once")]}))
        .await
        .expect(200);
    store
}

impl Store {
    /// Buys one unit, unless `more` says otherwise.
    pub async fn buy(&self, price_id: &str, more: Value) -> Value {
        let order = merged(json!({"price_id": price_id, "seats": null}), more);
        let link = checkout(&self.owner, order).await.expect(200);
        self.pay(link.text("session_id")).await
    }

    pub async fn pay(&self, session_id: &str) -> Value {
        let session = self.stripe.account().pay(session_id);
        self.hear().await;
        self.sync().await;
        session
    }
}

#[tokio::test]
async fn one_unit_gives_its_seats_and_an_upgrade_keeps_the_site() {
    let store = store().await;
    store.buy(PERSONAL, json!({})).await;
    let key = store.licenses().await[0].text("license_key_str").to_owned();
    let activate = async || {
        store.shop.public.activate_with(&key, &site(1), json!({"product_slug": "editor"})).await.expect(201)["id"].clone()
    };
    let seat = activate().await;

    assert_eq!(update(&store.owner, json!({"price_id": BUSINESS})).await.expect(200)["new_seats"], 5);
    assert_eq!(activate().await, seat);
    assert_eq!(update(&store.owner, json!({"seats": 6})).await.expect(200)["new_seats"], 10);
    assert_includes(
        &store.current().await,
        json!({"plan": "business", "seats_purchased": 10, "seats_used": 1}),
    );
    update(&store.owner, json!({"seats": 5, "quantity": 1})).await.invalid("quantity");

    store.buy(FOR_LIFE, json!({})).await;
    store.assert_licenses(json!([{"seats_total": 10}, {"seats_total": 5, "expires_at": null}])).await;
    store.shop.ledger.verified(&[]).await;
}

#[tokio::test]
async fn a_bundles_price_gives_each_product_on_one_key_and_a_refund_takes_all_back() {
    let store = store().await;
    let plans = store.shop.public.get("/subscriptions/plans").await.expect(200);
    assert_includes(&plans["bundles"], json!([{"id": "suite", "product_slugs": ["business", "forms"]}]));

    let sale = store.buy(SUITE_ONCE, json!({"quantity": 2})).await;

    let key = &store.licenses().await[0]["license_key_id"];
    store.assert_licenses(json!([{"tier": "BUSINESS", "seats_total": 10}, {"tier": "FORMS", "seats_total": 4, "license_key_id": key}])).await;
    store.stripe.account().refund(sale.text("charge"));
    store.sync().await;
    store.assert_licenses(json!([{"status": "cancelled"}, {"status": "cancelled"}])).await;
    store.shop.ledger.verified(&[]).await;
}

#[tokio::test]
async fn a_subscription_moves_into_a_bundle_and_out_again() {
    let store = store().await;
    store.buy(PERSONAL, json!({})).await;
    let first = store.licenses().await.remove(0);

    for _ in 0..2 {
        assert_eq!(update(&store.owner, json!({"price_id": SUITE})).await.expect(200)["plan"], "suite");
        let forms = json!({"tier": "FORMS", "status": "valid", "expires_at": first["expires_at"], "updates_until": first["expires_at"]});
        store.assert_licenses(json!([{"id": first["id"], "tier": "BUSINESS"}, forms])).await;
        assert_eq!(store.current().await["plan"], "suite");

        update(&store.owner, json!({"price_id": PERSONAL})).await.expect(200);
        store
            .assert_licenses(
                json!([{"tier": "EDITOR", "status": "valid", "seats_total": 1}, {"status": "cancelled"}]),
            )
            .await;
    }
    store.shop.ledger.verified(&[]).await;
}

#[tokio::test]
async fn a_purchase_converts_the_trial_that_it_names_and_no_other() {
    let store = store().await;
    let trial = async |number, more| store.shop.public.start_trial(&site(number), more).await.expect(201);
    let (named, under_the_buyers_address) =
        (trial(1, json!({})).await, trial(2, json!({"customer_email": OWNER})).await);

    store.buy(BUSINESS, json!({"license_key": named["license_key"]})).await;
    store.buy(FOR_LIFE, json!({})).await;

    store.assert_licenses(json!([
        {"id": named["license_id"], "license_key_str": named["license_key"], "is_trial": false, "seats_used": 1, "seats_total": 5,
            "customer_email": OWNER, "organization_id": store.organization, "subscription": {"auto_renew": true}},
        {"id": under_the_buyers_address["license_id"], "is_trial": true},
        {"seats_used": 0, "expires_at": null},
    ])).await;
    store.shop.ledger.verified(&[]).await;
}

#[tokio::test]
async fn a_customer_buys_their_trial_in_the_portal() {
    let store = store().await;
    let trial = store
        .shop
        .public
        .start_trial(&site(1), json!({"customer_email": "tester@example.com"}))
        .await
        .expect(201);
    let customer = Visitor::of_portal(&store.shop, "store", "tester@example.com").await;

    let plans = customer
        .page(&format!(
            "/portal/billing?{}",
            between(&customer.page("/portal").await, "/portal/billing?", "\"")
        ))
        .await;
    assert!(plans.contains("for 5 seats, billed once, for life"), "{plans}");
    let buy = format!("/portal/billing/buy/business?price={FOR_LIFE}&license={}", trial.text("license_id"));
    assert!(
        plans.contains(&buy.replace('&', "&#38;"))
            && customer.page(&buy).await.contains(trial.text("license_key"))
    );
    let fields = [
        ("price", FOR_LIFE),
        ("quantity", "1"),
        ("name", "Tester"),
        ("license_key", trial.text("license_key")),
    ];
    let leaving = customer.submit("/portal/billing/buy/business", &fields).await;
    store.pay(leaving.header("refresh").rsplit('/').next().unwrap()).await;

    store
        .assert_licenses(
            json!([{"id": trial["license_id"], "is_trial": false, "expires_at": null, "seats_used": 1}]),
        )
        .await;
}

#[tokio::test]
async fn an_archived_product_has_no_checkout_but_a_payment_for_it_is_honored() {
    let store = store().await;
    let opened = checkout(&store.owner, json!({"price_id": FOR_LIFE})).await.expect(200);

    store.brand.change_product("business", json!({"archived": true})).await.expect(200);

    for price_id in [FOR_LIFE, SUITE] {
        checkout(&store.owner, json!({"price_id": price_id})).await.refused(409, "PRODUCT_ARCHIVED");
    }
    store.pay(opened.text("session_id")).await;
    store.assert_licenses(json!([{"tier": "BUSINESS", "is_valid": true}])).await;
}

#[tokio::test]
async fn the_portal_asks_for_seats_only_where_a_unit_is_one_seat() {
    let store = store().await;
    let customer = Visitor::of_portal(&store.shop, "store", OWNER).await;

    for (plan, is_by_seat) in
        [("pro", true), ("editor", true), ("business", false), ("lifetime", false), ("suite", false)]
    {
        let form = customer.page(&format!("/portal/billing/buy/{plan}")).await;
        assert_eq!(
            [r#"name="seats""#, r#"name="quantity""#].map(|field| form.contains(field)),
            [is_by_seat, !is_by_seat],
            "{plan}"
        );
    }
}

#[tokio::test]
async fn a_bundled_product_that_the_key_has_lapsed_is_revived_while_the_bundle_is_paid() {
    let store = store().await;
    store.buy(PERSONAL, json!({})).await;
    let first = store.licenses().await.remove(0);
    let order = json!({"product_slug": "forms", "customer_email": OWNER, "license_key": first["license_key_str"], "expires_at": "2020-01-01"});
    let lapsed = store.brand.provision(order).await;

    update(&store.owner, json!({"price_id": SUITE})).await.expect(200);
    store.assert_licenses(json!([{}, {"id": lapsed.id, "expires_at": first["expires_at"]}])).await;

    update(&store.owner, json!({"price_id": PERSONAL})).await.expect(200);
    store
        .assert_licenses(
            json!([{"is_valid": true}, {"status": "valid", "expires_at": "2020-01-01T23:59:59Z"}]),
        )
        .await;
}

#[tokio::test]
async fn a_guess_between_one_time_prices_is_corrected_by_the_line_items() {
    let shop = Shop::open_for_webhooks(&[]).await;
    for (slug, first_is_lifetime) in [("cheap-first", false), ("dear-first", true)] {
        let price = |number, lifetime| json!({"price": 1, "interval": "once", "lifetime": lifetime, "stripe_price_id": format!("{slug}-{number}")});
        let prices = [price(1, first_is_lifetime), price(2, !first_is_lifetime)];
        shop.brand.add_product(slug, json!({"duration_years": 1, "prices": prices})).await;
        let deal = Deal::new(slug);
        let is_lifetime = async || shop.license_of(&deal).await.unwrap()["expires_at"].is_null();

        shop.hear(&[deal.sale(slug, "paid")]).await;
        assert_eq!(is_lifetime().await, first_is_lifetime);
        let items = json!({"line_items": {"data": [{"price": {"id": format!("{slug}-2")}, "quantity": 1}]}});
        shop.hear(&[with_fields(deal.sale(slug, "paid"), items)]).await;
        assert_eq!(is_lifetime().await, !first_is_lifetime);
    }
}

#[tokio::test]
async fn whether_a_subscription_converts_a_trial_does_not_depend_on_the_order_of_events() {
    let shop = Shop::open_for_webhooks(&[]).await;
    shop.brand.change_product("pro", json!({"trial_days": 7})).await.expect(200);
    for (number, (is_on_subscription, is_reversed)) in
        [(true, true), (true, false), (false, true), (false, false)].into_iter().enumerate()
    {
        let trial = shop.public.start_trial(&site(number), json!({"product_slug": "pro"})).await.expect(201);
        let tried =
            shop.brand.get(&format!("/brands/licenses/{}", trial.text("license_id"))).await.expect(200);
        let (deal, named) = (
            Deal::new(&format!("buyer{number}")),
            json!({"metadata": {"license_key_id": tried["license_key_id"]}}),
        );
        let (mut subscription, mut invoice) = (deal.subscription("created", "active"), deal.invoice("paid"));
        if is_on_subscription {
            subscription = with_fields(subscription, named.clone());
            invoice["data"]["object"]["parent"]["subscription_details"]["metadata"] =
                named["metadata"].clone();
        }
        let mut events = [with_fields(deal.checkout("paid"), named), subscription, invoice];
        if is_reversed {
            events.reverse();
        }

        for event in events {
            shop.hear(&[event]).await;
        }

        assert_eq!(
            shop.license_of(&deal).await.unwrap()["id"] == tried["id"],
            is_on_subscription,
            "case {number}"
        );
    }
}
