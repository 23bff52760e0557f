//! The figures behind the console's overview.

use chrono::{TimeDelta, Utc};
use serde_json::{Value, json};

use crate::harness::{Fields, Ledger, RandomHistory, Shop, assert_includes, days_from_now, site};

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

/// The figures come from sums that each write adds to. Here they are counted from the single licenses instead.
#[tokio::test]
async fn after_random_histories_the_figures_are_those_of_the_licenses() {
    let shop = Shop::open_without_rate_limits().await;
    RandomHistory::run(&shop, 5, 80).await;
    shop.brand.add_product("moved", json!({"grace_days": 0})).await;
    // These end on a day that has begun, and on the last day that counts as soon.
    let today = Utc::now().date_naive();
    for days in [0, 30] {
        for time in ["00:00:00", "23:59:59"] {
            let expires_at = format!("{}T{time}Z", today + TimeDelta::days(days));
            let license = shop.brand.provision(json!({})).await;
            shop.public.activate(&license.key, &site(1)).await.expect(201);
            shop.brand.amend(&license, json!({"product_slug": "moved", "expires_at": expires_at})).await;
        }
    }
    let products = shop.brand.get("/brands/products").await.expect(200);
    let figures = shop.brand.get("/brands/analytics").await.expect(200);

    for product in products.list("products") {
        let licenses = format!("read.licenses l WHERE product_id = '{}'", product.text("id"));
        let usable = format!(
            "{licenses} AND status = 'valid' AND (expires_at + grace_days * interval '24 hours' < now()) IS NOT TRUE"
        );
        let seats = format!("read.activations WHERE license_id IN (SELECT id FROM {licenses})");
        let of_product =
            |list| figures.list(list).iter().filter(|row| row["product_slug"] == product["slug"]);
        let sum =
            |list, name| of_product(list).map(|row| row[name].as_u64().unwrap() as usize).sum::<usize>();
        let each = |column| format!("(SELECT generate_series(1, {column}) FROM {usable}) seats");
        for (figure, rows) in [
            (sum("days", "licenses"), licenses.clone()),
            (sum("days", "activations"), seats.clone()),
            (sum("days", "deactivations"), format!("{seats} AND deactivated_at IS NOT NULL")),
            (sum("seats", "active_licenses"), usable.clone()),
            (sum("seats", "unlimited_licenses"), format!("{usable} AND seat_limit IS NULL")),
            (sum("seats", "seats_used"), each("seats_used")),
            (sum("seats", "seats_total"), each("seat_limit")),
        ] {
            assert_eq!(figure, shop.db().count(&rows).await, "{rows}");
        }
        let now = of_product("days").find(|row| row["date"] == figures["until"]);
        assert_eq!(
            now.map_or(&json!(0), |row: &Value| &row["active_licenses"]),
            sum("seats", "active_licenses")
        );
    }
    let soon =
        "read.licenses WHERE status = 'valid' AND expires_at BETWEEN now() AND now() + interval '720 hours'";
    assert_eq!(figures["expiring"]["count"], shop.db().count(soon).await);
    shop.ledger.verified(&[]).await;
}
