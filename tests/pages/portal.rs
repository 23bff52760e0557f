//! The customers' portal.

use serde_json::json;

use crate::harness::{CUSTOMER, Fields, MEMBER, OWNER, Shop, StripeDouble, Visitor, between, hidden, site};

#[tokio::test]
async fn a_known_address_and_an_unknown_one_get_the_same_page() {
    let shop = Shop::open().await;
    shop.brand.provision(json!({})).await;
    let stranger = Visitor::arriving(&shop.node, "/portal/sign-in").await;
    let answer_to = async |email| {
        let answer = stranger.submit("/portal/sign-in", &[("email", email)]).await;
        let own = ["once", "attempt"].map(|name| hidden(&answer.text, name));
        (answer.status, answer.text.replace(own[0], "").replace(own[1], "").replace(email, ""))
    };

    assert_eq!(answer_to(CUSTOMER).await, answer_to("nobody@example.com").await);
}

#[tokio::test]
async fn a_customer_reaches_their_own_keys_and_those_of_their_organizations_only() {
    let shop = Shop::open().await;
    let organization = shop.brand.add_organization("Studio").await;
    let own = shop.brand.provision(json!({"customer_email": MEMBER})).await;
    let shared =
        shop.brand.provision(json!({"customer_email": OWNER, "organization_id": organization})).await;
    let strangers = shop.brand.provision(json!({})).await;
    let elsewhere =
        shop.add_rival().await.provision(json!({"customer_email": MEMBER, "product_slug": "theme"})).await;
    let member = Visitor::of_portal(&shop, "acme", MEMBER).await;

    let page = member.page("/portal").await;
    assert!(page.contains(&own.key) && page.contains(&shared.key));
    let file = member.press("/portal", &format!("/portal/licenses/{}/file", own.id), &[]).await.expect(200);
    assert_eq!(file["signed"]["payload"]["license_key"], own.key);
    for (license, status) in [(&strangers, 404), (&elsewhere, 404), (&shared, 403), (&own, 303)] {
        let (seat, path) = (shop.seat(license, &site(1)).await, format!("/portal/licenses/{}", license.id));
        assert_eq!(member.press("/portal", &format!("{path}/free/{seat}"), &[]).await.status, status);
        if status == 404 {
            assert!(!page.contains(&license.key));
            assert_eq!(member.status(&path).await, 404);
            assert_eq!(member.press("/portal", &format!("{path}/file"), &[]).await.status, 404);
            assert_eq!(member.status(&format!("/portal/licenses/{}/free/{seat}", own.id)).await, 404);
        }
    }
    assert_eq!(shop.db().count_events_of("LicenseDeactivated").await, 1);
    assert_eq!(member.client.get("/portal?brand=rival").await.leads_to(), "/portal/sign-in?brand=rival");
}

#[tokio::test]
async fn a_customer_reaches_checkout_and_then_the_billing_portal() {
    let stripe = StripeDouble::start().await;
    let shop =
        Shop::open_with(&[&stripe.settings()[..], &[("LEDGER_DEFAULT_BRAND", "store")]].concat()).await;
    let brand = shop.add_brand(&["store", "--name", "Store", "--starter-plans"]).await;
    let customer = Visitor::of_portal(&shop, "store", CUSTOMER).await;
    let buy = async |seats| {
        customer.submit("/portal/billing/buy/pro", &[("seats", seats), ("name", "Studio")]).await
    };

    buy("0").await.complaint("seats");
    let leaving = buy("2").await;
    stripe
        .account()
        .pay(leaving.header("refresh").strip_prefix("0; url=https://checkout.example.com/").unwrap());
    shop.ledger.run(&["stripe", "sync"]).await.expect(0);

    let licenses = brand.get("/brands/licenses").await.expect(200);
    assert!(customer.page("/portal").await.contains(licenses["licenses"][0].text("license_key_str")));
    let page = customer.page("/portal/billing").await;
    let manage = format!("/portal/billing/manage/{}", between(&page, "/portal/billing/manage/", "\""));
    assert!(
        customer.press("/portal/billing", &manage, &[]).await.header("refresh").contains("https://billing.")
    );
}

#[tokio::test]
async fn a_customer_finds_one_site_among_many() {
    let shop = Shop::open().await;
    let license = shop.brand.provision(json!({"seat_limit": 20})).await;
    shop.activate_many(&license.key, 0..12).await;
    let (customer, path) =
        (Visitor::of_portal(&shop, "acme", CUSTOMER).await, format!("/portal/licenses/{}", license.id));

    let page = customer.page(&format!("{path}?site={}", site(11))).await;

    assert_eq!(page.matches(">Free the seat<").count(), 1);
    let freed = customer.submit(&format!("{path}/free/{}", between(&page, "/free/", "\"")), &[]).await;
    assert_eq!(customer.notice_after(freed).await, format!("The seat of {} is free.", site(11)));
    assert!(customer.page(&format!("{path}?site={}", site(11))).await.contains("No seat is held there"));
}

#[tokio::test]
async fn a_brand_without_stripe_offers_no_checkout_and_is_remembered() {
    let shop = Shop::open().await;
    shop.add_brand(&["store", "--name", "Store", "--starter-plans"]).await;
    let customer = Visitor::of_portal(&shop, "store", CUSTOMER).await;

    assert!(!customer.page("/portal/billing").await.contains("/buy/"));
    assert_eq!(
        customer.press("/portal", "/portal/billing/buy/pro", &[("seats", "1"), ("name", "x")]).await.status,
        403
    );
    assert_eq!(shop.db().count("read.organizations").await, 0);
    for (remembered, name) in [("store", "Store"), ("gone", "Acme")] {
        let returning = shop.node.root().with_header("cookie", &format!("ledger_brand={remembered}"));
        assert!(returning.get("/portal/sign-in").await.text.contains(&format!("<span>{name}</span>")));
    }
}
