//! Bundles as releases wrote them, in `tests/golden/`. Auditors hold such bytes, so none is ever edited or made again.
//!
//! For new lines in the domain's golden files, add a bundle: `NEW_GOLDEN_BUNDLE=name scripts/test golden_entries`.

use std::fs;
use std::path::{Path, PathBuf};

use ledger_store::Entry;
use serde_json::Value;
use uuid::Uuid;

use crate::harness::{Fields, Ledger};

#[path = "../../domain/tests/rules/golden_version.rs"]
mod golden_version;

const BUNDLES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/golden");
/// The domain's tests keep a line here for every type of event. A file is one stream, of the type that its name has
/// before the first dot.
const EVENTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/domain/tests/rules/golden");
const BRAND: Uuid = Uuid::from_u128(0x7000_8000_0000_0000_0001);

fn paths_in(folder: &str) -> Vec<PathBuf> {
    let mut paths = Vec::from_iter(fs::read_dir(folder).unwrap().map(|file| file.unwrap().path()));
    paths.sort();
    paths
}

fn read(path: impl AsRef<Path>) -> String {
    fs::read_to_string(path).unwrap()
}

/// A ledger that holds these entry lines as rows, and nothing derived but the brand's name.
async fn ledger_of(lines: &str) -> Ledger {
    let ledger = Ledger::new().await;
    ledger.run(&["migrate"]).await.expect(0);
    let sql = "INSERT INTO events SELECT line->>'stream_type', line->>'stream', (line->>'sequence')::bigint, \
            line->>'type', line->>'version', line->'payload', line->'metadata', (line->>'brand')::uuid, \
            (line->>'position')::bigint FROM unnest($1::text[]::json[]) line";
    sqlx::query(sql)
        .bind(Vec::from_iter(lines.lines()))
        .execute(&mut ledger.db().connect().await)
        .await
        .unwrap();
    let sql = "INSERT INTO logs SELECT brand, count(*) FROM events GROUP BY brand;
        INSERT INTO read.brands (id, slug, name, key_format, created_at) SELECT brand, 'acme', '', 'uuid', now() FROM logs";
    ledger.db().execute(sql).await.unwrap();
    ledger
}

fn domain_events_as_entries() -> String {
    let mut lines = Vec::new();
    for (number, path) in (1..).zip(paths_in(EVENTS)) {
        let stream_type = path.file_prefix().unwrap().to_str().unwrap();
        let stream =
            if stream_type == "brand" { BRAND } else { Uuid::from_u128(BRAND.as_u128() + (number << 8)) };
        for (sequence, payload) in (1..).zip(read(&path).lines()) {
            let entry = Entry {
                brand: ledger_domain::BrandId(BRAND),
                position: lines.len() as u64,
                stream_type: stream_type.to_owned(),
                stream: stream.to_string(),
                sequence,
                event_type: serde_json::from_str::<Value>(payload).unwrap().text("type").to_owned(),
                version: golden_version::version_of(payload).to_owned(),
                payload: payload.to_owned(),
                metadata: format!(r#"{{"actor":"operator","request_id":"{}"}}"#, Uuid::nil()),
            };
            lines.push(entry.line());
        }
    }
    lines.join("\n")
}

#[tokio::test]
async fn every_golden_event_is_in_a_golden_bundle() {
    if let Ok(name) = std::env::var("NEW_GOLDEN_BUNDLE") {
        let (ledger, folder) = (ledger_of(&domain_events_as_entries()).await, format!("{BUNDLES}/{name}"));
        ledger.export_bundle(&folder).await;
        ledger.verified(&["--bundle", &folder]).await;
    }
    let entries =
        String::from_iter(paths_in(BUNDLES).iter().map(|bundle| read(bundle.join("entries.jsonl"))));

    for payload in String::from_iter(paths_in(EVENTS).iter().map(read)).lines() {
        assert!(
            entries.contains(&format!(r#""payload":{payload},"metadata":"#)),
            "no bundle has {payload}\nAdd one: NEW_GOLDEN_BUNDLE=name scripts/test golden_entries"
        );
    }
}

#[tokio::test]
async fn every_golden_bundle_verifies_and_its_rows_still_give_the_same_bytes_and_root() {
    let bundles = paths_in(BUNDLES);
    assert!(!bundles.is_empty());
    for golden in bundles {
        let entries = read(golden.join("entries.jsonl"));
        let ledger = ledger_of(&entries).await;

        let report = ledger.verified(&["--bundle", golden.to_str().unwrap()]).await;
        let today = ledger.export_bundle("today").await;

        assert_eq!(report["events"], entries.lines().count());
        assert_eq!(read(today.join("entries.jsonl")), entries);
        let body = |bundle: &Path| read(bundle.join("checkpoint")).split("\n\n").next().unwrap().to_owned();
        assert_eq!(body(&today), body(&golden));
    }
}
