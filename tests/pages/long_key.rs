//! The page of a key with a long history.

use futures::{StreamExt, stream};
use serde_json::json;

use super::{key_page, rewrite_events};
use crate::harness::{Metrics, Shop, between, site};

const SITES: usize = 300;

#[tokio::test]
async fn a_long_keys_page_shows_what_a_replay_does_without_one() {
    let shop = Shop::open_without_rate_limits().await;
    shop.brand.add_product("suite", json!({"name": "Suite", "free_staging_sites": 1})).await;
    let editor = shop.brand.provision(json!({"seat_limit": 1_000, "expires_at": "2999-01-01"})).await;
    let key = &editor.key;
    shop.brand.provision(json!({"product_slug": "suite", "license_key": key})).await;
    let activate = async |site: String, product| {
        shop.public.activate_with(key, &site, json!({"product_slug": product})).await.expect(201);
    };
    activate("staging.example.com".to_owned(), "suite").await;
    activate(site(0), "editor").await;
    let product = |number| if number % 10 == 0 { "suite" } else { "editor" };
    stream::iter(1..SITES).for_each_concurrent(32, |number| activate(site(number), product(number))).await;
    shop.public.deactivate(key, &site(0)).await.expect(200);
    shop.public.deactivate(key, "staging.example.com").await.expect(200);
    shop.brand.amend(&editor, json!({"seat_limit": 500})).await;
    shop.brand.renew(&editor, 30).await.expect(200);
    shop.public.deactivate(key, &site(1)).await.expect(200);
    let (staff, path) = (shop.staff().await, key_page(&editor));

    let page = staff.page(&path).await;
    for expected in [
        "309 events",
        "at most 271 seats in use",
        "at most 29 seats in use",
        "Renewed on",
        "staging.example.com (29 of unlimited seats in use)",
        "(270 of 1000 seats in use)",
        "(269 of 500 seats in use)",
    ] {
        assert!(page.contains(expected), "{expected} is not in\n{page}");
    }
    // Asking for an event makes it replay.
    let next_sites = format!("cursor={}", between(&page, "cursor=", "\""));
    for query in ["", &next_sites, "product=editor", "product=suite", "site=site-7.example.com"] {
        let present = staff.page(&format!("{path}?{query}")).await;
        let replayed = staff.page(&format!("{path}?{query}&event=309")).await;
        let below_chart = |page| between(page, r#"class="legend""#, "</main>");
        assert_eq!(below_chart(&present), below_chart(&replayed), "{query}");
    }
    let metrics = Metrics::of(&shop.node).await;
    assert_eq!(metrics.count("ledger_db_query_duration_seconds_count", &[("query", "held_seats")]), 4);

    rewrite_events(&shop, "aggregate_type = 'license_key' AND sequence BETWEEN 101 AND 284", "'{}'").await;
    assert_eq!(staff.status(&path).await, 200);
    assert_eq!(staff.status(&format!("{path}?event=309")).await, 500);
}
