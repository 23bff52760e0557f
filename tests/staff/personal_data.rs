//! A person's page, the export of their data, and the preview of their erasure.

use serde_json::{Value, json};

use crate::harness::{CUSTOMER, Deal, Fields, MEMBER, OWNER, Shop, assert_includes, merged, wait_until};

async fn export(shop: &Shop, email: &str) -> Value {
    shop.brand.get(&format!("/brands/customers/export?customer_email={email}")).await.expect(200)
}

#[tokio::test]
async fn each_owner_of_a_key_gets_their_own_time_and_nothing_of_the_others() {
    let shop = Shop::open().await;
    let order = json!({"customer_email": "seller@example.com", "customer_name": "seller-name", "order_ref": "seller-order"});
    let license = shop.brand.provision(order).await;
    let key = license.key_path();
    let leave_traces = async |name: &str, text: &str| {
        shop.public.activate(text, &format!("{name}-laptop")).await.expect(201);
        shop.brand.post(&format!("{key}/notes"), json!({"text": format!("{name}-note")})).await.expect(201);
        shop.brand
            .amend(&license, json!({"seat_limit": name.len(), "reason": format!("{name}-reason")}))
            .await;
    };
    leave_traces("seller", &license.key).await;
    let sold = shop
        .brand
        .post(&format!("{key}/transfer"), json!({"customer_email": "heir@example.com"}))
        .await
        .expect(200);
    leave_traces("heir", sold.text("key")).await;

    let (seller, heir) = (export(&shop, "seller@example.com").await, export(&shop, "heir@example.com").await);

    let former = json!({"relation": "former_owner", "key": null, "licenses": [{"seats_total": 6, "order_ref": "seller-order"}]});
    assert_includes(&seller["license_keys"], json!([former]));
    assert_includes(&heir["license_keys"], json!([{"relation": "owner", "key": sold["key"]}]));
    for (export, own, other) in [(seller.to_string(), "seller", "heir"), (heir.to_string(), "heir", "seller")]
    {
        assert!(
            ["laptop", "note", "reason"].iter().all(|what| export.contains(&format!("{own}-{what}"))),
            "{export}"
        );
        assert!(!export.contains(other), "{export}");
    }
    assert_includes(&export(&shop, "nobody@example.com").await, json!({"license_keys": [], "purchases": []}));
}

#[tokio::test]
async fn an_order_is_in_the_export_of_whoever_had_the_key_when_it_was_recorded() {
    let shop = Shop::open().await;
    let license =
        shop.brand.provision(json!({"order_ref": "first-order", "metadata": {"vat": "first-vat"}})).await;
    let transfer = json!({"customer_email": "heir@example.com"});
    shop.brand.post(&format!("{}/transfer", license.key_path()), transfer).await.expect(200);

    let path = format!("/brands/licenses/{}", license.id);
    shop.brand.patch(&path, json!({"order_ref": "second-order"})).await.invalid("metadata");
    shop.brand.amend(&license, json!({"order_ref": "second-order", "metadata": {"vat": "second-vat"}})).await;

    for (email, own, other) in [(CUSTOMER, "first", "second"), ("heir@example.com", "second", "first")] {
        let data = export(&shop, email).await.to_string();
        assert!(data.contains(&format!("{own}-vat")) && !data.contains(&format!("{other}-")), "{data}");
    }
}

#[tokio::test]
async fn erasing_a_corrected_address_claims_no_more_than_that() {
    let shop = Shop::open().await;
    let key = shop.brand.provision(json!({"customer_email": OWNER})).await.key_path();
    shop.brand.patch(&key, json!({"customer_email": CUSTOMER})).await.expect(200);

    let form = shop.staff().await.page(&format!("/console/customer/erase?customer_email={OWNER}")).await;
    let erasure =
        shop.brand.post("/brands/customers/erase", json!({"customer_email": OWNER})).await.expect(200);

    assert!(form.contains("notes and reasons stay") && !form.contains("Kept"), "{form}");
    let nothing_else = json!({"license_keys_erased": 0, "licenses_cancelled": 0, "memberships_erased": 0});
    assert_eq!(erasure, merged(nothing_else, json!({"corrected_addresses_erased": 1})));
}

#[tokio::test]
async fn an_erasure_takes_the_address_and_no_other_out_of_an_imports_problems() {
    let shop = Shop::open().await;
    let staff = shop.staff().await;
    let theirs = ["Émile+1@Example.com", "From:\némile+1@example.com."];
    let others = [
        "émile1@example.com",
        "j.émile+1@example.com",
        "émile+1@example.com.au",
        "émile+1@example.community",
    ];
    let row = |(number, cell)| format!("OLD-{number},a@example.com,\"{cell}\"\n");
    let rows = String::from_iter(theirs.iter().chain(&others).enumerate().map(row));
    let shifted = format!("license_key,customer_email,product_slug\n{rows}");
    let result =
        staff.open("/console/import").await.upload(&[], shifted.as_bytes()).await.leads_to().to_owned();
    assert!(staff.finished_page(&result).await.contains(theirs[0]));

    shop.brand
        .post("/brands/customers/erase", json!({"customer_email": "émile+1@example.com"}))
        .await
        .expect(200);

    let page = staff.page(&result).await;
    assert!(!page.contains(theirs[0]) && page.matches("[erased]").count() == theirs.len(), "{page}");
    assert!(others.iter().all(|address| page.contains(address)), "{page}");
}

#[tokio::test]
async fn a_buyers_page_and_export_have_their_keys_purchases_mails_and_notes() {
    let (shop, deal) = (Shop::open_for_webhooks(&[]).await, Deal::new("buyer"));
    shop.hear(&deal.purchase()).await;
    let (email, second) =
        ("buyer@example.com", shop.brand.provision(json!({"customer_email": "buyer@example.com"})).await);
    shop.brand
        .post(&format!("{}/notes", second.key_path()), json!({"text": "Prefers mail"}))
        .await
        .expect(201);
    wait_until("the mail is recorded", async || !export(&shop, email).await.list("mails").is_empty()).await;

    let data = export(&shop, email).await;
    let page = shop.staff().await.page(&format!("/console/customer?customer_email={email}")).await;

    assert_includes(
        &data,
        json!({"purchases": [{}], "mails": [{"state": "sent"}], "license_keys": [{}, {}]}),
    );
    let subject = data["mails"][0].text("subject");
    for shown in
        [data.each("license_keys", "id"), vec![subject, "Prefers mail", &deal.subscription_id()]].concat()
    {
        assert!(page.contains(shown), "{shown} is not in {page}");
    }
}

#[tokio::test]
async fn a_dry_run_of_an_erasure_writes_nothing_and_tells_what_the_erasure_then_does() {
    let shop = Shop::open().await;
    let organization = shop.brand.add_organization("Studio").await;
    shop.brand.provision(json!({"customer_email": OWNER, "organization_id": organization})).await;
    shop.brand.provision(json!({"customer_email": OWNER})).await;
    let erase = async |dry_run| {
        shop.brand
            .post("/brands/customers/erase", json!({"customer_email": OWNER, "dry_run": dry_run}))
            .await
            .expect(200)
    };
    let events = shop.db().event_count().await;

    let preview = erase(true).await;
    let form = shop.staff().await.page(&format!("/console/customer/erase?customer_email={OWNER}")).await;

    assert_eq!(shop.db().event_count().await, events);
    assert!(form.contains("1 key that others use"), "{form}");
    assert_includes(
        &preview,
        json!({"license_keys_erased": 1, "license_keys_kept": 1, "memberships_erased": 1}),
    );
    assert_eq!(merged(erase(false).await, json!({"dry_run": true})), preview);
}

#[tokio::test]
async fn a_former_owner_and_a_plain_member_are_found_and_erased_at_the_desk() {
    let shop = Shop::open().await;
    shop.brand.add_organization("Studio").await;
    let license = shop.brand.provision(json!({})).await;
    let transfer = json!({"customer_email": "heir@example.com"});
    let sold = shop.brand.post(&format!("{}/transfer", license.key_path()), transfer).await.expect(200);
    let admin = shop.hire("admin").await;

    let replaced = admin.notice_after(admin.client.get(&format!("/console?q={}", license.key)).await).await;
    assert!(replaced.contains("was replaced"), "{replaced}");
    for email in [CUSTOMER, MEMBER] {
        let is_found =
            async || admin.page(&format!("/console?q={email}")).await.contains("/console/customer?");
        assert!(is_found().await);
        let form = admin.open(&format!("/console/customer/erase?customer_email={email}")).await;
        assert!(
            form.complete(&[("email", email), ("reason", "customer_request")]).await.contains("was erased")
        );
        assert!(!is_found().await);
    }
    assert_eq!(shop.public.standing(sold.text("key")).await["is_valid"], true);
}

#[tokio::test]
async fn an_erasure_takes_the_mails_to_a_corrected_address_unless_that_is_another_customers() {
    let shop = Shop::open().await;
    shop.brand.provision(json!({"customer_email": OWNER})).await;
    for wrong in ["typo@example.com", OWNER] {
        let key = shop.brand.provision(json!({"customer_email": wrong})).await.key_path();
        shop.brand.post(&format!("{key}/send"), json!({})).await.expect(202);
        wait_until("the mail is recorded", async || !export(&shop, wrong).await.list("mails").is_empty())
            .await;
        shop.brand.patch(&key, json!({"customer_email": CUSTOMER})).await.expect(200);
    }

    shop.brand.post("/brands/customers/erase", json!({"customer_email": CUSTOMER})).await.expect(200);

    assert_eq!(
        (shop.db().count("live.sent_mails").await, export(&shop, OWNER).await.list("mails").len()),
        (1, 1)
    );
    assert_eq!(["typo@example.com", OWNER].map(|address| shop.ledger.mails_to(address).len()), [0, 1]);
}

#[tokio::test]
async fn an_auditor_is_not_shown_a_key_that_was_pasted_into_a_note_or_a_reason() {
    let shop = Shop::open().await;
    let (license, auditor) = (shop.brand.provision(json!({})).await, shop.auditor().await);
    shop.import_licenses("editor", 1).await;
    let (key, secrets) = (license.key_path(), [license.key.as_str(), "editor-KEY-00000000"]);
    for (secret, seats) in secrets.into_iter().zip(8..) {
        shop.brand
            .post(&format!("{key}/notes"), json!({"text": format!("They wrote:\n{secret}")}))
            .await
            .expect(201);
        shop.brand.amend(&license, json!({"seat_limit": seats, "reason": format!("For {secret}.")})).await;
    }
    shop.brand.post(&format!("{key}/notes"), json!({"text": "Prefers telephone-calls"})).await.expect(201);
    let audit = key.replace("brands", "audit");

    for path in [
        key,
        format!("{audit}/events"),
        format!("{audit}/disclosure"),
        format!("/brands/customers/export?customer_email={CUSTOMER}"),
    ] {
        let [whole, masked] = [shop.brand.get(&path).await.text, auditor.get(&path).await.text];
        assert!(secrets.iter().all(|secret| whole.contains(secret) && !masked.contains(secret)), "{masked}");
        assert!(masked.contains("Prefers telephone-calls"), "{masked}");
    }
}

#[tokio::test]
async fn an_auditor_is_not_shown_a_key_in_an_order_or_a_name() {
    let shop = Shop::open().await;
    let (old, auditor) = (shop.brand.provision(json!({})).await.key, shop.auditor().await);
    let order = json!({"order_ref": format!("Upgrade of {old}"), "metadata": {"old": old, "po": 4}, "customer_name": old});
    let license = shop.brand.provision(order).await;

    for path in [
        license.key_path(),
        format!("/brands/licenses/{}", license.id),
        "/brands/licenses".to_owned(),
        format!("/brands/customers/export?customer_email={CUSTOMER}"),
    ] {
        let masked = auditor.get(&path).await.expect(200).to_string();
        assert!(!masked.contains(&old) && masked.contains(r#""old":"ACME-****""#), "{masked}");
    }
}
