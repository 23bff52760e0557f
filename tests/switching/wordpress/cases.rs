//! The clients' shared cases, as far as they are not about tokens, clocks and devices, which a site has none of.

use std::fs;

use serde_json::json;

use super::CLIENT;
use super::site::WordPress;

const CASES: &[&str] = &[
    "seats: a deactivation that needs a code keeps the token until it has the right one",
    "seats: a mistyped key costs nothing, and a pasted one works",
    "trials: one gives its key, and has a seat to renew",
    "heartbeats: a verdict drops the token",
    "updates: the answer is read whole",
    "answers: what is no verdict leaves the token in use",
];

#[tokio::test]
async fn the_client_passes_the_shared_cases_that_apply_to_a_site() {
    let site = WordPress::install().await;
    for (name, text) in [
        ("license-ledger-client.php", CLIENT),
        ("cases.php", include_str!("cases.php")),
        ("cases.json", include_str!("../../../clients/cases/cases.json")),
    ] {
        fs::write(site.root().join(name), text).unwrap();
    }
    let code = format!(
        "require 'license-ledger-client.php'; require 'cases.php'; $result = array_map('run_case', {});",
        json!(CASES)
    );
    assert_eq!(site.run(&code).await, json!(Vec::from_iter(CASES.iter().map(|_| json!([])))));
}
