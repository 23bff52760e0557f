//! The console's search, forms and key page.

use serde_json::json;

use super::{action, key_page};
use crate::harness::{CUSTOMER, Fields, Shop, Visitor, assert_includes, between, encode, hidden, site};

#[tokio::test]
async fn one_box_finds_an_email_a_key_or_a_site() {
    let shop = Shop::open().await;
    let (license, rival) = (shop.brand.provision(json!({})).await, shop.add_rival().await);
    let theirs = rival.provision(json!({"product_slug": "theme"})).await;
    shop.seat(&license, "https://www.Bücher.example/shop").await;
    shop.seat(&theirs, "https://theirs.example.com").await;
    let staff = shop.staff().await;
    let search = async |wanted: &str| staff.client.get(&format!("/console?q={}", encode(wanted))).await;

    assert_eq!(
        search(&format!(" {}\u{200b}", license.key.to_lowercase())).await.leads_to(),
        key_page(&license)
    );
    assert_eq!(search(license.answer.text("license_key_id")).await.leads_to(), key_page(&license));
    assert!(search("xn--bcher-kva.example").await.text.contains(&key_page(&license)));
    let by_email = search(CUSTOMER).await.text;
    assert!(by_email.contains(&key_page(&license)) && by_email.contains("at Rival"));
    assert!(!by_email.contains(&key_page(&theirs)));
    for foreign in [&theirs.key, "theirs.example.com", &"x".repeat(600)] {
        assert!(search(foreign).await.text.contains("Nothing found"));
    }
    assert_eq!(shop.db().count_events_of("CustomerSearched").await, 1);
}

#[tokio::test]
async fn each_action_lands_in_the_log_with_its_actor() {
    let shop = Shop::open().await;
    let (license, staff) =
        (shop.brand.provision(json!({"expires_at": "2999-01-01"})).await, shop.staff().await);

    assert_eq!(
        staff.submit(&action(&license, "suspend"), &[]).await.complaint("reason"),
        "Must not be empty."
    );
    assert!(
        staff
            .submit(&action(&license, "seats"), &[("seat_limit", "0")])
            .await
            .complaint("seat_limit")
            .contains("from 1")
    );
    assert!(
        staff
            .submit(&action(&license, "renew"), &[("count", "soon")])
            .await
            .complaint("count")
            .contains("whole number")
    );
    for (name, field) in [
        ("suspend", ("reason", "Abuse")),
        ("resume", ("reason", "")),
        ("seats", ("unlimited", "on")),
        ("renew", ("count", "1")),
        ("cancel", ("reason", "Refunded")),
    ] {
        assert!(
            staff.submit(&action(&license, name), &[field]).await.leads_to().starts_with(&key_page(&license))
        );
    }

    assert_eq!(
        shop.db().history(&license).await[1..],
        ["LicenseSuspended", "LicenseResumed", "SeatLimitChanged", "LicenseRenewed", "LicenseCancelled"]
    );
    let events = shop.brand.get(&format!("/audit/license-keys/{}/events", license.key)).await.expect(200);
    let actors = events.each("events", "actor");
    assert!(actors.iter().all(|actor| *actor == actors[0]) && actors[0].starts_with("api_key:"));
}

#[tokio::test]
async fn a_form_that_is_sent_twice_acts_once() {
    let shop = Shop::open().await;
    let (license, staff) =
        (shop.brand.provision(json!({"expires_at": "2999-01-01"})).await, shop.staff().await);
    let (path, page) = (action(&license, "renew"), staff.page(&action(&license, "renew")).await);
    let fields = [("count", "10"), ("csrf", hidden(&page, "csrf")), ("once", hidden(&page, "once"))];

    let (first, second) = tokio::join!(staff.post(&path, &fields), staff.post(&path, &fields));

    assert_eq!(first.leads_to(), second.leads_to());
    assert_eq!(shop.db().count_events_of("LicenseRenewed").await, 1);
}

#[tokio::test]
async fn products_licenses_and_api_keys_are_managed() {
    let shop = Shop::open().await;
    let staff = shop.staff().await;
    let product =
        [("name", "Studio"), ("slug", "studio"), ("default_seat_limit", "2"), ("features", "a\r\n\r\nb")];

    staff.submit("/console/products/new", &product).await.leads_to();
    let again = staff.submit("/console/products/new", &product).await;
    assert!(again.complaint("slug").contains("already exists") && again.text.contains(r#"value="Studio""#));
    let order = [("customer_email", CUSTOMER), ("product_slug", "studio"), ("seat_limit", "9")];
    staff.submit("/console/provision", &order).await.leads_to();
    let change = [product[0], product[2], ("features", "c"), ("apply_to_existing", "on")];
    staff.submit("/console/products/studio/edit", &change).await.leads_to();

    let listed = shop.brand.get("/brands/licenses").await.expect(200);
    assert_includes(&listed["licenses"][0], json!({"seat_limit": 9, "features": ["c"]}));

    let issued = staff.submit("/console/api-keys/new", &[("name", "Audit firm"), ("scope", "auditor")]).await;
    let auditor = Visitor::of_console(&shop.node, between(&issued.text, r#"id="secret">"#, "<")).await;
    assert_eq!(auditor.status("/console").await, 200);
    let id = shop.brand.get("/brands/api-keys").await.expect(200)["api_keys"][1].text("id").to_owned();
    staff.submit(&format!("/console/api-keys/{id}/revoke"), &[]).await.leads_to();
    assert_eq!(auditor.client.get("/console").await.leads_to(), "/console/sign-in");
}

#[tokio::test]
async fn an_erasure_needs_the_address_and_a_ground() {
    let shop = Shop::open().await;
    let (license, staff) = (shop.brand.provision(json!({})).await, shop.staff().await);
    shop.seat(&license, &site(1)).await;
    let (path, ground) = (format!("{}/erase", key_page(&license)), ("reason", "customer_request"));

    staff.submit(&path, &[ground, ("email", "other@example.com")]).await.complaint("email");
    staff.submit(&path, &[("email", CUSTOMER)]).await.complaint("reason");
    staff.submit(&path, &[ground, ("email", CUSTOMER)]).await.leads_to();

    let page = staff.page(&key_page(&license)).await;
    assert!(page.contains("Reason: The customer asked for it"));
    assert!(![CUSTOMER, &license.key, &site(1), "/renew"].iter().any(|gone| page.contains(gone)));
    assert!(staff.page(&format!("/console?q={}", encode(&site(1)))).await.contains("Nothing found"));
    shop.assert_consistent().await;
}

#[tokio::test]
async fn a_key_with_many_sites_is_paged_and_one_of_them_can_be_found() {
    let shop = Shop::open_without_rate_limits().await;
    let (license, staff) = (shop.brand.provision(json!({"seat_limit": 100})).await, shop.staff().await);
    for number in 0..30 {
        shop.seat(&license, &site(number)).await;
    }
    let seats_on = |page: &str| page.matches(">Free the seat<").count();

    let first = staff.page(&key_page(&license)).await;
    let second =
        staff.page(&format!("{}?cursor={}", key_page(&license), between(&first, "?cursor=", "\""))).await;
    let found = staff.page(&format!("{}?site={}", key_page(&license), encode(&site(28)))).await;
    let oldest =
        staff.page(&format!("{}?event={}", key_page(&license), between(&first, "?event=", "#"))).await;

    assert_eq!([&first, &second, &found].map(|page| seats_on(page)), [25, 5, 1]);
    assert_eq!([&first, &oldest].map(|page| page.matches(">Proof<").count()), [25, 7]);
    for odd in ["at=0001-01-01", "at=9999-12-31", "at=soon", "event=0", "event=99999"] {
        staff.page(&format!("{}?{odd}", key_page(&license))).await;
    }
}

#[tokio::test]
async fn a_stale_product_form_undoes_nothing() {
    let shop = Shop::open().await;
    let (staff, path) = (shop.staff().await, "/console/products/editor/edit");
    let page = staff.page(path).await;
    let fields = [("name", "Editor"), ("default_seat_limit", "1,000"), ("shown", hidden(&page, "shown"))];

    shop.brand.patch("/brands/products/editor", json!({"grace_days": 7})).await.expect(200);

    assert_eq!(staff.submit(path, &fields).await.status, 409);
    assert_eq!(shop.brand.get("/brands/products").await.expect(200)["products"][0]["grace_days"], 7);
    let page = staff.page(path).await;
    staff.submit(path, &[fields[0], fields[1], ("shown", hidden(&page, "shown"))]).await.leads_to();
    assert_eq!(
        shop.brand.get("/brands/products").await.expect(200)["products"][0]["default_seat_limit"],
        1000
    );
}

#[tokio::test]
async fn the_search_explains_a_members_key_and_a_near_miss() {
    let shop = Shop::open().await;
    let license =
        shop.brand.provision(json!({"organization_id": shop.brand.add_organization("Studio").await})).await;
    shop.seat(&license, "https://example.com/shop").await;
    let staff = shop.staff().await;

    let found = staff
        .page(&format!("/console?q={}", encode(&format!("A Member <{}>", crate::harness::MEMBER))))
        .await;
    let asked = staff.page(&format!("{}?site=example.com", key_page(&license))).await;

    assert!(found.contains(&key_page(&license)));
    assert!(
        ["<strong>Studio", "No: example.com", ">https://example.com/shop</a>, from"]
            .iter()
            .all(|words| asked.contains(words))
    );
    assert_eq!(staff.client.get(&format!("/console?q={}", license.id)).await.leads_to(), key_page(&license));
}
