//! Finding a license by its order or customer, correcting the customer, and polling for changes.

use std::collections::BTreeSet;

use futures::future::join_all;
use serde_json::{Value, json};

use crate::harness::{
    CUSTOMER, Client, Deal, Fields, MEMBER, OWNER, Shop, Visitor, assert_includes, encode, site,
};
use crate::pages::{action, key_page};

async fn found(brand: &Client, query: &str) -> Vec<String> {
    let page = brand.get(&format!("/brands/licenses?{query}")).await.expect(200);
    page.each("licenses", "id").into_iter().map(str::to_owned).collect()
}

#[tokio::test]
async fn an_order_is_found_by_its_reference_and_stays_out_of_the_log_and_the_products_answers() {
    let shop = Shop::open().await;
    let order = json!({"order_ref": "#Wc-1042", "source": "gift", "metadata": {"campaign": "spring-fair"}});
    let (license, plain) = (shop.brand.provision(order.clone()).await, shop.brand.provision(json!({})).await);

    assert_includes(&license.answer, order);
    assert_includes(&plain.answer, json!({"source": "sale", "order_ref": null, "metadata": null}));
    for query in ["order_ref=%23Wc-1042", "order_ref=wc-1042", "source=gift"] {
        assert_eq!(found(&shop.brand, query).await, [&*license.id]);
    }
    assert!(found(&shop.add_rival().await, "order_ref=wc-1042").await.is_empty());
    assert!(shop.staff().await.page("/console?q=wc-1042").await.contains(&key_page(&license)));
    shop.brand.try_provision(json!({"source": "theft"})).await.invalid("source");
    shop.brand.try_provision(json!({"metadata": [1]})).await.invalid("metadata");

    let (activation, status) =
        (shop.public.activate(&license.key, &site(1)).await, shop.public.status(&license.key).await);
    for shown in [activation.text, status.text, shop.db().dump(&["--data-only", "--table=events"]).await] {
        assert!(!shown.contains("Wc-1042") && !shown.contains("spring-fair"), "{shown}");
    }
    shop.assert_consistent().await;
}

#[tokio::test]
async fn a_mistyped_order_is_corrected_and_keeps_what_the_correction_does_not_name() {
    let shop = Shop::open().await;
    let license = shop.brand.provision(json!({"order_ref": "A-1", "metadata": {"po": 4}})).await;
    let staff = shop.hire("support").await;

    let corrected = shop.brand.amend(&license, json!({"order_ref": "A-7", "reason": "Misread"})).await;
    assert_includes(&corrected, json!({"order_ref": "A-7", "source": "sale", "metadata": {"po": 4}}));
    assert_eq!(found(&shop.brand, "order_ref=a-7").await, [&*license.id]);
    assert!(found(&shop.brand, "order_ref=a-1").await.is_empty());
    assert!(staff.page(&key_page(&license)).await.contains("with the order A-7. Reason: Misread"));

    let form = async || staff.open(&action(&license, "order")).await;
    assert!(form().await.complete(&[]).await.starts_with("Nothing was changed"));
    assert!(form().await.send(&[("metadata", "po: 5")]).await.complaint("metadata").contains("JSON object"));
    form().await.complete(&[("order_ref", ""), ("metadata", ""), ("source", "gift")]).await;
    assert_includes(
        &shop.brand.license(&license).await,
        json!({"order_ref": null, "source": "gift", "metadata": null}),
    );
    shop.assert_consistent().await;
}

#[tokio::test]
async fn a_stripe_sale_is_found_by_each_of_its_ids() {
    let (shop, deal) = (Shop::open_for_webhooks(&[]).await, Deal::new("found"));
    shop.hear(&[deal.purchase(), Deal::new("other").purchase()].concat()).await;
    let (license, staff) = (shop.license_of(&deal).await.unwrap(), shop.staff().await);
    let purchase = shop.brand.get(&format!("/brands/purchases/{}", deal.subscription_id())).await.text;
    let is_id = |text: &&str| ["sub_", "cus_", "in_", "pi_"].iter().any(|start| text.starts_with(start));
    let ids = BTreeSet::from_iter(purchase.split('"').filter(is_id));

    assert_eq!(ids.len(), 4, "{purchase}");
    for id in ids {
        assert_eq!(found(&shop.brand, &format!("order_ref={id}")).await, [license.text("id")], "{id}");
        assert!(
            staff.page(&format!("/console?q={id}")).await.contains(license.text("license_key_id")),
            "{id}"
        );
    }
}

#[tokio::test]
async fn the_desk_finds_part_of_an_address_or_name_within_its_brand() {
    let shop = Shop::open().await;
    let order = json!({"customer_email": "orders@bakery.example.com", "customer_name": "Bäckerei 100%"});
    shop.brand.provision(order).await;
    shop.add_rival()
        .await
        .provision(json!({"customer_email": "theirs@bakery.example.com", "product_slug": "theme"}))
        .await;
    let staff = shop.staff().await;

    for (query, is_found) in [
        ("BAKERY", true),
        ("orders@bak", true),
        ("BÄCKER", true),
        ("00%", true),
        ("b_kery", false),
        ("%%%", false),
    ] {
        let page = staff.page(&format!("/console?q={}", encode(query))).await;
        assert_eq!(
            (page.contains("orders@bakery.example.com"), page.contains("theirs@")),
            (is_found, false),
            "{query}"
        );
    }
}

#[tokio::test]
async fn a_corrected_address_keeps_its_key_and_seats_and_gets_the_key_again() {
    let shop = Shop::open().await;
    let license = shop.brand.provision(json!({"customer_email": "custmer@example.com"})).await;
    shop.seat(&license, &site(1)).await;
    let (path, correction) = (
        format!("/brands/license-keys/{}", license.key),
        json!({"customer_email": CUSTOMER, "customer_name": "Studio"}),
    );

    let corrected = shop.brand.patch(&path, correction.clone()).await.expect(200);

    assert_includes(
        &corrected,
        json!({"key": license.key, "customer_email": CUSTOMER, "licenses": [{"seats_used": 1}]}),
    );
    assert_eq!(shop.brand.get(&path).await.expect(200), corrected);
    assert_eq!(shop.public.standing(&license.key).await["is_valid"], true);
    assert_eq!(shop.brand.search(CUSTOMER).await.expect(200).each("licenses", "id"), [&license.id]);
    assert!(shop.brand.search("custmer@example.com").await.expect(200).list("licenses").is_empty());
    let events = shop.db().event_count().await;
    shop.brand.patch(&path, correction).await.expect(200);
    shop.brand.patch(&path, json!({"customer_email": null})).await.invalid("customer_email");
    assert_eq!(shop.db().event_count().await, events);

    let send = async { shop.brand.post(&format!("{path}/send"), json!({})).await.expect(202) };
    assert!(shop.ledger.mail_after(CUSTOMER, send).await.text.contains(&license.key));
    shop.assert_consistent().await;
}

#[tokio::test]
async fn a_membership_moves_with_the_correction_of_the_last_key_that_had_its_address() {
    let shop = Shop::open().await;
    let organization = shop.brand.add_organization("Studio").await;
    let order = json!({"customer_email": OWNER, "organization_id": organization});
    let licenses = [shop.brand.provision(order.clone()).await, shop.brand.provision(order).await];

    for (license, owner) in licenses.iter().zip([OWNER, CUSTOMER]) {
        shop.brand.patch(&license.key_path(), json!({"customer_email": CUSTOMER})).await.expect(200);

        let members =
            shop.brand.get(&format!("/brands/organizations/{organization}/members")).await.expect(200);
        let owners = members.list("members").iter().filter(|member| member["role"] == "owner");
        assert_eq!(Vec::from_iter(owners.map(|owner| owner.text("email"))), [owner]);
    }
    shop.assert_consistent().await;
}

#[tokio::test]
async fn a_wrong_address_that_stays_a_member_is_named_and_can_be_removed() {
    let shop = Shop::open().await;
    let organization = shop.brand.add_organization("Studio").await;
    let license =
        shop.brand.provision(json!({"customer_email": OWNER, "organization_id": organization})).await;
    let (staff, stranger) = (shop.staff().await, Visitor::of_portal(&shop, "acme", OWNER).await);

    let notice = staff
        .open(&format!("{}/correct", key_page(&license)))
        .await
        .complete(&[("customer_email", MEMBER)])
        .await;
    assert!(notice.contains(&format!("{OWNER} is still in the key's organization")), "{notice}");
    assert!(stranger.page("/portal").await.contains(&license.key));

    staff
        .open(&format!("/console/customer/organizations/{organization}/leave?customer_email={OWNER}"))
        .await
        .complete(&[])
        .await;
    assert!(!stranger.page("/portal").await.contains(&license.key));
}

/// Notes the seats of each license that has changed, and returns what to send next.
async fn poll(brand: &Client, since: &str, seen: &mut Value) -> String {
    let path = format!("/brands/licenses?limit=3&updated_since={}", encode(since));
    let mut page = brand.get(&path).await.expect(200);
    loop {
        for license in page.list("licenses") {
            seen[license.text("id")] = license["seats_used"].clone();
        }
        let Some(cursor) = page["next_cursor"].as_str() else {
            return page.text("next_updated_since").to_owned();
        };
        page = brand.get(&format!("{path}&cursor={}", encode(cursor))).await.expect(200);
    }
}

#[tokio::test]
async fn a_poller_misses_no_change_that_is_written_while_it_polls() {
    let shop = Shop::open_without_rate_limits().await;
    let (mut seen, mut since) = (json!({}), "2020-01-01T00:00:00Z".to_owned());
    let writes = join_all((0..24).map(async |_| {
        let license = shop.brand.provision(json!({})).await;
        shop.seat(&license, &site(1)).await;
        shop.seat(&license, &site(2)).await;
        (license.id, json!(2))
    }));
    let polls = async {
        for _ in 0..30 {
            since = poll(&shop.brand, &since, &mut seen).await;
        }
    };
    let (written, ()) = tokio::join!(writes, polls);
    since = poll(&shop.brand, &since, &mut seen).await;
    assert_eq!(seen, Value::from_iter(written));

    let mut news = json!({});
    poll(&shop.brand, &since, &mut news).await;
    poll(&shop.brand, "2090-01-01", &mut news).await;
    assert_eq!(news, json!({}));
    shop.brand.get("/brands/licenses?updated_since=lately").await.invalid("updated_since");
}
