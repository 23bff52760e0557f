//! Rotation and transfer.

use serde_json::{Value, json};

use crate::harness::{
    Answer, CUSTOMER, Client, Deal, Fields, License, MEMBER, OWNER, Shop, Visitor, month, site, wait_until,
    within_a_second,
};

const HEIR: &str = "heir@example.com";

async fn reissue(brand: &Client, key: &str, how: &str, request: Value) -> Answer {
    brand.post(&format!("/brands/license-keys/{key}/{how}"), request).await
}

fn license_in(answer: Value) -> License {
    License { id: answer.text("id").to_owned(), key: answer.text("license_key_str").to_owned(), answer }
}

async fn assert_opens_nothing(shop: &Shop, public: &Client, key: &str) {
    within_a_second("the old key is refused", async || public.status(key).await.status == 404).await;
    let request = json!({"license_key": key, "instance_identifier": site(1)});
    for path in ["/products/activations", "/products/deactivations", "/products/tokens"] {
        public.post(path, request.clone()).await.refused(404, "LICENSE_NOT_FOUND");
    }
    assert_ne!(
        serde_json::from_str::<Value>(&public.post("/licenses/validate", request).await.text).unwrap()["valid"],
        true
    );
    let brand = public.with_api_key(&shop.api_key);
    brand.try_provision(json!({"license_key": key})).await.refused(404, "LICENSE_NOT_FOUND");
    reissue(&brand, key, "rotate", json!({})).await.refused(404, "LICENSE_NOT_FOUND");
}

#[tokio::test]
async fn a_rotated_subscription_is_renewed_under_its_new_key() {
    let (shop, deal) = (Shop::open_for_webhooks(&[]).await, Deal::new("rotated"));
    let other = shop.ledger.serve().await;
    shop.hear(&deal.purchase()).await;
    let license = license_in(shop.license_of(&deal).await.unwrap());
    let seat = other.api().activate(&license.key, &site(1)).await.expect(201);
    let leaked = other.api().activate(&license.key, &site(2)).await.expect(201);
    let once = shop.brand.with_idempotency_key("rotation");

    let rotated = reissue(&once, &license.key, "rotate", json!({"reason": "Leaked"})).await.expect(200);
    other.api().activate(&license.key, &site(3)).await.refused(404, "LICENSE_NOT_FOUND");
    shop.hear(&deal.in_month(1).payment()).await;

    assert_eq!(
        reissue(&once, &license.key, "rotate", json!({"reason": "Leaked"})).await.expect(200),
        rotated
    );
    for public in [shop.public.clone(), other.api()] {
        assert_opens_nothing(&shop, &public, &license.key).await;
    }
    let renewed = shop.brand.license(&license).await;
    assert_eq!(renewed["license_key_str"], rotated["key"]);
    assert_eq!(
        renewed.text("expires_at").parse::<chrono::DateTime<chrono::Utc>>().unwrap().timestamp(),
        month(2)
    );
    assert_eq!(other.api().activate(rotated.text("key"), &site(1)).await.expect(201)["id"], seat["id"]);
    let freed = shop.public.delete(&format!("/products/activations/{}", leaked.text("id"))).await.expect(200);
    assert_eq!(freed["license_key"], "ACME-****");
    assert_eq!(shop.db().count_events_of("LicenseKeyIssued").await, 1);
    shop.assert_consistent().await;
}

#[tokio::test]
async fn a_transferred_key_is_the_new_owners_alone() {
    let shop = Shop::open().await;
    let organization = shop.brand.add_organization("Studio").await;
    let license = shop.brand.provision(json!({"organization_id": organization})).await;
    for number in [1, 2] {
        shop.public.activate(&license.key, &site(number)).await.expect(201);
    }
    shop.public.deactivate(&license.key, &site(2)).await.expect(200);
    let before = shop.brand.amend(&license, json!({"seat_limit": 4, "reason": "Asked by phone"})).await;
    shop.brand.patch("/brands/settings", json!({"mail_customers": true})).await.expect(200);

    let request = json!({"customer_email": HEIR, "reason": "Sold by the founder"});
    let key =
        reissue(&shop.brand, &license.key, "transfer", request).await.expect(200).text("key").to_owned();

    assert_opens_nothing(&shop, &shop.public, &license.key).await;
    shop.public.deactivate(&key, &site(2)).await.refused(404, "ACTIVATION_NOT_FOUND");
    assert_eq!(shop.brand.search(CUSTOMER).await.expect(200)["licenses"], json!([]));
    assert_eq!(shop.brand.search(HEIR).await.expect(200).each("licenses", "license_key_str"), [key.as_str()]);
    shop.customer(OWNER)
        .await
        .get(&format!("/licenses/{}", license.id))
        .await
        .refused(404, "LICENSE_NOT_FOUND");
    wait_until("the new owner has the key", async || {
        shop.ledger
            .mails_to(HEIR)
            .iter()
            .any(|mail| mail.text.contains(&key) && !mail.text.contains("has stopped working"))
    })
    .await;
    for (person, status) in [(CUSTOMER, 404), (MEMBER, 404), (HEIR, 200)] {
        let visitor = Visitor::of_portal(&shop, "acme", person).await;
        assert_eq!(visitor.status(&format!("/portal/licenses/{}", license.id)).await, status);
    }
    let then = format!("/audit/license-keys/{key}?at={}", before.text("updated_at"));
    assert_eq!(shop.brand.get(&then).await.expect(200)["customer_email"], CUSTOMER);

    shop.brand.post("/brands/customers/erase", json!({"customer_email": CUSTOMER})).await.expect(200);
    assert_eq!(shop.public.status(&key).await.expect(200)["valid"], true);
    assert_eq!(shop.brand.license(&license).await.each("activations", "instance_identifier"), [site(1)]);
    let dump = shop.db().dump(&[]).await;
    assert!(
        ![CUSTOMER, &site(2), "Asked by phone", "Sold by the founder"].iter().any(|gone| dump.contains(gone))
    );
    shop.assert_durable_and_erasable(&license, &[&key, &license.key, &site(1)]).await;
}

#[tokio::test]
async fn stripe_does_not_give_a_transferred_key_back() {
    let (shop, deal) = (Shop::open_for_webhooks(&[]).await, Deal::new("sold"));
    shop.hear(&[vec![deal.subscription("created", "active")], deal.payment()].concat()).await;
    let license = license_in(shop.license_of(&deal).await.unwrap());
    let key =
        reissue(&shop.brand, &license.key, "transfer", json!({"customer_email": HEIR})).await.expect(200);

    shop.hear(&[vec![deal.checkout("paid")], deal.in_month(1).payment()].concat()).await;

    let after = shop.brand.license(&license).await;
    assert_eq!((&after["customer_email"], &after["organization_id"]), (&json!(HEIR), &Value::Null));
    assert!(after.text("expires_at") > license.answer.text("expires_at"));
    let payer = shop.customer(license.answer.text("customer_email")).await;
    assert!(!payer.get("/subscriptions/current").await.expect(200).to_string().contains(key.text("key")));
    reissue(&shop.add_rival().await, key.text("id"), "rotate", json!({}))
        .await
        .refused(404, "LICENSE_NOT_FOUND");
}

#[tokio::test]
async fn a_rotated_keys_mail_says_that_the_old_one_has_stopped() {
    let shop = Shop::open().await;
    let license = shop.brand.provision(json!({})).await;
    shop.brand.patch("/brands/settings", json!({"mail_customers": true})).await.expect(200);

    let mail =
        shop.ledger.mail_after(CUSTOMER, reissue(&shop.brand, &license.key, "rotate", json!({}))).await;

    assert!(mail.text.contains("has stopped working") && !mail.text.contains(&license.key), "{}", mail.text);
}
