//! The signed bytes are exactly Python's.

use ledger_integrations::signing::canonical_json;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::strategy::ValueTree;
use proptest::test_runner::TestRunner;
use serde_json::{Value, json};

use crate::harness::python;

fn text() -> impl Strategy<Value = String> {
    // U+FFFF sorts before an emoji by code point, and after it in UTF-16.
    let edges = prop::sample::select(Vec::from_iter(
        "\"\\/\u{7f}\u{2028}\u{d7ff}\u{e000}\u{ffff}😀\u{10ffff}".chars(),
    ));
    vec(prop_oneof![any::<char>(), prop::char::range('\0', '\u{ff}'), edges], 0..6)
        .prop_map(String::from_iter)
}

fn object(values: impl Strategy<Value = Value>) -> impl Strategy<Value = Value> {
    vec((text(), values), 0..6).prop_map(Value::from_iter)
}

fn value() -> impl Strategy<Value = Value> {
    let leaf = prop_oneof![
        Just(Value::Null),
        any::<bool>().prop_map(Value::from),
        any::<i64>().prop_map(Value::from),
        any::<u64>().prop_map(Value::from),
        text().prop_map(Value::from),
    ];
    leaf.prop_recursive(3, 24, 5, |inner| {
        prop_oneof![vec(inner.clone(), 0..5).prop_map(Value::from), object(inner)]
    })
}

#[tokio::test]
async fn our_bytes_are_pythons() {
    let mut payloads = {
        let (mut seeded, payload) = (TestRunner::deterministic(), object(value()));
        Vec::from_iter((0..2_000).map(|_| payload.new_tree(&mut seeded).unwrap().current()))
    };
    payloads.push(json!({"all": String::from_iter('\0'..='\u{10fff}'), "ends": [i64::MIN, 0, u64::MAX]}));

    let script = "result = [json.dumps(payload, sort_keys=True) for payload in given]";
    let pythons = python(script, &json!(payloads)).await;

    for (index, payload) in payloads.iter().enumerate() {
        assert_eq!(canonical_json(payload.as_object().unwrap()).unwrap(), pythons[index].as_str().unwrap());
    }
}

#[test]
fn floats_are_refused() {
    assert!(canonical_json(json!({"nested": [{"price": 1.0}]}).as_object().unwrap()).is_err());
}
