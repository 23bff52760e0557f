//! Checks that a recorded ledger leaves nothing out.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::compatibility::sources;
use crate::harness::{Fields, Ledger};

/// The domain's own tests require a golden line for every type of event.
pub fn event_types() -> BTreeSet<String> {
    let type_of = |line| serde_json::from_str::<Value>(line).unwrap().text("type").to_owned();
    let types = BTreeSet::from_iter(sources("domain/tests", "jsonl").lines().map(type_of));
    assert!(!types.is_empty(), "the domain has no golden events");
    types
}

pub async fn assert_complete(ledger: &Ledger) {
    let recorded = ledger.db().texts("SELECT DISTINCT event_type FROM events").await;
    let mut missing = Vec::from_iter(event_types().into_iter().filter(|name| !recorded.contains(name)));

    // A table without columns exists only to be locked, and is not listed here.
    let tables = "SELECT DISTINCT format('%I.%I', table_schema, table_name) FROM information_schema.columns
        WHERE table_schema NOT IN ('pg_catalog', 'information_schema')";
    for table in ledger.db().texts(tables).await {
        if ledger.db().count(&table).await == 0 {
            missing.push(table);
        }
    }
    assert!(missing.is_empty(), "add steps to tests/compatibility/record/ that write these: {missing:#?}");
}
