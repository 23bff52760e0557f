//! Today's binary works on the ledger of each pinned release.

use super::release::{Release, serve_requests_only};
use crate::harness::{Ledger, Node, StripeDouble, wait_until};

#[tokio::test]
async fn an_old_ledger_gives_the_same_answers_before_and_after_a_rebuild() {
    for release in Release::all() {
        check_answers(&release).await;
    }
}

#[tokio::test]
async fn an_old_ledger_takes_new_writes_and_finishes_its_queued_work() {
    for release in Release::all() {
        check_writes(&release).await;
    }
}

pub async fn check_answers(release: &Release) {
    let (ledger, stripe) = (release.restore().await, StripeDouble::start().await);
    let events = ledger.db().event_count().await;

    assert_same(release, "answers.jsonl", &serve_requests_only(&ledger, &stripe).await).await;
    verify(release, &ledger).await;

    assert_eq!(ledger.run(&["audit", "rebuild"]).await.expect(0)["events"], events);

    assert_same(release, "answers.jsonl", &serve_requests_only(&ledger, &stripe).await).await;
    verify(release, &ledger).await;
    assert_eq!(ledger.db().event_count().await, events, "a read or a retry appended an event");
}

pub async fn check_writes(release: &Release) {
    let (ledger, stripe) = (release.restore().await, StripeDouble::start().await);
    // Every search is a stream of one event, so no search stream can grow.
    let old_streams = "SELECT format('events WHERE (aggregate_id, sequence) IN (%s) AND aggregate_type = %L',
            string_agg(format('(%L, %s)', aggregate_id, length + 1), ', '), aggregate_type)
        FROM (SELECT aggregate_type, aggregate_id, max(sequence) AS length FROM events GROUP BY 1, 2) streams
        GROUP BY aggregate_type HAVING max(length) > 1";
    let next_events_by_aggregate_type = ledger.db().texts(old_streams).await;

    assert_same(release, "writes.jsonl", &serve_requests_only(&ledger, &stripe).await).await;

    let mut worker = ledger.serve().await;
    for address in release.manifest().awaiting_mail {
        let has_key = async || ledger.mails_to(&address).iter().any(|mail| mail.text.contains("ACME-"));
        wait_until(&format!("{address} has their key"), has_key).await;
    }
    for rows in next_events_by_aggregate_type {
        wait_until(&format!("there are {rows}"), async || ledger.db().count(&rows).await > 0).await;
    }
    worker.stop().await;
    verify(release, &ledger).await;
    ledger.db().assert_consistent().await;
}

async fn assert_same(release: &Release, file: &str, node: &Node) {
    let mut differences = Vec::new();
    for pinned in release.exchanges(file) {
        differences.extend(pinned.differences(&pinned.request.send(&node.root()).await));
    }
    assert!(differences.is_empty(), "{}/{file}:\n{}", release.name(), differences.join("\n"));
}

async fn verify(release: &Release, ledger: &Ledger) {
    let kept = release.folder.join("checkpoint.json");
    let kept = kept.to_str().unwrap();
    ledger.verified(&["--checkpoint", kept, "--verifier-key", kept]).await;
}
