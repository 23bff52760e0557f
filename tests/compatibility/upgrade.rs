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
    ledger.db().execute("CREATE VIEW sold AS SELECT count(*) FROM read.licenses").await.unwrap();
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

    for words in ["rebuilding them", "FROM read.licenses"] {
        assert_eq!(starts.iter().filter(|run| run.stderr.contains(words)).count(), 1, "{starts:#?}");
    }
    assert!(starts.iter().all(|run| run.exit_code == Some(0)), "{starts:#?}");
    assert_eq!(ledger.db().texts(seats).await, seats_before);
    assert_eq!(ledger.db().count("pg_namespace WHERE nspname LIKE 'read%'").await, 1);
    ledger.verified(&[]).await;
}

#[tokio::test]
async fn a_log_that_is_too_damaged_to_upgrade_can_still_be_examined() {
    let ledger = first_release().await;
    ledger.db().tamper("UPDATE events SET payload = '[]' WHERE position = 35").await;

    let run = ledger.run(&["migrate"]).await;

    assert!(run.exit_code == Some(1) && run.stderr.contains("cannot finish the upgrade"), "{run:#?}");
    assert_eq!(ledger.findings(&[]).await.find("altered", "differs")["position"], 35);
}
