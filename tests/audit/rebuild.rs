//! `audit rebuild`, on a ledger that keeps serving.

use std::cell::Cell;

use futures::future::join_all;
use serde_json::json;
use sqlx::{Executor, PgConnection};

use crate::harness::{Fields, License, Run, Shop, site, state_with_seat_limit, wait_until, within_a_second};

const SHADOWS: &str = "pg_namespace WHERE nspname LIKE 'read_shadow%'";
const LEFTOVERS: &str = "pg_namespace WHERE nspname LIKE 'read_%'";
/// The lock that a verification holds.
const VERIFYING: &str = "live.read_models_in_use IN SHARE MODE";

async fn rebuild(shop: &Shop) -> Run {
    shop.ledger.run(&["audit", "rebuild"]).await
}

/// Two brands, and rows of every kind.
async fn trade(shop: &Shop) -> License {
    shop.add_rival().await.provision(json!({"product_slug": "theme"})).await;
    let held = shop.brand.provision(json!({"features": ["sso"], "expires_at": "2090-01-01"})).await;
    shop.brand.amend(&held, json!({"status": "suspended", "reason": "overdue"})).await;
    let license = shop.brand.provision(json!({})).await;
    for number in 0..3 {
        shop.public.activate(&license.key, &site(number)).await.expect(201);
    }
    shop.public.deactivate(&license.key, &site(0)).await.expect(200);
    shop.brand.search("stranger@example.com").await.expect(200);
    license
}

/// The definition of `read` and its rows, but for snapshots, which depend on when they were taken.
async fn read_models(shop: &Shop) -> Vec<String> {
    let dump = shop.db().dump(&["--schema=read", "--exclude-table-data=read.snapshots"]).await;
    // Each dump has a random token in its psql commands.
    let mut lines = Vec::from_iter(dump.lines().filter(|line| !line.starts_with('\\')).map(str::to_owned));
    lines.sort();
    lines
}

/// Holds a lock until the connection is dropped.
async fn lock(shop: &Shop, table_and_mode: &str) -> PgConnection {
    let mut connection = shop.db().connect().await;
    connection.execute(format!("BEGIN; LOCK TABLE {table_and_mode}").as_str()).await.unwrap();
    connection
}

async fn wait_for_a_waiter(shop: &Shop, table_and_mode: &str) {
    let table = table_and_mode.split(' ').next().unwrap();
    let waiters = format!(
        "pg_locks JOIN pg_database ON pg_database.oid = database
         WHERE datname = current_database() AND relation = '{table}'::regclass AND NOT granted"
    );
    wait_until("a lock is waited for", async || shop.db().count(&waiters).await > 0).await;
}

#[tokio::test]
async fn a_rebuild_gives_the_same_read_models_and_appends_nothing() {
    let shop = Shop::open().await;
    trade(&shop).await;
    let (before, events) = (read_models(&shop).await, shop.db().event_count().await);

    assert_eq!(rebuild(&shop).await.expect(0), json!({"brands": 2, "events": events}));

    assert_eq!(read_models(&shop).await, before);
    assert_eq!((shop.db().event_count().await, shop.db().count(LEFTOVERS).await), (events, 0));
}

#[tokio::test]
async fn damaged_or_dropped_read_models_are_repaired() {
    let shop = Shop::open().await;
    let license = trade(&shop).await;
    let before = read_models(&shop).await;

    for damage in [
        "UPDATE read.licenses SET status = 'cancelled', seats_used = 0; DELETE FROM read.api_keys",
        "INSERT INTO read.license_keys (id, brand, created_at) VALUES (gen_random_uuid(), gen_random_uuid(), now())",
        "DROP TABLE read.activation_rows CASCADE; DROP INDEX read.licenses_key",
        "DROP SCHEMA read CASCADE",
    ] {
        shop.db().execute(damage).await.unwrap();

        rebuild(&shop).await.expect(0);

        assert_eq!(read_models(&shop).await, before, "after {damage}");
    }
    shop.public.activate(&license.key, &site(9)).await.expect(201);
    shop.db().assert_consistent().await;
}

#[tokio::test]
async fn a_node_forgets_what_it_cached_from_damaged_rows() {
    let mut shop = Shop::open_without_rate_limits().await;
    let license = shop.brand.provision(json!({"seat_limit": 600})).await;
    fill_seats(&shop, &license, 520).await;
    shop.db().wait_for_long_snapshots(1).await;
    shop.node.stop().await;
    let state = state_with_seat_limit(600, 200);
    let damage =
        format!("UPDATE read.licenses SET status = 'cancelled'; UPDATE read.snapshots SET state = {state}");
    shop.db().execute(&damage).await.unwrap();
    shop.replace_node().await;
    assert_eq!(shop.public.standing(&license.key).await["status"], "cancelled");
    shop.public.activate(&license.key, &site(999)).await.refused(409, "SEAT_LIMIT_REACHED");

    rebuild(&shop).await.expect(0);

    let is_valid = async || shop.public.standing(&license.key).await["status"] == "valid";
    within_a_second("the node serves the repaired row", is_valid).await;
    assert_eq!(shop.db().texts("SELECT sequence::text FROM read.snapshots").await, ["522"]);
    shop.public.activate(&license.key, &site(999)).await.expect(201);
    assert_eq!(shop.public.standing(&license.key).await["seats_used"], 521);
}

#[tokio::test]
async fn a_node_recovers_from_a_swap_that_changes_columns() {
    let mut shop = Shop::open().await;
    let license = shop.brand.provision(json!({})).await;
    shop.node.stop().await;
    shop.db().execute("ALTER TABLE read.licenses ALTER tier TYPE varchar(99)").await.unwrap();
    shop.replace_node().await;
    let path = format!("/brands/licenses/{}", license.id);
    for answer in join_all((0..16).map(|_| shop.brand.get(&path))).await {
        answer.expect(200);
    }

    rebuild(&shop).await.expect(0);

    let mut failures = Vec::new();
    for _ in 0..16 {
        failures.extend(Some(shop.brand.get(&path).await.outcome()).filter(|outcome| outcome != "200"));
    }
    // A connection that was busy in the background at the first failure can cause one more.
    assert!((1..=2).contains(&failures.len()), "{failures:?}");
    assert!(failures.iter().all(|outcome| outcome == "503 UNAVAILABLE"), "{failures:?}");
}

async fn fill_seats(shop: &Shop, license: &License, seats: usize) {
    let activate = async |caller| {
        for number in (caller..seats).step_by(16) {
            shop.public.activate(&license.key, &site(number)).await.expect(201);
        }
    };
    join_all((0..16).map(activate)).await;
}

#[tokio::test]
async fn writes_during_rebuilds_all_succeed_and_are_all_there() {
    let shop = Shop::open_without_rate_limits().await;
    let other = shop.ledger.serve().await;
    let agency = shop.brand.provision(json!({"seat_limit": 1_000_000})).await;
    fill_seats(&shop, &agency, 520).await;
    let is_done = Cell::new(false);
    let write = async |caller: usize| {
        let brand = if caller.is_multiple_of(2) { shop.brand.clone() } else { shop.brand_on(&other) };
        let mut rounds = 0;
        while !is_done.get() && rounds < 2_000 {
            let license = brand.provision(json!({})).await;
            brand.activate(&license.key, &site(1)).await.expect(201);
            brand.activate(&agency.key, &format!("machine-{caller}-{rounds}")).await.expect(201);
            brand.deactivate(&license.key, &site(1)).await.expect(200);
            brand.amend(&license, json!({"status": "suspended"})).await;
            assert_eq!(brand.standing(&license.key).await["status"], "suspended");
            rounds += 1;
        }
        rounds
    };
    let rebuild_thrice = async {
        for _ in 0..3 {
            rebuild(&shop).await.expect(0);
        }
        is_done.set(true);
    };

    let (rounds, ()) = tokio::join!(join_all((0..6).map(write)), rebuild_thrice);

    let rounds: usize = rounds.iter().sum();
    assert_eq!(shop.db().count("read.licenses WHERE status = 'suspended' AND seats_used = 0").await, rounds);
    assert_eq!(shop.db().count("read.activations WHERE deactivated_at IS NULL").await, 520 + rounds);
    assert_eq!(shop.brand.license(&agency).await["seats_used"], 520 + rounds);
    shop.ledger.run(&["audit", "verify"]).await.expect(0);
}

#[tokio::test]
async fn the_swap_waits_for_a_verification_and_catches_up_meanwhile() {
    let shop = Shop::open().await;
    let license = shop.brand.provision(json!({})).await;
    let verification = lock(&shop, VERIFYING).await;

    let (run, written) = tokio::join!(rebuild(&shop), async {
        wait_for_a_waiter(&shop, VERIFYING).await;
        shop.public.activate(&license.key, &site(1)).await.expect(201);
        trade(&shop).await;
        let shadow = &shop.db().texts(&format!("SELECT nspname::text FROM {SHADOWS}")).await[0];
        let brands = format!("{shadow}.brands");
        wait_until("the shadow has the new brand", async || shop.db().count(&brands).await == 2).await;
        let written = read_models(&shop).await;
        drop(verification);
        written
    });

    assert_eq!(run.expect(0)["brands"], 2);
    assert!(run.stderr.contains("for `audit verify` to finish"), "{run:#?}");
    assert_eq!(read_models(&shop).await, written);
}

#[tokio::test]
async fn a_swap_that_cannot_get_its_lock_lets_writes_through_and_tries_again() {
    let shop = Shop::open().await;
    let slow_writer = lock(&shop, "logs IN ROW EXCLUSIVE MODE").await;

    let (run, ()) = tokio::join!(rebuild(&shop), async {
        wait_for_a_waiter(&shop, "logs").await;
        shop.brand.provision(json!({})).await;
        drop(slow_writer);
    });

    assert_eq!(run.expect(0)["events"], shop.db().event_count().await);
    shop.db().assert_consistent().await;
}

#[tokio::test]
async fn a_killed_rebuild_harms_nothing_and_the_next_one_completes() {
    let shop = Shop::open().await;
    trade(&shop).await;

    for obstacle in ["events IN ACCESS EXCLUSIVE MODE", VERIFYING, "logs IN ROW EXCLUSIVE MODE"] {
        let (before, held) = (read_models(&shop).await, lock(&shop, obstacle).await);
        let shadows = async || shop.db().texts(&format!("SELECT nspname::text FROM {SHADOWS}")).await;
        let older = shadows().await;
        // A run that is dropped gets SIGKILL.
        tokio::select! {
            run = rebuild(&shop) => panic!("the rebuild passed {obstacle}: {run:#?}"),
            () = async {
                wait_until("there is a new shadow", async || shadows().await != older).await;
                wait_for_a_waiter(&shop, obstacle).await;
            } => {}
        }
        drop(held);

        assert_eq!((read_models(&shop).await, shop.db().count(SHADOWS).await), (before, 1));
        let license = shop.brand.provision(json!({})).await;
        shop.public.activate(&license.key, &site(1)).await.expect(201);
    }

    rebuild(&shop).await.expect(0);
    assert_eq!(shop.db().count(LEFTOVERS).await, 0);
    shop.db().assert_consistent().await;
}

#[tokio::test]
async fn a_newer_rebuild_supersedes_an_older_one() {
    let shop = Shop::open().await;
    trade(&shop).await;
    let verification = lock(&shop, VERIFYING).await;
    let older = async {
        let run = rebuild(&shop).await;
        drop(verification);
        run
    };

    let (older, newer) = tokio::join!(older, async {
        wait_for_a_waiter(&shop, VERIFYING).await;
        rebuild(&shop).await
    });

    assert!(older.expect(1)["error"].text("message").contains("superseded"), "{older:#?}");
    newer.expect(0);
    shop.db().assert_consistent().await;
}

#[tokio::test]
async fn a_log_with_a_hole_is_refused_and_the_read_models_stay() {
    for (lost, message) in [
        ("event_type = 'LicenseKeyIssued'", "can be replayed"),
        ("event_type = 'LicenseDeactivated'", "can be replayed"),
        ("event_type = 'LicenseActivated' AND sequence = 4", "lacks its event 4"),
    ] {
        let shop = Shop::open().await;
        trade(&shop).await;
        let before = read_models(&shop).await;
        let damage = format!("SET session_replication_role = replica; DELETE FROM events WHERE {lost}");
        shop.db().execute(&damage).await.unwrap();

        let run = rebuild(&shop).await;

        assert!(run.expect(1)["error"].text("message").contains(message), "{run:#?}");
        assert_eq!((read_models(&shop).await, shop.db().count(LEFTOVERS).await), (before, 0));
    }
}
