//! What `/metrics` counts.

use serde_json::json;

use crate::harness::{Ledger, Metrics, Shop, UNKNOWN_KEY, site};

const STATUS_ROUTE: &str = "/api/v1/licenses/{key}/status";

#[tokio::test]
async fn requests_and_errors_are_counted_by_route_not_by_path() {
    let shop = Shop::open().await;
    for _ in 0..2 {
        let key = shop.brand.provision(json!({})).await.key;
        shop.public.status(&key).await.expect(200);
    }
    shop.public.status(UNKNOWN_KEY).await.refused(404, "LICENSE_NOT_FOUND");

    let metrics = Metrics::of(&shop.node).await;

    let route = [("method", "GET"), ("route", STATUS_ROUTE)];
    let slowest = [("route", STATUS_ROUTE), ("le", "+Inf")];
    let not_found = [("route", STATUS_ROUTE), ("code", "LICENSE_NOT_FOUND")];
    assert_eq!(metrics.count("ledger_http_request_duration_seconds_count", &route), 3, "{}", metrics.text);
    assert_eq!(metrics.count("ledger_http_request_duration_seconds_bucket", &slowest), 3);
    assert_eq!(metrics.count("ledger_http_errors_total", &route), 1);
    assert_eq!(metrics.count("ledger_http_errors_total", &not_found), 1);
}

#[tokio::test]
async fn seat_refusals_and_failed_validations_are_counted() {
    let shop = Shop::open().await;
    let license = shop.brand.provision(json!({"seat_limit": 1})).await;
    shop.public.activate(&license.key, &site(1)).await.expect(201);
    shop.public.status(&license.key).await.expect(200);
    assert_eq!(Metrics::of(&shop.node).await.count("ledger_validation_failures_total", &[]), 0);

    shop.public.status(UNKNOWN_KEY).await.refused(404, "LICENSE_NOT_FOUND");
    assert_eq!(Metrics::of(&shop.node).await.count("ledger_validation_failures_total", &[]), 1);

    for number in [2, 3] {
        shop.public.activate(&license.key, &site(number)).await.refused(409, "SEAT_LIMIT_REACHED");
    }
    assert_eq!(Metrics::of(&shop.node).await.count("ledger_seat_limit_refusals_total", &[]), 2);
}

#[tokio::test]
async fn repeated_status_checks_hit_the_cache_or_cost_a_statement_each() {
    const CHECKS: u64 = 50;
    let shop = Shop::open().await;
    let key = shop.brand.provision(json!({})).await.key;
    let uncached_node = shop.ledger.with("LEDGER_CACHE_MIB", "0").serve().await;
    let growth = async |node, name, labels| {
        let before = Metrics::of(node).await.count(name, labels);
        for _ in 0..CHECKS {
            node.api().status(&key).await.expect(200);
        }
        Metrics::of(node).await.count(name, labels) - before
    };

    // Lower bounds only: a node also follows the log in the background, and skips its cache when behind.
    assert!(growth(&shop.node, "ledger_cache_requests_total", &[("result", "hit")]).await > 0);
    assert!(growth(&uncached_node, "ledger_db_query_duration_seconds_count", &[]).await >= CHECKS);
}

#[tokio::test]
async fn a_token_guards_the_metrics_but_not_the_probes() {
    let node = Ledger::new().await.with("LEDGER_METRICS_TOKEN", "scraper-token").serve().await;
    let bearing = |token: &str| node.root().with_header("authorization", &format!("Bearer {token}"));

    node.root().get("/metrics").await.refused(401, "UNAUTHORIZED");
    bearing("scraper").get("/metrics").await.refused(401, "UNAUTHORIZED");

    assert_eq!(bearing("scraper-token").get("/metrics").await.status, 200);
    assert_eq!(node.root().get("/readyz").await.status, 200);
}
