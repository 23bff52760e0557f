//! A new user's first minutes: `serve --demo`, and the commands that it prints.

use std::path::PathBuf;
use std::process::Command;

use serde_json::json;

use crate::harness::{Fields, Ledger, Run, Shop, assert_includes};

fn find_program(name: &str) -> PathBuf {
    let path = std::env::var_os("PATH").unwrap();
    let found = std::env::split_paths(&path).map(|folder| folder.join(name)).find(|file| file.is_file());
    found.unwrap_or_else(|| panic!("this test needs {name}"))
}

/// Runs `script` in a shell that has curl and sed and nothing else.
async fn run_in_bare_shell(ledger: &Ledger, script: &str) -> Run {
    let tools = ledger.folder().join("tools");
    std::fs::create_dir(&tools).unwrap();
    for name in ["curl", "sed"] {
        std::os::unix::fs::symlink(find_program(name), tools.join(name)).unwrap();
    }
    let mut shell = Command::new(find_program("sh"));
    shell.args(["-euc", script]).env_clear().env("PATH", tools).current_dir(ledger.folder());
    Run::of(shell).await
}

/// The event types in the private Postgres, oldest first within each brand.
async fn event_types(ledger: &Ledger) -> Vec<String> {
    let psql = r#"psql "$DATABASE_URL" -XAtc 'SELECT event_type FROM events ORDER BY brand, position'"#;
    ledger.run(&["db", "exec", "--", "sh", "-c", psql]).await.text().lines().map(str::to_owned).collect()
}

#[tokio::test]
async fn the_printed_commands_do_the_main_job_with_no_database_set_up() {
    let ledger = Ledger::without_database();
    let mut node = ledger.serve_demo().await;
    let script = node.greeting["demo"].each("commands", "command").join("\n");
    let before = event_types(&ledger).await;

    let output = run_in_bare_shell(&ledger, &script).await.text();

    let after = event_types(&ledger).await;
    for action in [
        "LicenseProvisioned",
        "LicenseActivated",
        "LicenseDeactivated",
        "LicenseSuspended",
        "LicenseResumed",
        "LicenseRenewed",
        "LicensePlanChanged",
        "CustomerSearched",
        "TrialStarted",
        "CodeRedeemed",
    ] {
        let count = |events: &[String]| events.iter().filter(|event| *event == action).count();
        assert!(count(&after) > count(&before), "no new {action} from\n{script}\nwhich printed\n{output}");
    }
    // The seats ran out, the status was checked, and the search crossed brands.
    for shown in ["SEAT_LIMIT_REACHED", r#""valid":true"#, "-****"] {
        assert!(output.contains(shown), "{shown} is not in\n{output}");
    }
    for mistake in ["INVALID_REQUEST", "NOT_FOUND", "UNAUTHORIZED"] {
        assert!(!output.contains(mistake), "{mistake} is in\n{output}");
    }

    node.stop().await;
    let restarted = ledger.serve_demo().await;

    assert_eq!(restarted.greeting.get("demo"), None);
    assert_eq!(event_types(&ledger).await, after);
    restarted.api().status(node.greeting["demo"]["licenses"][0].text("license_key")).await.expect(200);
}

#[tokio::test]
async fn every_printed_key_works() {
    let node = Ledger::new().await.serve_demo().await;
    let demo = &node.greeting["demo"];

    assert_eq!(demo.list("brands").len(), 2);
    for brand in demo.list("brands") {
        let listed = node.api().with_api_key(brand.text("api_key")).get("/brands/licenses").await.expect(200);
        assert_eq!(listed["licenses"][0]["product"]["brand_name"], brand.text("name"));
    }
    assert!(demo.list("licenses").len() >= 2);
    for license in demo.list("licenses") {
        let slug = license.text("product_slug");
        let status =
            node.api().status_with(license.text("license_key"), &format!("product_slug={slug}")).await;
        let expected =
            json!({"customer_email": license["customer_email"], "licenses": [{"product_slug": slug}]});
        assert_includes(&status.expect(200), expected);
    }
}

#[tokio::test]
async fn the_demo_sells_editions_trials_updates_and_codes() {
    let ledger = Ledger::new().await;
    let node = ledger.serve_demo().await;
    let acme = node.api().with_api_key(node.greeting["demo"]["brands"][0].text("api_key"));

    let plans = node.api().get("/subscriptions/plans").await.expect(200);
    assert_eq!(plans.each("plans", "id"), ["seo-pro", "forms", "seo-business", "seo-agency"]);
    let licenses = acme.pages("/brands/licenses?limit=1000", "licenses").await.concat();
    assert!(licenses.iter().any(|license| license["is_trial"] == true && license["is_valid"] == true));
    assert!(licenses.iter().any(|license| license["updates_until"].is_string()));
    assert_eq!(acme.get("/brands/batches").await.expect(200)["batches"][0]["redeemed"], 5);
    assert!(ledger.db().count_events_of("TrialConverted").await > 0);
    ledger.verified(&[]).await;
}

#[tokio::test]
async fn on_a_ledger_that_has_data_the_demo_only_serves() {
    let shop = Shop::open().await;
    let events_before = shop.db().event_count().await;

    let node = shop.ledger.serve_demo().await;

    assert_eq!(node.greeting.get("demo"), None);
    assert_eq!(shop.db().event_count().await, events_before);
}
