//! Three nodes and the commands behind a real PgBouncer.

use futures::future::join_all;
use serde_json::json;

use crate::harness::{PgBouncer, Postgres, Shop, site, tally, wait_until, within_a_second};

#[tokio::test]
async fn three_nodes_work_through_pgbouncer_and_outlast_its_restart() {
    let postgres = Postgres::start().await;
    // The manual's sum: four more than its setting for each node, and eight for a command.
    let mut pooler = PgBouncer::before(&postgres, 3 * (4 + 4) + 8).await;
    let ledger = postgres.ledger().with("DATABASE_URL", &pooler.url()).with("LEDGER_DB_CONNECTIONS", "4");
    let (shop, second, third) = tokio::join!(Shop::open_on(ledger.clone()), ledger.serve(), ledger.serve());
    let nodes = [shop.node.api(), second.api(), third.api()];
    let race_for_seats = async || {
        let key = shop.brand.provision(json!({"seat_limit": 5})).await.key;
        let (key, sites) = (&key, Vec::from_iter((0..30).map(site)));
        let answers =
            join_all(sites.iter().zip(nodes.iter().cycle()).map(|(site, node)| node.activate(key, site)));
        assert_eq!(tally(&answers.await), ["5 x 201", "25 x 409 SEAT_LIMIT_REACHED"]);
        for node in &nodes {
            within_a_second("all seats show", async || node.standing(key).await["seats_used"] == 5).await;
        }
    };

    race_for_seats().await;
    ledger.run(&["audit", "rebuild"]).await.expect(0);
    race_for_seats().await;

    pooler.kill();
    shop.brand.try_provision(json!({})).await.refused(503, "UNAVAILABLE");
    pooler.start_again().await;
    for node in [&shop.node, &second, &third] {
        wait_until("the node is ready", async || node.root().get("/readyz").await.status == 200).await;
    }
    race_for_seats().await;
    // The brand's three, and seven for each race.
    assert_eq!(ledger.verified(&[]).await["events"], 3 + 3 * 7);
}
