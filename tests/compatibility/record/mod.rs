//! Records a release: fills a ledger through the binary under test, and writes down what that binary answers.
//!
//! Every expiry in the ledger is long past or decades away, so that the answers hold on any later day.

mod billing;
mod catalog;
mod coverage;
mod customers;
mod history;
mod licenses;
mod operations;
mod pricing;
mod protocols;
mod recorder;
mod staff;

use std::path::PathBuf;
use std::time::{Duration, Instant};

use chrono::Utc;
use tempfile::TempDir;

use self::recorder::Recorder;
use super::comparison::common_part;
use super::exchange::Exchange;
use super::release::{Manifest, Release, copy_files, serve_requests_only};
use super::{stored_data, surface};
use crate::harness::{StripeDouble, wait_until};

/// `scripts/pin-release` runs this test and keeps the folder. In other runs it fails once the recording lacks a new
/// event type or table.
#[tokio::test]
async fn a_release_can_be_pinned() {
    let scratch = TempDir::new().unwrap();
    let folder = std::env::var_os("LEDGER_TEST_PIN_FOLDER").map_or(scratch.path().to_owned(), PathBuf::from);
    let release = Release { folder };

    let (answers, writes) = record_ledger(&release).await;
    record_exchanges(&release, "answers.jsonl", &answers).await;
    record_exchanges(&release, "writes.jsonl", &writes).await;
    release.write("surface.txt", surface::discover().await);

    stored_data::check_answers(&release).await;
    stored_data::check_writes(&release).await;
}

/// Returns the exchanges to record for `answers.jsonl` and `writes.jsonl`.
async fn record_ledger(release: &Release) -> (Vec<Exchange>, Vec<Exchange>) {
    let mut recorder = Recorder::start().await;
    operations::restore_and_replace_key(&mut recorder).await;
    catalog::record(&mut recorder).await;
    licenses::record(&mut recorder).await;
    protocols::record(&mut recorder).await;
    customers::record(&mut recorder).await;
    billing::record(&mut recorder).await;
    pricing::record(&mut recorder).await;
    staff::record(&mut recorder).await;
    operations::record(&mut recorder).await;
    history::record(&mut recorder).await;
    operations::leave_work_queued(&mut recorder).await;
    staff::leave_bulk_jobs(&mut recorder).await;

    let Recorder { mut shop, answers, writes, awaiting_mail, .. } = recorder;
    release.write("checkpoint.json", [format!("{:#}", shop.sealed().await)]);
    shop.node.stop().await;
    coverage::assert_complete(&shop.ledger).await;

    let manifest = Manifest { dumped_at: Utc::now().to_rfc3339(), awaiting_mail };
    release.write("manifest.json", [serde_json::to_string_pretty(&manifest).unwrap()]);
    let dump = shop.db().dump(&["--no-owner", "--no-privileges"]).await;
    release.write("dump.sql", dump.lines().filter(|line| is_portable(line)));
    copy_files(&shop.ledger.key_folder(), &release.folder.join("keys"));
    (answers, writes)
}

/// Newer versions of `pg_dump` write these lines, and older versions of Postgres refuse them.
fn is_portable(line: &str) -> bool {
    !["\\restrict ", "\\unrestrict ", "SET transaction_timeout "].iter().any(|start| line.starts_with(start))
}

/// Sends the requests to two restored copies. What differs between the two depends on the clock or on chance.
async fn record_exchanges(release: &Release, file: &str, expected: &[Exchange]) {
    let first = send_to_a_copy(release, expected).await;
    let ended = Instant::now();
    wait_until("times in whole seconds differ", async || ended.elapsed() > Duration::from_secs(1)).await;
    let second = send_to_a_copy(release, expected).await;

    let (mut lines, mut surprises) = (Vec::new(), Vec::new());
    for ((expected, first), second) in expected.iter().zip(first).zip(second) {
        let pinned = Exchange { answer: common_part(&first.answer, &second.answer), ..first };
        // Only a retry's answer is known beforehand.
        if pinned.status != expected.status || !expected.answer.is_null() {
            surprises.extend(expected.differences(&second));
        }
        lines.push(serde_json::to_string(&pinned).unwrap());
    }
    assert!(surprises.is_empty(), "{}", surprises.join("\n"));
    release.write(file, lines);
}

async fn send_to_a_copy(release: &Release, exchanges: &[Exchange]) -> Vec<Exchange> {
    let (ledger, stripe) = (release.restore().await, StripeDouble::start().await);
    let (node, mut sent) = (serve_requests_only(&ledger, &stripe).await, Vec::new());
    for exchange in exchanges {
        sent.push(exchange.request.send(&node.root()).await);
    }
    sent
}
