//! A node that cannot reach Postgres says so, and recovers by itself.

use std::time::Duration;

use serde_json::json;

use crate::harness::{
    CommitGate, Ledger, Link, Proxy, Shop, UNKNOWN_ID, UNKNOWN_KEY, site, wait_until, within_a_second,
};

/// The promised five seconds, and some more for a busy machine.
const REFUSAL_TIME_MAX: Duration = Duration::from_secs(7);

/// Also returns the ledger as it is reached without the proxy.
async fn shop_behind_a_proxy() -> (Shop, Proxy, Ledger) {
    let direct = Ledger::new().await;
    let proxy = Proxy::to(direct.db()).await;
    (Shop::open_on(direct.with("DATABASE_URL", &proxy.url)).await, proxy, direct)
}

async fn assert_unavailable_until_mended(fault: Link) {
    let (shop, proxy, _) = shop_behind_a_proxy().await;
    let license = shop.brand.provision(json!({})).await;
    shop.public.status(&license.key).await.expect(200);
    let (root, site) = (shop.node.root(), site(1));
    let unknown_seat = format!("/products/activations/{UNKNOWN_ID}");
    let retrying = shop.brand.with_idempotency_key("order-1");

    proxy.set(fault);

    let requests = async {
        tokio::join!(
            root.get("/readyz"),
            shop.public.status(UNKNOWN_KEY),
            shop.public.activate(&license.key, &site),
            shop.public.delete(&unknown_seat),
            shop.brand.get("/brands/licenses"),
            retrying.try_provision(json!({})),
            within_a_second("the cache is bypassed", async || shop.public.status(&license.key).await.status
                == 503),
        )
    };
    let (ready, status, activation, deactivation, list, order, ()) =
        tokio::time::timeout(REFUSAL_TIME_MAX, requests).await.expect("a request hung");
    assert_eq!(ready.status, 503, "{ready}");
    for answer in [status, activation, deactivation, list, order] {
        answer.refused(503, "UNAVAILABLE");
    }
    assert_eq!(root.get("/healthz").await.status, 200);

    proxy.set(Link::Up);

    wait_until("the node is ready", async || root.get("/readyz").await.status == 200).await;
    wait_until("writes work again", async || retrying.try_provision(json!({})).await.status == 201).await;
    shop.public.activate(&license.key, &site).await.expect(201);
    shop.public.status(UNKNOWN_KEY).await.refused(404, "LICENSE_NOT_FOUND");
    assert_eq!(shop.db().count_events_of("LicenseProvisioned").await, 2);
    shop.db().assert_consistent().await;
}

#[tokio::test]
async fn closed_connections_give_503_until_the_database_is_back() {
    assert_unavailable_until_mended(Link::Cut).await;
}

#[tokio::test]
async fn silent_connections_give_503_until_the_database_is_back() {
    assert_unavailable_until_mended(Link::BlackHole).await;
}

#[tokio::test]
async fn a_node_that_was_cut_off_shows_what_it_missed() {
    let (shop, proxy, direct) = shop_behind_a_proxy().await;
    let other_node = direct.serve().await;
    let license = shop.brand.provision(json!({})).await;
    assert_eq!(shop.public.standing(&license.key).await["status"], "valid");

    proxy.set(Link::Cut);
    shop.brand_on(&other_node).amend(&license, json!({"status": "cancelled"})).await;
    within_a_second("the cache is bypassed", async || shop.public.status(&license.key).await.status == 503)
        .await;
    proxy.set(Link::Up);

    wait_until("the node answers", async || shop.public.status(&license.key).await.status == 200).await;
    assert_eq!(shop.public.standing(&license.key).await["status"], "cancelled");
}

#[tokio::test]
async fn a_write_whose_commit_was_never_acknowledged_happens_once() {
    let (shop, proxy, _) = shop_behind_a_proxy().await;
    let license = shop.brand.provision(json!({"expires_at": "2090-01-01T00:00:00Z"})).await;
    let retrying = shop.brand.with_idempotency_key("renewal-1");
    let gate = CommitGate::close(shop.db()).await;

    let (unsure, ()) = tokio::join!(retrying.renew(&license, 30), async {
        gate.wait_for_a_write().await;
        proxy.set(Link::BlackHole);
        gate.open().await;
        wait_until("the write commits", async || shop.db().count_events_of("LicenseRenewed").await == 1)
            .await;
        proxy.set(Link::Cut);
    });
    unsure.refused(503, "UNAVAILABLE");
    proxy.set(Link::Up);

    wait_until("writes work again", async || retrying.renew(&license, 30).await.status != 503).await;
    assert_eq!(retrying.renew(&license, 30).await.expect(200)["expires_at"], "2090-01-31T00:00:00Z");
    assert_eq!(shop.brand.renew(&license, 1).await.expect(200)["expires_at"], "2090-02-01T00:00:00Z");
    shop.db().assert_consistent().await;
}

#[tokio::test]
async fn the_cause_of_a_503_is_in_the_log_and_not_in_the_answer() {
    let shop = Shop::open().await;
    let refuse = "CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql
            AS $$BEGIN RAISE too_many_connections USING MESSAGE = 'too many for role inner_name'; END$$;
        CREATE TRIGGER refuse BEFORE INSERT ON events EXECUTE FUNCTION refuse()";
    let license = shop.brand.provision(json!({})).await;
    shop.db().execute(refuse).await.unwrap();

    let message = shop.public.activate(&license.key, &site(1)).await.refused(503, "UNAVAILABLE");

    assert_eq!(message, "The database is unavailable");
    assert!(shop.node.log().contains("role inner_name"), "{}", shop.node.log());
}
