//! The policies, set and used from the console.

use chrono::{DateTime, TimeDelta, Utc};
use serde_json::json;

use crate::harness::{CUSTOMER, Fields, Shop, StripeDouble, assert_includes, between};

#[tokio::test]
async fn policies_bundles_rotation_transfer_and_webhooks_have_their_forms() {
    let shop = Shop::open_with(&[("LEDGER_BACKGROUND_WORK", "off")]).await;
    let staff = shop.staff().await;
    let edit = async |countries| {
        let settings = [
            ("name", "Editor"),
            ("free_staging_sites", "2"),
            ("lease_seconds", "90"),
            ("confirm_deactivation", "on"),
            ("allowed_countries", countries),
        ];
        staff.submit("/console/products/editor/edit", &settings).await
    };

    assert!(edit("de, UK").await.complaint("allowed_countries").contains("UK"));
    edit("fr, de").await.leads_to();
    assert_includes(
        &shop.brand.get("/brands/products").await.expect(200)["products"][0],
        json!({"free_staging_sites": 2, "lease_seconds": 90, "allowed_countries": ["DE", "FR"], "confirm_deactivation": true}),
    );

    shop.brand.add_product("theme", json!({})).await;
    let bundle =
        [("name", "Suite"), ("slug", "suite"), ("product_slugs", "editor"), ("product_slugs", "theme")];
    staff.submit("/console/products/bundles/new", &bundle).await.leads_to();
    let provisioned = staff
        .submit("/console/provision", &[("customer_email", CUSTOMER), ("product_slug", "bundle:suite")])
        .await;
    let key_page = provisioned.leads_to().split('?').next().unwrap();
    staff.submit(&format!("{key_page}/rotate"), &[("reason", "Leaked")]).await.leads_to();
    staff
        .submit(
            &format!("{key_page}/transfer"),
            &[("reason", "Sold"), ("customer_email", "heir@example.com")],
        )
        .await
        .leads_to();
    let page = staff.page(key_page).await;
    assert!(
        ["as the bundle suite", "Reason: Leaked", "<h1>heir@example.com"]
            .iter()
            .all(|words| page.contains(words))
    );
    assert_eq!(
        shop.public
            .status(between(&page, r#"<code class="key">"#, "<"))
            .await
            .expect(200)
            .list("licenses")
            .len(),
        2
    );

    staff.submit("/console/webhooks/new", &[("url", "http://127.0.0.1/")]).await.complaint("url");
    let added = staff
        .submit("/console/webhooks/new", &[("url", "https://hooks.invalid/"), ("types", "LicenseRenewed")])
        .await;
    assert!(added.text.contains("whsec_"));
    let listed = async || shop.brand.get("/brands/webhooks").await.expect(200);
    let path = format!("/console/webhooks/{}", listed().await["webhooks"][0].text("id"));
    staff.submit(&format!("{path}/replay"), &[("from", "1")]).await.leads_to();
    assert!(staff.page(&path).await.contains("<dd>1 of "));
    staff.submit(&format!("{path}/remove"), &[]).await.leads_to();
    assert_eq!(listed().await["webhooks"], json!([]));
}

#[tokio::test]
async fn a_product_of_14_days_expires_after_14_days_however_it_is_provisioned() {
    let stripe = StripeDouble::start().await;
    let shop = Shop::open_with(&stripe.settings()).await;
    let plan = json!({"price": 5, "interval": "once", "stripe_price_id": "price_lifetime"});
    shop.brand.add_product("trial", json!({"duration_days": 14, "plan": plan})).await;
    shop.brand.add_organization("Studio").await;

    shop.brand.provision(json!({"product_slug": "trial"})).await;
    shop.staff()
        .await
        .submit("/console/provision", &[("customer_email", CUSTOMER), ("product_slug", "trial")])
        .await
        .leads_to();
    let order = json!({"price_id": "price_lifetime", "seats": 1, "success_url": "https://example.com"});
    let link =
        shop.customer(crate::harness::OWNER).await.post("/subscriptions/checkout", order).await.expect(200);
    stripe.account().pay(link.text("session_id"));
    shop.ledger.run(&["stripe", "sync"]).await.expect(0);

    let listed = shop.brand.get("/brands/licenses").await.expect(200);
    assert_eq!(listed.list("licenses").len(), 3);
    for license in listed.list("licenses") {
        let [created, expires] =
            ["created_at", "expires_at"].map(|field| license.text(field).parse::<DateTime<Utc>>().unwrap());
        assert!((expires - created - TimeDelta::days(14)).abs() < TimeDelta::seconds(1), "{license}");
    }
}
