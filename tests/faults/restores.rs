//! A running node drops what it knows of a history that the database has lost.

use serde_json::json;

use crate::harness::{Shop, site};

const TABLES: [&str; 3] = ["events", "logs", "read.licenses"];

/// As in a failover, the schemas stay the ones that the nodes know.
async fn lose_writes(shop: &Shop, writes: impl Future<Output = ()>) {
    let for_each_table = |sql: &str| {
        TABLES
            .map(|table| sql.replace("$table", table).replace("$copy", &format!("\"copy of {table}\"")))
            .concat()
    };
    shop.db().execute(&for_each_table("CREATE TABLE $copy AS TABLE $table;")).await.unwrap();
    writes.await;
    let restore = for_each_table("DELETE FROM $table; INSERT INTO $table TABLE $copy;");
    shop.db().execute(&format!("SET session_replication_role = replica; {restore}")).await.unwrap();
}

#[tokio::test]
async fn a_cached_stream_of_the_same_length_but_another_history_does_not_oversell() {
    let shop = Shop::open().await;
    let other_node = shop.ledger.serve().await;
    let license = shop.brand.provision(json!({"seat_limit": 1})).await;
    lose_writes(&shop, async { drop(shop.brand.amend(&license, json!({"features": ["lost"]})).await) }).await;

    other_node.api().activate(&license.key, &site(1)).await.expect(201);

    shop.public.activate(&license.key, &site(2)).await.refused(409, "SEAT_LIMIT_REACHED");
    shop.db().assert_consistent().await;
}
