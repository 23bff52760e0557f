//! The catalog through the console's forms.

use serde_json::{Value, json};

use crate::harness::{
    CUSTOMER, Fields, License, Shop, Visitor, assert_includes, days_from_now, hidden, site,
};

async fn product(shop: &Shop, index: usize) -> Value {
    shop.brand.get("/brands/products").await.expect(200)["products"][index].clone()
}

#[tokio::test]
async fn staff_set_up_an_edition_with_its_prices() {
    let shop = Shop::open().await;
    let staff = shop.staff().await;
    let fields = [
        ("name", "Agency"),
        ("slug", "agency"),
        ("edition_of", "editor"),
        ("duration", "1"),
        ("unit", "years"),
        ("updates_days", "365"),
        ("trial_days", "14"),
        ("offline_days", "7"),
        ("no_license_files", "on"),
        ("seats_per_unit", "Unlimited"),
    ];
    for wrong in [("edition_of", "nothing"), ("duration", "101"), ("seats_per_unit", "many")] {
        staff.submit("/console/products/new", &[&[wrong], &fields[..]].concat()).await.complaint(wrong.0);
    }
    staff.submit("/console/products/new", &fields).await.leads_to();

    let prices = "/console/products/agency/prices";
    let add = async |list: &str, more: &[(&str, &str)]| {
        staff
            .submit(
                &format!("{list}/new"),
                &[more, &[("price", "39"), ("currency", "EUR"), ("interval", "monthly")]].concat(),
            )
            .await
    };
    add(prices, &[("stripe_price_id", "price_1")]).await.leads_to();
    add(prices, &[("stripe_price_id", "price_1")]).await.complaint("stripe_price_id");
    add(prices, &[("lifetime", "on")]).await.complaint("lifetime");
    add(prices, &[("price", "0999.50"), ("interval", "once"), ("lifetime", "on")]).await.leads_to();
    assert_includes(
        &product(&shop, 1).await,
        json!({
            "edition_of": "editor", "duration_years": 1, "updates_days": 365, "trial_days": 14, "offline_days": 7, "license_files": false,
            "seats_per_unit": "unlimited", "prices": [{"price": 39, "currency": "eur"}, {"price": 999.5, "lifetime": true}],
        }),
    );

    let (second, first) = (format!("{prices}/2/remove"), format!("{prices}/1/remove"));
    let opened = staff.page(&first).await;
    staff.submit(&first, &[]).await.leads_to();
    assert_eq!(
        staff.submit(&first, &[("shown", hidden(&opened, "shown"))]).await.status,
        409,
        "it is another price now"
    );
    assert_eq!(staff.status(&second).await, 404);
    staff
        .submit("/console/products/agency/edit", &[&[("archived", "on")], &fields[..]].concat())
        .await
        .leads_to();
    assert_includes(&product(&shop, 1).await, json!({"archived": true, "prices": [{"lifetime": true}]}));
    assert!(!staff.page("/console/provision").await.contains("Agency"));

    staff
        .submit(
            "/console/products/bundles/new",
            &[("name", "All"), ("slug", "all"), ("product_slugs", "editor")],
        )
        .await
        .leads_to();
    add("/console/products/bundles/all/prices", &[("seats_per_unit", "2")]).await.leads_to();
    let bundles = shop.brand.get("/brands/bundles").await.expect(200);
    assert_includes(&bundles["bundles"][0]["prices"], json!([{"price": 39, "seats_per_unit": 2}]));
}

#[tokio::test]
async fn staff_place_an_order_convert_a_trial_and_move_dates() {
    let shop = Shop::with_editions().await;
    shop.brand.add_product("forms", json!({"default_seat_limit": 1})).await;
    let staff = shop.staff().await;
    let order = [
        ("customer_email", CUSTOMER),
        ("product_slug", "editor"),
        ("seat_limit", "unlimited"),
        ("lifetime", "on"),
        ("product_slugs", "forms"),
    ];
    staff
        .submit("/console/provision", &[&[("seat_limit", "0")], &order[..]].concat())
        .await
        .complaint("seat_limit");
    staff.submit("/console/provision", &order).await.leads_to();
    let found = shop.brand.search(CUSTOMER).await.expect(200);
    let key = &found["licenses"][0]["license_key_id"];
    assert_includes(
        &found["licenses"],
        json!([{"expires_at": null, "seats_total": null}, {"license_key_id": key, "seats_total": 1}]),
    );

    let trial = License::given_by(shop.public.start_trial(&site(1), json!({})).await.expect(201));
    let desk = staff.page("/console").await;
    assert!(desk.contains("No customer yet") && !desk.contains("Erased"));
    let act = async |name: &str, fields: &[(&str, &str)]| {
        staff
            .page(staff.submit(&format!("/console/licenses/{}/{name}", trial.id), fields).await.leads_to())
            .await
    };
    assert!(
        act("plan", &[("product_slug", "business"), ("expiry", "usual")])
            .await
            .contains("its term starts now")
    );
    assert!(
        act("plan", &[("product_slug", "editor"), ("expiry", "usual")]).await.contains("The expiry stays")
    );
    let expiry = shop.brand.license(&trial).await["expires_at"].clone();
    let (day, until) = (&expiry.as_str().unwrap()[..10], &days_from_now(30)[..10]);
    assert!(act("dates", &[("expires_at", day), ("updates_until", until)]).await.contains("Updates until"));
    let dated = shop.brand.license(&trial).await;
    assert_includes(
        &dated,
        json!({"is_trial": false, "expires_at": expiry, "updates_until": format!("{until}T23:59:59Z")}),
    );
    act("renew", &[("count", "4"), ("unit", "years")]).await;
    assert_eq!(
        shop.brand.license(&trial).await.time("expires_at"),
        dated.time("expires_at") + chrono::Months::new(48)
    );

    let erase = format!("/console/keys/{}/erase", dated.text("license_key_id"));
    assert!(
        staff
            .page(staff.submit(&erase, &[("reason", "customer_request")]).await.leads_to())
            .await
            .contains("Erased customer")
    );
    shop.assert_consistent().await;
}

#[tokio::test]
async fn staff_make_redeem_and_withdraw_codes_that_an_auditor_cannot_read() {
    let shop = Shop::open().await;
    let staff = shop.staff().await;
    let batch = [("name", "Deal"), ("product_slug", "editor"), ("count", "2"), ("lifetime", "on")];
    staff
        .submit("/console/codes/new", &[&[("count", "200,000")], &batch[..]].concat())
        .await
        .complaint("count");
    staff.submit("/console/codes/new", &batch).await.leads_to();
    let id = shop.brand.get("/brands/batches").await.expect(200)["batches"][0].text("id").to_owned();
    let file = staff.page(&format!("/console/codes/{id}/file")).await;
    let codes = Vec::from_iter(file.lines().skip(1).map(|line| line.split_once(',').unwrap().0));
    let key_page =
        async |code| staff.page(staff.client.get(&format!("/console?q={code}")).await.leads_to()).await;
    let redeem = async |code| {
        staff.submit("/console/codes/redeem", &[("license_key", code), ("customer_email", CUSTOMER)]).await
    };

    assert!(key_page(codes[0]).await.contains("not redeemed yet"));
    redeem(codes[0]).await.leads_to();
    redeem(codes[0]).await.complaint("license_key");
    staff.submit(&format!("/console/codes/{id}/withdraw"), &[]).await.leads_to();

    assert!(
        key_page(codes[0]).await.contains(CUSTOMER)
            && key_page(codes[1]).await.contains("withdrawn before it was redeemed")
    );
    let auditor =
        Visitor::of_console(&shop.node, &shop.brand.issue_api_key(json!({"scope": "auditor"})).await).await;
    assert!(auditor.page("/console/codes").await.contains("1 of 2"));
    assert_eq!(auditor.status(&format!("/console/codes/{id}/file")).await, 403);
}
