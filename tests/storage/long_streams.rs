//! A stream of any length is loaded in bounded steps, and holds up only the writes that need it.

use futures::future::join_all;
use serde_json::json;

use crate::harness::{License, Metrics, Shop, site, state_with_seat_limit, tally, wait_until};

/// Long enough that even its snapshot is too large for the writer to load.
const SEATS_TAKEN: usize = 16_000;

/// A key with a long stream, two free seats and a snapshot of its beginning. No node has seen more than that.
async fn long_license(shop: &Shop) -> License {
    let license = shop.brand.provision(json!({"seat_limit": SEATS_TAKEN + 2})).await;
    shop.public.activate(&license.key, &site(0)).await.expect(201);
    let on_another_site = "replace(payload::text, payload->>'instance', repeat(md5(n::text), 2))";
    shop.db().append_like("event_type = 'LicenseActivated'", SEATS_TAKEN - 1, "1", on_another_site).await;
    license
}

async fn pages_read(shop: &Shop) -> u64 {
    Metrics::of(&shop.node).await.count("ledger_db_query_duration_seconds_count", &[("query", "page_in")])
}

/// On a busy machine a load can outlast the write that began it.
async fn wait_until_loaded(shop: &Shop, license: &License) {
    wait_until("the stream is loaded", async || {
        shop.public.activate(&license.key, &site(0)).await.status == 201
    })
    .await;
}

#[tokio::test]
async fn a_long_stream_is_paged_in_once_and_then_read_from_its_snapshot() {
    // With no cache, only the waiting writes can carry the state.
    let mut shop = Shop::open_with(&[("LEDGER_CACHE_MIB", "0")]).await;
    let license = long_license(&shop).await;

    wait_until_loaded(&shop, &license).await;

    assert!(pages_read(&shop).await >= 7);
    shop.db().wait_for_long_snapshots(1).await;
    shop.restart().await;
    shop.public.activate(&license.key, &site(0)).await.expect(201);
    assert_eq!(pages_read(&shop).await, 1);
    let activate = async |number| shop.public.activate(&license.key, &site(number)).await;
    assert_eq!(tally(&join_all((1..=5).map(activate)).await), ["2 x 201", "3 x 409 SEAT_LIMIT_REACHED"]);
}

#[tokio::test]
async fn other_writes_go_on_while_a_long_stream_is_read() {
    let shop = Shop::open().await;
    let (neighbour, license) = (shop.brand.provision(json!({})).await, long_license(&shop).await);
    // Reading one late event of the long stream waits for a lock.
    let hold_up = "CREATE FUNCTION held(payload json, sequence bigint) RETURNS json STABLE LANGUAGE plpgsql AS
            'BEGIN IF sequence = 9000 THEN PERFORM pg_advisory_xact_lock_shared(9); END IF; RETURN payload; END';
        ALTER TABLE events RENAME TO stored_events;
        CREATE VIEW events AS SELECT aggregate_type, aggregate_id, sequence, event_type, event_version,
            held(payload, sequence) AS payload, metadata, brand, position FROM stored_events;
        CREATE FUNCTION store() RETURNS trigger LANGUAGE plpgsql AS
            'BEGIN INSERT INTO stored_events SELECT NEW.*; RETURN NEW; END';
        CREATE TRIGGER store INSTEAD OF INSERT ON events FOR EACH ROW EXECUTE FUNCTION store();
        SELECT pg_advisory_lock(9)";
    let mut lock_holder = shop.db().connect().await;
    sqlx::raw_sql(hold_up).execute(&mut lock_holder).await.unwrap();

    tokio::join!(wait_until_loaded(&shop, &license), async {
        wait_until("the load is under way", async || pages_read(&shop).await >= 3).await;
        shop.public.activate(&neighbour.key, &site(1)).await.expect(201);
        drop(lock_holder);
    });
}

#[tokio::test]
async fn a_snapshot_of_another_history_is_ignored() {
    let mut shop = Shop::open().await;
    let license = long_license(&shop).await;
    wait_until_loaded(&shop, &license).await;
    shop.db().wait_for_long_snapshots(1).await;
    let state = state_with_seat_limit(SEATS_TAKEN + 2, 200);
    let forge = format!("UPDATE read.snapshots SET last_at = last_at + '1 s', state = {state}");
    shop.db().execute(&forge).await.unwrap();

    shop.restart().await;

    wait_until_loaded(&shop, &license).await;
    shop.public.activate(&license.key, &site(1)).await.expect(201);
}

#[tokio::test]
async fn a_stream_larger_than_the_cache_is_not_loaded_for_each_write() {
    let shop = Shop::open_with(&[("LEDGER_CACHE_MIB", "1")]).await;
    let license = long_license(&shop).await;
    wait_until_loaded(&shop, &license).await;
    let pages = pages_read(&shop).await;

    // The cache evicts after so many operations, or sooner.
    for _ in 0..100 {
        shop.public.activate(&license.key, &site(1)).await.expect(201);
    }

    assert_eq!(pages_read(&shop).await, pages);
}
