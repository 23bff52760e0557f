//! What any form must do: refuse when it is stale, act once, drop no input, and tell the truth.

use futures::future::join_all;
use serde_json::json;

use super::office::Office;
use crate::harness::{CUSTOMER, Fields, Shop, Visitor, between, site, tally, wait_until};
use crate::pages::{action, key_page};

const REASON: (&str, &str) = ("reason", "Asked for");
const EDIT: &str = "/console/products/editor/edit";

#[tokio::test]
async fn a_stale_form_shows_what_changed_keeps_what_was_typed_and_can_go_on() {
    let shop = Shop::open().await;
    let license = shop.brand.provision(json!({})).await;
    shop.brand.amend(&license, json!({"status": "suspended"})).await;
    let form = shop.hire("support").await.open(&action(&license, "resume")).await;
    shop.brand.amend(&license, json!({"status": "cancelled", "reason": "Fraud"})).await;

    let again = form.refused(409, &[REASON]).await;

    assert!(again.page.contains("<td>Status</td><td>Suspended</td><td>Cancelled</td>"), "{}", again.page);
    assert_eq!(
        (again.value("reason"), shop.brand.license(&license).await.text("status")),
        (REASON.1, "cancelled")
    );
    again.complete(&[]).await;
    assert_eq!(shop.brand.license(&license).await["status"], "valid");
}

#[tokio::test]
async fn of_two_people_with_the_same_form_only_the_first_acts() {
    let Office { shop, admin, license, .. } = Office::open().await;
    let (other, key) = (shop.staff().await, key_page(&license));
    let webhook = shop.brand.get("/brands/webhooks").await.expect(200)["webhooks"][0].text("id").to_owned();
    for (path, typed) in [
        (action(&license, "renew"), &[][..]),
        (action(&license, "seats"), &[("seat_limit", "7")]),
        (action(&license, "dates"), &[("expires_at", "2030-01-01")]),
        (action(&license, "suspend"), &[REASON]),
        (format!("{key}/correct"), &[("customer_name", "Short")]),
        (format!("{key}/rotate"), &[REASON]),
        (format!("{key}/transfer"), &[("customer_email", CUSTOMER), REASON]),
        (format!("/console/webhooks/{webhook}/replay"), &[]),
        ("/console/products/bundles/all/edit".to_owned(), &[("name", "Everything")]),
        ("/console/licenses/bulk/confirm?action=suspend".to_owned(), &[REASON]),
    ] {
        let (first, second) = (admin.open(&path).await, other.open(&path).await);
        first.complete(typed).await;
        second.refused(409, typed).await;
    }
}

#[tokio::test]
async fn a_release_or_bundle_that_was_made_anew_is_not_removed_by_an_old_form() {
    let Office { shop, admin, .. } = Office::open().await;
    let (release, bundle) = ("/products/long/releases/1.0", "/bundles/all");
    let forms = [
        admin.open(&format!("/console{release}/withdraw")).await,
        admin.open(&format!("/console/products{bundle}/remove")).await,
    ];
    for path in [release, bundle] {
        shop.brand.delete(&format!("/brands{path}")).await.expect(200);
    }
    let zip = crate::switching::zip_of(&[("long/long.php", b"<?php // Mended")]);
    shop.brand
        .upload("/brands/products/long/releases", &[("version", "1.0")], &[("file", &zip)])
        .await
        .expect(201);
    shop.brand
        .post("/brands/bundles", json!({"slug": "all", "name": "All", "product_slugs": ["long"]}))
        .await
        .expect(201);

    for form in forms {
        let again = form.refused(409, &[]).await;
        let answers = join_all([again.send(&[]), again.send(&[])]).await;
        assert_eq!(tally(&answers), ["2 x 303"]);
    }
}

#[tokio::test]
async fn renewals_that_race_on_two_nodes_add_one_period() {
    let shop = Shop::open_without_rate_limits().await;
    let (license, other_node) =
        (shop.brand.provision(json!({"expires_at": "2090-01-01"})).await, shop.ledger.serve().await);
    let (staff, mut forms) = (shop.staff().await, Vec::new());
    for node in [&shop.node, &other_node].repeat(4) {
        forms.push(staff.on(node).open(&action(&license, "renew")).await);
    }

    let answers = join_all(forms.iter().map(|form| form.send(&[("count", "10")]))).await;

    assert_eq!(tally(&answers), ["1 x 303", "7 x 409"]);
    assert_eq!(shop.brand.license(&license).await["expires_at"], "2090-01-11T23:59:59Z");
}

#[tokio::test]
async fn saving_an_old_form_of_a_product_undoes_nobodys_change() {
    let shop = Shop::open().await;
    let form = shop.staff().await.open(EDIT).await;
    shop.brand.change_product("editor", json!({"grace_days": 5})).await.expect(200);

    form.refused(409, &[("name", "Editor 2")]).await.complete(&[]).await;

    let product = &shop.brand.get("/brands/products").await.expect(200)["products"][0];
    assert_eq!((product.text("name"), &product["grace_days"]), ("Editor 2", &json!(5)));
}

#[tokio::test]
async fn a_form_that_is_sent_twice_acts_once_and_gives_its_true_result() {
    let shop = Shop::open().await;
    let staff = shop.staff().await;
    let (form, order) =
        (staff.open("/console/provision").await, [("customer_email", CUSTOMER), ("product_slug", "editor")]);

    let (first, second) = tokio::join!(form.send(&order), form.send(&order));
    assert_eq!(first.leads_to(), second.leads_to());
    assert!(staff.notice_after(second).await.contains("The license was provisioned."));
    assert!(form.complete(&order).await.contains("The license was provisioned."));
    let altered = form.refused(409, &[("customer_email", "next@example.com"), order[1]]).await;

    assert_eq!(shop.db().count("read.licenses").await, 1);
    assert_eq!(altered.complete(&[]).await, "The license was provisioned.");
    assert_eq!(shop.db().count("read.licenses").await, 2);
}

#[tokio::test]
async fn input_is_saved_or_each_field_says_why_not() {
    let shop = Shop::open().await;
    shop.brand.provision(json!({})).await;
    let staff = shop.staff().await;

    let refused = staff
        .open("/console/provision")
        .await
        .send(&[("expires_at", "2027-02-30"), ("seat_limit", "many")])
        .await;
    for field in ["customer_email", "expires_at", "seat_limit"] {
        assert!(!refused.complaint(field).contains('_'));
    }
    assert_eq!(staff.open(EDIT).await.send(&[("tier", "")]).await.complaint("tier"), "Must not be empty.");

    let saved = staff.open(EDIT).await.complete(&[("default_seat_limit", "9")]).await;
    assert_eq!(saved, "Saved. Existing licenses keep their terms.");
    let refused = staff.open(EDIT).await.send(&[("apply_to_existing", "on")]).await;
    assert!(refused.complaint("apply_to_existing").starts_with("You changed no term"));
    let applied = staff.open(EDIT).await.complete(&[("apply_terms", "default_seat_limit")]).await;
    assert_eq!(applied, "Saved. That changed 1 existing license.");
}

#[tokio::test]
async fn a_notice_comes_from_what_happened_and_shows_once() {
    let shop = Shop::open().await;
    let (license, staff) = (shop.brand.provision(json!({})).await, shop.staff().await);
    let mut seats = Vec::new();
    for number in 0..3 {
        seats.push(action(&license, &format!("free/{}", shop.seat(&license, &site(number)).await)));
    }
    let change_seats =
        async |seats| staff.open(&action(&license, "seats")).await.complete(&[("seat_limit", seats)]).await;

    assert!(change_seats("3").await.starts_with("Nothing"));
    let old_form = staff.open(&seats[0]).await;
    shop.public.deactivate(&license.key, &site(0)).await.expect(200);
    shop.seat(&license, &site(0)).await;
    assert!(old_form.complete(&[REASON]).await.contains("has activated again"));
    assert!(change_seats("1").await.contains("over that limit, with 3 in use"));

    let freed = staff.open(&seats[1]).await.send(&[REASON]).await;
    assert!(staff.page(freed.leads_to()).await.contains("No seat is free, since 2 of 1"));
    assert!(!staff.page(freed.leads_to()).await.contains(r#"id="notice""#));
}

#[tokio::test]
async fn a_dry_run_leads_on_to_its_import_and_each_import_has_its_own_result() {
    let shop = Shop::open().await;
    let (staff, other) = (shop.staff().await, shop.hire("admin").await);
    let file = b"license_key,customer_email,product_slug,expires_at\nOLD-KEY-0001,old@example.com,editor,03/04/2090\n";

    let unclear = other.open("/console/import").await.upload(&[], file).await;
    let problem = other.finished_page(unclear.leads_to()).await;
    assert!(problem.contains("03/04/2027 means") && !problem.contains("--dates"), "{problem}");
    let checked = staff.open("/console/import").await.upload(&[("dates", "dmy")], file).await;
    let import_now = staff.form_in(&staff.finished_page(checked.leads_to()).await);
    for started in join_all([import_now.send(&[]), import_now.send(&[])]).await {
        assert!(
            staff.finished_page(started.leads_to()).await.contains("<dt>Imported</dt><dd>1 license</dd>")
        );
    }

    assert_eq!(shop.public.standing("OLD-KEY-0001").await["expires_at"], "2090-04-03T23:59:59Z");
    assert!(other.page(unclear.leads_to()).await.contains("1 problem"));
    assert_eq!(staff.page("/console/import/result").await.matches("/console/import/result/").count(), 3);
}

#[tokio::test]
async fn a_file_over_the_limit_keeps_the_other_fields() {
    let shop = Shop::open().await;
    let staff = shop.staff().await;

    let refused =
        staff.open("/console/import").await.upload(&[("dates", "mdy")], &vec![b'a'; 33 << 20]).await;

    assert!(refused.complaint("file").contains("32 MiB"), "{refused}");
    assert_eq!(staff.form_in(&refused.text).value("dates"), "mdy");
}

#[tokio::test]
async fn the_last_way_to_manage_a_brand_is_not_removed_without_a_warning() {
    let shop = Shop::open().await;
    let keys = shop.brand.get("/brands/api-keys").await.expect(200);
    let revoke = format!("/console/api-keys/{}/revoke", keys["api_keys"][0].text("id"));
    assert!(shop.staff().await.page(&revoke).await.contains("This is the last"));

    let remove = format!("/console/staff/{}/remove", shop.brand.add_staff("boss@example.com", "admin").await);
    assert!(shop.staff().await.page(&remove).await.contains("This is the last admin"));
}

#[tokio::test]
async fn a_stale_or_repeated_form_in_the_portal_frees_no_second_seat() {
    let shop = Shop::open().await;
    let license = shop.brand.provision(json!({})).await;
    let path = format!("/portal/licenses/{}/free/{}", license.id, shop.seat(&license, &site(1)).await);
    let customer = Visitor::of_portal(&shop, "acme", CUSTOMER).await;
    let (first, old) = (customer.open(&path).await, customer.open(&path).await);

    for _ in 0..2 {
        assert!(first.complete(&[]).await.contains("is free"));
    }
    shop.seat(&license, &site(1)).await;

    assert!(old.complete(&[]).await.contains("has activated again"));
    assert_eq!(shop.brand.license(&license).await["seats_used"], 1);
}

#[tokio::test]
async fn a_number_and_its_unit_are_kept_as_one_value() {
    let shop = Shop::open().await;
    shop.brand.change_product("editor", json!({"duration_days": 365})).await.expect(200);
    let form = shop.staff().await.open(EDIT).await;
    shop.brand.change_product("editor", json!({"duration_years": 1})).await.expect(200);

    let again = form.refused(409, &[("duration", "30")]).await;

    assert_eq!([again.value("duration"), again.value("unit")], ["30", "days"]);
}

#[tokio::test]
async fn a_form_whose_subject_was_removed_says_so_and_repeats_what_was_typed() {
    let shop = Shop::open().await;
    shop.brand
        .post("/brands/bundles", json!({"slug": "all", "name": "All", "product_slugs": ["editor"]}))
        .await
        .expect(201);
    let form = shop.staff().await.open("/console/products/bundles/all/edit").await;
    shop.brand.delete("/brands/bundles/all").await.expect(200);

    let refused = form.send(&[("name", "Everything")]).await;

    assert!(refused.status == 409 && refused.text.contains("You had typed “Everything”."), "{refused}");
}

#[tokio::test]
async fn a_bulk_change_reaches_no_more_licenses_than_its_dry_run_showed() {
    let shop = Shop::open().await;
    let form = shop.staff().await.open("/console/licenses/bulk/confirm?action=suspend").await;
    shop.brand.provision(json!({})).await;

    assert_eq!(form.refused(409, &[REASON]).await.complete(&[]).await, "Changed 1 license.");
}

#[tokio::test]
async fn going_back_from_a_new_secret_makes_no_second_one_unasked() {
    let shop = Shop::open().await;
    let form = shop.staff().await.open("/console/api-keys/new").await;
    let typed = [("scope", "auditor"), ("name", "First")];
    assert!(form.send(&typed).await.text.contains(r#"id="secret""#));

    assert!(
        form.refused(409, &[typed[0], ("name", "Second")]).await.page.contains("The API key was created.")
    );
    wait_until("the secret is no longer shown", async || form.send(&typed).await.status == 409).await;
    assert_eq!(shop.db().count_events_of("ApiKeyIssued").await, 2);
}

#[tokio::test]
async fn a_form_that_outlives_its_session_is_carried_neither_to_another_brand_nor_out_twice() {
    let shop = Shop::open().await;
    shop.add_rival().await.add_staff("admin@example.com", "admin").await;
    let (path, typed) = ("/console/staff/new", [("email", "temp@example.com"), ("role", "admin")]);
    let switch = async |from: &Visitor, brand| {
        Visitor::with_cookie_from(&shop.node, &from.press(path, "/console/brands", &[("brand", brand)]).await)
    };
    let at_acme = switch(&shop.hire("admin").await, "acme").await;
    let mut form = at_acme.open(path).await;
    form.complete(&typed).await;

    form.visitor = switch(&at_acme, "rival").await;
    let draft = Visitor::with_cookie_from(&shop.node, &form.send(&typed).await).cookie;
    let with_draft = |visitor: &Visitor| {
        Visitor { cookie: format!("{}; {draft}", visitor.cookie), ..visitor.clone() }.on(&shop.node)
    };

    let at_rival = with_draft(&form.visitor).open(path).await;
    assert!(
        at_rival.value("email").is_empty() && at_rival.page.contains("was for the brand acme"),
        "{}",
        at_rival.page
    );
    let back = with_draft(&switch(&form.visitor, "acme").await).open(path).await;
    assert!(
        back.value("email") == typed[0].1 && back.page.contains("with this result: Added temp@"),
        "{}",
        back.page
    );
}

#[tokio::test]
async fn pages_name_organizations_and_count_only_the_events_that_a_webhook_takes() {
    let shop =
        Shop::open_with(&[("LEDGER_WEBHOOKS_ALLOW_PRIVATE", "true"), ("LEDGER_BACKGROUND_WORK", "off")])
            .await;
    let webhook =
        json!({"url": format!("http://{}/hook", shop.node.address()), "types": ["LicenseProvisioned"]});
    shop.brand.post("/brands/webhooks", webhook).await.expect(201);
    let organization = shop.brand.add_organization("Studio").await;
    let license = shop.brand.provision(json!({"organization_id": organization})).await;
    let staff = shop.staff().await;

    let page = staff.page(&key_page(&license)).await;
    let history = between(&page, r#"<ol class="history">"#, "</ol>");

    assert!(history.contains("Studio") && !history.contains(&organization), "{history}");
    assert_eq!(between(&staff.page("/console/webhooks").await, r#""Behind by">"#, "<"), "1 event");
}

#[tokio::test]
async fn a_bundle_is_edited_but_its_stripe_price_goes_on_selling_the_same_products() {
    let shop = Shop::open().await;
    shop.brand.add_product("theme", json!({})).await;
    let prices = json!([{"price": 9, "stripe_price_id": "price_all"}]);
    shop.brand
        .post(
            "/brands/bundles",
            json!({"slug": "all", "name": "All", "product_slugs": ["editor"], "prices": prices}),
        )
        .await
        .expect(201);
    let (staff, both) = (shop.staff().await, [("product_slugs", "editor"), ("product_slugs", "theme")]);
    let form = async || staff.open("/console/products/bundles/all/edit").await;

    assert!(
        form()
            .await
            .send(&both)
            .await
            .complaint("product_slugs")
            .contains("price_all has sold other products")
    );
    shop.brand.patch("/brands/bundles/all", json!({"prices": []})).await.expect(200);
    form().await.complete(&both).await;

    assert_eq!(
        shop.brand.get("/brands/bundles").await.expect(200)["bundles"][0]["product_slugs"],
        json!(["editor", "theme"])
    );
}

#[tokio::test]
async fn a_prices_other_fields_are_not_saved_without_its_amount() {
    let shop = Shop::open().await;
    let refused = shop
        .staff()
        .await
        .open("/console/products/editor/prices/new")
        .await
        .send(&[("stripe_price_id", "price_1")])
        .await;

    assert_eq!(refused.complaint("price"), "Must not be empty.");
}

#[tokio::test]
async fn the_erasure_form_says_that_present_staff_keep_their_address() {
    let shop = Shop::open().await;
    let admin = shop.hire("admin").await;

    for (email, is_staff) in [("admin@example.com", true), (CUSTOMER, false)] {
        let form = admin.page(&format!("/console/customer/erase?customer_email={email}")).await;
        assert_eq!(form.contains("They are on the staff"), is_staff, "{form}");
    }
    let form = admin.open("/console/customer/erase?customer_email=admin@example.com").await;
    let notice = form.complete(&[("email", "admin@example.com"), ("reason", "customer_request")]).await;
    assert!(
        notice.starts_with("Nothing was changed") && notice.contains("They are on the staff"),
        "{notice}"
    );
}

#[tokio::test]
async fn a_form_on_a_key_that_was_erased_meanwhile_does_not_offer_to_go_on() {
    let shop = Shop::open().await;
    let (license, staff) = (shop.brand.provision(json!({})).await, shop.staff().await);
    let forms = [
        staff.open(&action(&license, "suspend")).await,
        staff.open(&format!("{}/correct", key_page(&license))).await,
    ];
    shop.brand.post("/brands/customers/erase", json!({"customer_email": CUSTOMER})).await.expect(200);

    for form in forms {
        let refused = form.send(&[REASON]).await;
        assert!(refused.status == 410 && refused.text.contains("was erased"), "{refused}");
    }
}

#[tokio::test]
async fn a_license_that_is_provisioned_expired_is_said_to_be_unusable() {
    let shop = Shop::open().await;
    let order = [("customer_email", CUSTOMER), ("product_slug", "editor"), ("expires_at", "2020-01-01")];

    let notice = shop.staff().await.open("/console/provision").await.complete(&order).await;

    assert_eq!(notice, "The license was provisioned. The license is expired, so it cannot be used.");
}

#[tokio::test]
async fn the_forms_of_two_tabs_both_outlive_their_session() {
    let shop = Shop::open().await;
    let (license, staff) = (shop.brand.provision(json!({})).await, shop.staff().await);
    let tabs = [
        (action(&license, "suspend"), REASON),
        (format!("{}/notes/new", key_page(&license)), ("text", "Called")),
    ];
    let forms = join_all(tabs.iter().map(|(path, _)| staff.open(path))).await;
    shop.db().execute("DELETE FROM live.browser_sessions").await.unwrap();
    let with = |visitor: &Visitor, draft: &str| {
        Visitor { cookie: format!("{}; {draft}", visitor.cookie), ..visitor.clone() }.on(&shop.node)
    };

    let mut draft = String::new();
    for (mut form, (_, typed)) in forms.into_iter().zip(&tabs) {
        form.visitor = with(&staff, &draft);
        draft = Visitor::with_cookie_from(&shop.node, &form.send(&[*typed]).await).cookie;
    }

    let again = with(&shop.staff().await, &draft);
    for (path, (field, typed)) in tabs {
        assert_eq!(again.open(&path).await.value(field), typed);
    }
}
