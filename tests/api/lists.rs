//! Paging and filters.

use std::collections::BTreeSet;

use futures::future::join_all;
use serde_json::{Value, json};

use crate::harness::{Fields, Shop, encode, site};

fn sizes(pages: &[Vec<Value>]) -> Vec<usize> {
    pages.iter().map(Vec::len).collect()
}

fn ids(pages: &[Vec<Value>]) -> Vec<&str> {
    pages.iter().flatten().map(|item| item.text("id")).collect()
}

#[tokio::test]
async fn every_list_pages_through_each_item_once() {
    let shop = Shop::open().await;
    let license = shop.brand.provision(json!({"seat_limit": 5})).await;
    shop.public.activate(&license.key, &site(0)).await.expect(201);
    for number in 1..5 {
        shop.brand.add_product(&format!("addon-{number}"), json!({})).await;
        shop.brand.issue_api_key(json!({"scope": "auditor"})).await;
        shop.brand.provision(json!({})).await;
        shop.public.activate(&license.key, &site(number)).await.expect(201);
    }

    for (path, list) in [
        ("/brands/products", "products"),
        ("/brands/api-keys", "api_keys"),
        ("/brands/licenses", "licenses"),
        (&license.path(), "activations"),
    ] {
        let whole = shop.brand.pages(&format!("{path}?limit=5"), list).await;
        let paged = shop.brand.pages(&format!("{path}?limit=2"), list).await;

        assert_eq!(sizes(&whole), [5], "{path}");
        assert_eq!(sizes(&paged), [2, 2, 1], "{path}");
        assert_eq!(ids(&paged), ids(&whole), "{path}");
    }
}

#[tokio::test]
async fn a_page_holds_100_items_unless_asked_for_up_to_1000() {
    let shop = Shop::open_without_rate_limits().await;
    join_all((0..101).map(|_| shop.brand.provision(json!({})))).await;

    assert_eq!(sizes(&shop.brand.pages("/brands/licenses?status=valid", "licenses").await), [100, 1]);
    assert_eq!(sizes(&shop.brand.pages("/brands/licenses?limit=1000", "licenses").await), [101]);
    for limit in ["1001", "0", "-1", "many", "99999999999999999999"] {
        shop.brand.get(&format!("/brands/licenses?limit={limit}")).await.invalid("limit");
    }
}

#[tokio::test]
async fn a_write_between_pages_neither_repeats_nor_hides_a_license() {
    let shop = Shop::open().await;
    let licenses = join_all((0..4).map(|_| shop.brand.provision(json!({})))).await;
    let first = shop.brand.get("/brands/licenses?limit=2").await.expect(200);

    shop.brand.provision(json!({})).await;
    for license in &licenses {
        shop.brand.amend(license, json!({"seat_limit": 9})).await;
    }

    let rest =
        shop.brand.get(&format!("/brands/licenses?cursor={}", encode(first.text("next_cursor")))).await;
    let rest = rest.expect(200);
    let listed = [first.each("licenses", "id"), rest.each("licenses", "id")].concat();
    for license in &licenses {
        assert_eq!(listed.iter().filter(|id| **id == license.id).count(), 1, "{} in {listed:?}", license.id);
    }
}

#[tokio::test]
async fn licenses_are_filtered_by_status_product_and_expiry() {
    let shop = Shop::open().await;
    shop.brand.add_product("suite", json!({})).await;
    let lifetime = shop.brand.provision(json!({})).await;
    let june_14 = shop.brand.provision(json!({"expires_at": "2090-06-14"})).await;
    let june_15 =
        shop.brand.provision(json!({"expires_at": "2090-06-15T08:00:00Z", "product_slug": "suite"})).await;
    shop.brand.amend(&june_14, json!({"status": "suspended"})).await;

    for (filter, expected) in [
        ("status=valid", vec![&lifetime, &june_15]),
        ("status=suspended", vec![&june_14]),
        ("status=cancelled", vec![]),
        ("product_slug=editor", vec![&lifetime, &june_14]),
        ("product_slug=editor&status=valid", vec![&lifetime]),
        // Here a plain date is the start of its day.
        ("expires_before=2090-06-15", vec![&june_14]),
        ("expires_before=2090-06-15T08:00:00Z", vec![&june_14]),
        ("expires_before=2090-06-15T08:00:01Z", vec![&june_14, &june_15]),
    ] {
        let pages = shop.brand.pages(&format!("/brands/licenses?limit=1&{filter}"), "licenses").await;

        let expected: BTreeSet<&str> = expected.iter().map(|license| license.id.as_str()).collect();
        assert_eq!(BTreeSet::from_iter(ids(&pages)), expected, "{filter}");
    }
}
