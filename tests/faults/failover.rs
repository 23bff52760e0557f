//! What happens around a failover that the mixed load cannot show: a former primary that lives on, a standby that is
//! missing or behind, and a read replica that changes its role.

use ledger_connection::Endpoint;
use ledger_domain::license_key::UNSUMMARIZED_EVENTS;
use nix::sys::signal::{Signal, kill};
use serde_json::json;
use sqlx::{ConnectOptions, Connection, PgConnection};

use crate::harness::{CUSTOMER, Fields, Metrics, Postgres, Shop, wait_until, within_a_second};

fn url(hosts: [&Postgres; 2], kind: &str) -> String {
    let hosts = hosts.map(|host| host.folder().to_str().unwrap()).join(",");
    format!("postgres://ledger@/ledger?host={hosts}&target_session_attrs={kind}")
}

#[tokio::test]
async fn sessions_leave_a_former_primary_and_do_not_go_back() {
    let former = Postgres::start().await;
    let successor = former.standby().await;
    let options =
        Endpoint::parse_alone(&url([&former, &successor], "read-write")).unwrap().open().await.unwrap();
    let is_with_successor = async |session: &mut PgConnection| -> bool {
        sqlx::query_scalar("SELECT pg_last_wal_replay_lsn() IS NOT NULL").fetch_one(session).await.unwrap()
    };
    let mut earlier = options.connect().await.unwrap();
    assert!(!is_with_successor(&mut earlier).await);

    former.configure("default_transaction_read_only", "on").await;
    successor.promote().await;
    assert!(is_with_successor(&mut options.connect().await.unwrap()).await);
    earlier.ping().await.expect_err("a session with the former primary is still open");

    former.configure("default_transaction_read_only", "off").await;
    assert!(is_with_successor(&mut options.connect().await.unwrap()).await);
}

#[tokio::test]
async fn a_command_that_reaches_a_standby_says_how_to_ask_for_the_primary() {
    let primary = Postgres::start().await;
    let standby = primary.standby().await;

    let run =
        primary.ledger().with("DATABASE_URL", &url([&standby, &primary], "any")).run(&["migrate"]).await;

    assert!(run.exit_code == Some(1) && run.stderr.contains("target_session_attrs=read-write"), "{run:#?}");
}

#[tokio::test]
async fn a_node_forgets_what_an_asynchronous_standby_never_got() {
    let mut primary = Postgres::start().await;
    let standby = primary.standby().await;
    let ledger = primary.ledger().with("DATABASE_URL", &url([&primary, &standby], "read-write"));
    let shop = Shop::open_on(ledger).await;
    let license = shop.brand.provision(json!({})).await;
    let other = shop.brand.provision(json!({"customer_email": "other@example.com"})).await;
    standby.wait_until("count(*) = 2 FROM read.licenses").await;
    standby.cut_off_from(&primary).await;
    shop.brand.amend(&license, json!({"status": "suspended"})).await;
    // The status is cached for good only once the node has followed the log past that write.
    let polls = async || {
        let metrics = Metrics::of(&shop.node).await;
        metrics.count("ledger_db_query_duration_seconds_count", &[("query", "follow")])
    };
    let enough = polls().await + 2;
    wait_until("the node has followed the log", async || polls().await >= enough).await;
    assert_eq!(shop.public.standing(&license.key).await["status"], "suspended");

    // The node next sees a log of the size that it knows.
    kill(shop.node.pid(), Signal::SIGSTOP).unwrap();
    primary.kill();
    standby.promote().await;
    let other_node = shop.ledger.serve().await;
    shop.brand_on(&other_node).amend(&other, json!({"status": "suspended"})).await;
    kill(shop.node.pid(), Signal::SIGCONT).unwrap();

    let enough = polls().await + 3;
    wait_until("the node follows the new primary", async || polls().await >= enough).await;
    within_a_second("the lost write is gone", async || {
        shop.public.standing(&license.key).await["status"] == "valid"
    })
    .await;
}

#[tokio::test]
async fn a_missing_standby_stops_writes_and_leaves_no_retry_waiting_in_postgres() {
    let primary = Postgres::start().await;
    let shop = Shop::open_on(primary.ledger()).await;
    let other_node = shop.ledger.serve().await;
    let license = shop.brand.provision(json!({"expires_at": "2090-01-01"})).await;
    // The page of a long key shares the writer's cache.
    for _ in 0..UNSUMMARIZED_EVENTS {
        shop.brand.renew(&license, 1).await.expect(200);
    }
    let (staff, page) =
        (shop.staff().await, format!("/console/keys/{}", license.answer.text("license_key_id")));

    primary.configure("synchronous_standby_names", "missing").await;
    primary.wait_until("EXISTS (SELECT FROM pg_stat_activity WHERE wait_event = 'SyncRep')").await;
    // This leaves both nodes something to sign.
    let unconfirmed = shop.ledger.with("PGOPTIONS", "-c synchronous_commit=local");
    unconfirmed.run(&["brand", "create", "rival", "--name", "Rival"]).await.expect(0);

    shop.brand.renew(&license, 1).await.refused(503, "UNAVAILABLE");
    for work in ["taking the lease", "sealing the log"] {
        wait_until(&format!("Postgres gives up {work}"), async || {
            let logs = shop.node.log() + &other_node.log();
            logs.lines().any(|line| line.contains(work) && line.contains("lock timeout"))
        })
        .await;
    }
    shop.public.status(&license.key).await.expect(200);
    let (write, status) = tokio::join!(shop.brand.renew(&license, 1), staff.status(&page));
    assert_eq!((write.status, status), (503, 200));

    primary.configure("synchronous_standby_names", "").await;
    wait_until("writes work again", async || shop.brand.renew(&license, 1).await.status == 200).await;
}

#[tokio::test]
async fn a_replica_that_is_promoted_is_left_for_the_next_standby() {
    let mut primary = Postgres::start().await;
    let successor = primary.standby().await;
    let follower = successor.standby().await;
    let ledger = primary.ledger().with("DATABASE_URL", &url([&primary, &successor], "read-write"));
    let replicas = url([&successor, &follower], "standby");
    let shop = Shop::open_on(ledger.with("DATABASE_REPLICA_URL", &replicas)).await;
    let is_served_by_replica = async || {
        let reads = async || {
            Metrics::of(&shop.node).await.count("ledger_replica_reads_total", &[("served_by", "replica")])
        };
        let before = reads().await;
        shop.brand.search(CUSTOMER).await.status == 200 && reads().await > before
    };
    wait_until("the replica serves", &is_served_by_replica).await;

    primary.kill();
    successor.promote().await;

    successor.execute("CHECKPOINT").await;
    wait_until("the next standby serves", async || {
        // A standby shows its new timeline by its next restartpoint.
        follower.execute("CHECKPOINT").await;
        is_served_by_replica().await
    })
    .await;
}

#[tokio::test]
async fn a_retry_is_not_answered_until_the_standby_has_its_write() {
    let mut primary = Postgres::start().await;
    let shop = Shop::open_on(primary.ledger()).await;
    let retrying = shop.brand.with_idempotency_key("order-1");
    primary.configure("synchronous_standby_names", "missing").await;
    primary.wait_until("EXISTS (SELECT FROM pg_stat_activity WHERE wait_event = 'SyncRep')").await;
    retrying.try_provision(json!({})).await.refused(503, "UNAVAILABLE");

    // Recovery shows every commit in the write-ahead log, whether or not a standby has it.
    primary.kill();
    primary.start_again().await;
    primary.wait_until("count(*) = 1 FROM read.licenses").await;
    wait_until("the node is ready", async || shop.node.root().get("/readyz").await.status == 200).await;

    retrying.try_provision(json!({})).await.refused(503, "UNAVAILABLE");
    primary.configure("synchronous_standby_names", "").await;
    wait_until("the retry is answered", async || retrying.try_provision(json!({})).await.status == 201).await;
    primary.wait_until("count(*) = 1 FROM read.licenses").await;
}
