//! A brand finds a customer's licenses across all brands.

use serde_json::{Value, json};

use crate::harness::{CUSTOMER, Fields, Shop, assert_includes, site};

fn license_with_id<'a>(found: &'a Value, id: &str) -> &'a Value {
    found.list("licenses").iter().find(|license| license["id"] == id).expect("the license is listed")
}

#[tokio::test]
async fn a_search_shows_other_brands_licenses_without_their_keys_or_activations() {
    let shop = Shop::open().await;
    let rival = shop.add_rival().await;
    let own = shop.brand.provision(json!({})).await;
    let foreign = rival.provision(json!({"product_slug": "theme"})).await;
    let activation = shop.public.activate(&foreign.key, &site(1)).await.expect(201);
    shop.brand.provision(json!({"customer_email": "other@example.com"})).await;

    let answer = shop.brand.search(CUSTOMER).await;

    let found = answer.expect(200);
    assert_eq!(found["customer_email"], CUSTOMER);
    assert_eq!(found.list("licenses").len(), 2);
    assert_includes(license_with_id(&found, &own.id), own.answer.clone());
    let masked = json!({
        "license_key_str": "RIVAL-****", "product": {"slug": "theme", "brand_name": "Rival"},
        "status": "valid", "seats_used": 1,
    });
    assert_includes(license_with_id(&found, &foreign.id), masked);
    for secret in [&foreign.key, activation.text("id"), &site(1)] {
        assert!(!answer.text.contains(secret), "{secret} is shown: {answer}");
    }
}

#[tokio::test]
async fn emails_match_trimmed_and_without_case_but_tags_are_distinct() {
    let shop = Shop::open().await;
    let plain = shop.brand.provision(json!({"customer_email": " Customer@Example.com "})).await;
    let tagged = shop.brand.provision(json!({"customer_email": "customer+work@example.com"})).await;

    for (email, expected) in [
        ("customer@example.com", vec![&plain.id]),
        ("  CUSTOMER@EXAMPLE.COM ", vec![&plain.id]),
        ("customer+work@example.com", vec![&tagged.id]),
        ("customer+home@example.com", vec![]),
        ("custome_@example.com", vec![]),
        ("%@example.com", vec![]),
    ] {
        assert_eq!(shop.brand.search(email).await.expect(200).each("licenses", "id"), expected, "{email}");
    }
}

#[tokio::test]
async fn a_search_needs_an_email() {
    let shop = Shop::open().await;

    for query in ["", "?customer_email="] {
        shop.brand.get(&format!("/brands/licenses/search{query}")).await.refused(400, "MISSING_PARAMETER");
    }

    assert_eq!(shop.db().count_events_of("CustomerSearched").await, 0);
}

#[tokio::test]
async fn each_search_is_recorded_in_the_searching_brands_log() {
    let shop = Shop::open().await;
    let rival = shop.add_rival().await;
    shop.brand.provision(json!({})).await;

    for email in [CUSTOMER, CUSTOMER, "nobody@example.com"] {
        rival.search(email).await.expect(200);
    }

    let brands = shop.ledger.run(&["brand", "list"]).await.expect(0);
    let rival_id = brands.list("brands").iter().find(|brand| brand["slug"] == "rival").unwrap().text("id");
    let recorded_by =
        shop.db().texts("SELECT brand::text FROM events WHERE event_type = 'CustomerSearched'").await;
    assert_eq!(recorded_by, [rival_id; 3]);
}
