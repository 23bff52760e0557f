//! Callers cannot use up the files that a node may open.

use serde_json::json;
use tokio::net::TcpStream;

use crate::harness::{Ledger, Node, Shop, wait_until};

/// More than the limits below allow, and few enough for this process and the listener's backlog.
async fn idle_callers(node: &Node) -> Vec<TcpStream> {
    let mut callers = Vec::new();
    for _ in 0..150 {
        callers.push(TcpStream::connect(node.address()).await.unwrap());
    }
    callers
}

#[tokio::test]
async fn a_low_soft_limit_is_raised() {
    let node = Ledger::new().await.with_ulimit("-Sn 128").serve().await;

    let _idle = idle_callers(&node).await;

    node.root().get("/readyz").await.expect(200);
    assert!(!node.log().contains("open files"), "{}", node.log());
}

#[tokio::test]
async fn under_a_low_hard_limit_callers_leave_room_for_the_database() {
    let shop = Shop::open_on(Ledger::new().await.with_ulimit("-n 160")).await;
    assert!(shop.node.log().contains("room for 48 callers"), "{}", shop.node.log());
    let idle = idle_callers(&shop.node).await;

    let end_connections = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity \
        WHERE datname = current_database() AND application_name = 'license-ledger'";
    shop.db().execute(end_connections).await.unwrap();

    wait_until("the node reconnects", async || shop.brand.try_provision(json!({})).await.status == 201).await;
    drop(idle);
    shop.node.root().get("/healthz").await.expect(200);
    assert!(!shop.node.log().contains("open files"), "{}", shop.node.log());
}

#[tokio::test]
async fn a_limit_too_low_to_serve_is_named() {
    let run = Ledger::new().await.with_ulimit("-n 64").run(&["serve"]).await;

    run.expect(1);
    assert!(run.stderr.contains("the open-file limit is 64"), "{run:#?}");
}
