//! The figures behind the console's overview.

use chrono::{TimeDelta, Utc};
use serde_json::json;

use crate::harness::{Fields, Ledger, Shop, assert_includes, days_from_now, site};

#[tokio::test]
async fn todays_figures_count_what_happened() {
    let shop = Shop::open().await;
    let soon = shop.brand.provision(json!({"expires_at": days_from_now(5)})).await;
    let suspended = shop.brand.provision(json!({"expires_at": days_from_now(5)})).await;
    shop.brand.provision(json!({"expires_at": days_from_now(-5)})).await;
    shop.brand.provision(json!({"seat_limit": 7, "expires_at": days_from_now(40)})).await;
    shop.add_rival().await.provision(json!({"product_slug": "theme"})).await;
    for number in 0..3 {
        shop.public.activate(&soon.key, &site(number)).await.expect(201);
    }
    shop.public.deactivate(&soon.key, &site(0)).await.expect(200);
    shop.brand.renew(&soon, 1).await.expect(200);
    shop.brand.amend(&suspended, json!({"status": "suspended", "expires_at": days_from_now(9)})).await;

    let figures = shop.auditor().await.get("/brands/analytics").await.expect(200);

    let sum = |name| figures.list("days").iter().map(|day| day[name].as_i64().unwrap()).sum::<i64>();
    assert_eq!(["licenses", "activations", "deactivations", "renewals"].map(sum), [4, 3, 1, 2]);
    assert_eq!(figures.list("days").last().unwrap()["active_licenses"], 2);
    assert_includes(
        &figures,
        json!({
            "seats": [{"product_slug": "editor", "active_licenses": 2, "seats_used": 2, "seats_total": 10}],
            "expiring": {"count": 1, "licenses": [{"id": soon.id}]},
        }),
    );
    for query in ["since=2000-01-01", "since=2999-01-01", "since=soon"] {
        shop.brand.get(&format!("/brands/analytics?{query}")).await.invalid("since");
    }
}

#[tokio::test]
async fn the_active_licenses_of_past_days_are_those_that_a_replay_finds_usable() {
    let ledger = Ledger::new().await;
    let node = ledger.serve_demo().await;
    let brand = node.api().with_api_key(node.greeting["demo"]["brands"][0].text("api_key"));
    let date = |days_ago| (Utc::now() - TimeDelta::days(days_ago)).date_naive().to_string();
    let path = format!("/brands/analytics?since={}&until={}", date(400), date(1));
    let figures = brand.get(&path).await.expect(200);

    // Around a suspension, an expiry, the end of its grace and a late renewal.
    for day in [400, 233, 232, 187, 186, 75, 66, 65, 64, 51, 50, 1].map(date) {
        let report = brand.get(&format!("/audit/report?at={day}")).await.expect(200);
        let usable = report.list("licenses").iter().filter(|license| license["is_valid"] == true).count();
        let of_day = figures.list("days").iter().filter(|row| row["date"] == day);
        assert_eq!(
            of_day.map(|row| row["active_licenses"].as_u64().unwrap()).sum::<u64>(),
            usable as u64,
            "{day}"
        );
        assert!(usable > 0);
    }
    ledger.run(&["audit", "rebuild"]).await.expect(0);
    assert_eq!(brand.get(&path).await.expect(200)["days"], figures["days"]);
}
