//! Setting up and upgrading the schema.

use futures::future::join_all;
use serde_json::json;

use crate::harness::{Fields, Ledger};

#[tokio::test]
async fn migrate_applies_each_migration_once() {
    let ledger = Ledger::new().await;

    let first = ledger.run(&["migrate"]).await.expect(0);
    let second = ledger.run(&["migrate"]).await.expect(0);

    assert_eq!(first["applied"], ledger.db().count("_sqlx_migrations").await);
    let newest = ledger.db().texts("SELECT max(version)::text FROM _sqlx_migrations").await;
    assert_eq!(newest, [first["version"].to_string()]);
    assert_eq!(second, json!({"applied": 0, "version": first["version"]}));
}

#[tokio::test]
async fn the_planner_knows_that_a_site_has_few_records() {
    let ledger = Ledger::new().await;
    ledger.run(&["migrate"]).await.expect(0);
    let fill = "INSERT INTO vault.records (id, brand, subject, kind, value, salt, site) \
        SELECT id, id, id, 'activation', '', '', sha256(uuid_send(id)) \
        FROM (SELECT gen_random_uuid() FROM generate_series(1, 5000)) new (id); ANALYZE vault.records";
    ledger.db().execute(fill).await.unwrap();

    let search =
        "EXPLAIN SELECT FROM vault.records WHERE substring(site, 1, 7) = 'example' AND site IS NOT NULL";

    let plan = ledger.db().texts(search).await;
    assert!(plan[0].contains("records_site") && plan[0].contains("rows=1 "), "{plan:#?}");
}

#[tokio::test]
async fn commands_that_migrate_together_do_the_work_once() {
    let ledger = Ledger::new().await;

    let runs = join_all((0..4).map(|_| ledger.run(&["migrate"]))).await;

    let applied: u64 = runs.iter().map(|run| run.expect(0)["applied"].as_u64().unwrap()).sum();
    assert_eq!(applied, ledger.db().count("_sqlx_migrations").await as u64);
}

#[tokio::test]
async fn nodes_that_start_together_on_nothing_serve_one_ledger() {
    let ledger = Ledger::new().await;

    let nodes = join_all((0..3).map(|_| ledger.serve())).await;

    // A stored answer is encrypted, so replaying it shows that the nodes agreed on the data folder's keys.
    let brand = ledger.run(&["brand", "create", "acme", "--name", "Acme"]).await.expect(0);
    let mut products = Vec::new();
    for node in &nodes {
        let client = node.api().with_api_key(brand.text("api_key")).with_idempotency_key("product-1");
        products.push(client.add_product("editor", json!({})).await);
    }
    assert_eq!(products, vec![products[0].clone(); 3]);
}

#[tokio::test]
async fn a_schema_newer_than_the_binary_is_refused() {
    let ledger = Ledger::new().await;
    ledger.run(&["migrate"]).await.expect(0);
    let from_the_future =
        "INSERT INTO _sqlx_migrations (version, description, success, checksum, execution_time)
                           VALUES (99990101000000, 'from a later release', true, '', 0)";
    ledger.db().execute(from_the_future).await.unwrap();

    for command in [&["serve"][..], &["migrate"], &["brand", "create", "acme", "--name", "Acme"]] {
        let run = ledger.run(command).await;

        assert!(run.expect(1)["error"].text("message").contains("newer"), "{run:#?}");
    }
    assert_eq!(ledger.db().event_count().await, 0);
}
