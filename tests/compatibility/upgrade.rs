//! The upgrade of a ledger whose read models must be rebuilt for this version.

use futures::future::join_all;
use sqlx::Executor;

use super::release::Release;
use crate::harness::{Ledger, wait_until};

async fn first_release() -> Ledger {
    Release::all()[0].restore().await
}

#[tokio::test]
async fn an_upgrade_shows_its_progress_and_is_finished_by_the_next_start_after_a_kill() {
    let ledger = first_release().await;
    let seats = "SELECT a::text FROM read.activations a ORDER BY id";
    let seats_before = ledger.db().texts(seats).await;
    // As a running verification does, this holds up the last step.
    let mut obstacle = ledger.db().connect().await;
    obstacle.execute("BEGIN; LOCK TABLE live.read_models_in_use IN SHARE MODE").await.unwrap();

    let log = ledger.folder().join("upgrade.log");
    let mut command = ledger.with("LEDGER_LOG", "info").command(&["migrate"]);
    let mut upgrade = command.stderr(std::fs::File::create(&log).unwrap()).spawn().unwrap();
    let has_logged = |words| std::fs::read_to_string(&log).unwrap().contains(words);
    wait_until("the replay is over", async || has_logged("waiting up to")).await;
    wait_until("progress is logged", async || has_logged("total=")).await;
    upgrade.kill().unwrap();
    upgrade.wait().unwrap();
    drop(obstacle);
    assert_eq!(ledger.db().count("read.outdated").await, 0, "the table is there, as a mark");

    let ledger = ledger.with("LEDGER_LOG", "info");
    let starts = join_all((0..3).map(|_| ledger.run(&["migrate"]))).await;

    assert_eq!(starts.iter().filter(|run| run.stderr.contains("rebuilding them")).count(), 1, "{starts:#?}");
    assert!(starts.iter().all(|run| run.exit_code == Some(0)), "{starts:#?}");
    assert_eq!(ledger.db().texts(seats).await, seats_before);
    assert_eq!(ledger.db().count("pg_namespace WHERE nspname LIKE 'read%'").await, 1);
    ledger.verified(&[]).await;
}

#[tokio::test]
async fn an_upgrade_names_what_the_operator_built_on_the_old_read_models_before_it_drops_them() {
    let ledger = first_release().await;
    let built = "CREATE VIEW sold AS SELECT count(*) FROM read.licenses; \
        CREATE MATERIALIZED VIEW daily AS SELECT * FROM sold; \
        CREATE TABLE notes (license uuid REFERENCES read.licenses); \
        CREATE FUNCTION keys() RETURNS bigint RETURN (SELECT count(*) FROM read.license_keys)";
    ledger.db().execute(built).await.unwrap();
    let mut report = ledger.db().connect().await;
    report.execute("BEGIN; TABLE sold").await.unwrap();

    let held_up = ledger.run(&["migrate"]).await;

    assert_eq!(held_up.exit_code, Some(0), "{held_up:#?}");
    for words in [
        "FROM read.licenses",
        "FROM sold",
        "REFERENCES read.licenses",
        "FROM read.license_keys",
        "no longer changes",
    ] {
        assert!(held_up.stderr.contains(words), "{words} is not in {held_up:#?}");
    }

    report.execute("ROLLBACK").await.unwrap();
    let finished = ledger.run(&["migrate"]).await;
    assert_eq!(finished.stderr.matches("create it again").count(), 4, "{finished:#?}");
    assert_eq!(ledger.db().count("pg_namespace WHERE nspname LIKE 'read%'").await, 1);
}

#[tokio::test]
async fn a_log_that_is_too_damaged_to_upgrade_can_still_be_examined() {
    let ledger = first_release().await;
    ledger.db().tamper("UPDATE events SET payload = '[]' WHERE position = 35").await;

    let run = ledger.run(&["migrate"]).await;

    assert!(run.exit_code == Some(1) && run.stderr.contains("cannot finish the upgrade"), "{run:#?}");
    assert_eq!(ledger.findings(&[]).await.find("altered", "differs")["position"], 35);
}
