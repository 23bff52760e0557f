//! Metrics, with their types and labels.

use serde_json::json;
use tokio::net::TcpListener;

use crate::compatibility::sources;
use crate::harness::{CUSTOMER, Metrics, Shop, UNKNOWN_KEY, WebhookReceiver, wait_until};

/// All values of these labels appear when a node starts, and alerts select by them.
const LABELS_WITH_FIXED_VALUES: [&str; 2] = ["duty", "state"];

/// Most metrics appear on first use, so this uses each feature that has one, and waits for `names`.
pub async fn lines(mut shop: Shop, names: &[impl AsRef<str>]) -> Vec<String> {
    let silent_mirror = TcpListener::bind("127.0.0.1:0").await.unwrap();
    shop.ledger = shop
        .ledger
        .with("LEDGER_BACKGROUND_WORK", "on")
        .with("LEDGER_WEBHOOKS_ALLOW_PRIVATE", "true")
        .with("STRIPE_WEBHOOK_SECRET", "whsec_unused")
        .with("DATABASE_REPLICA_URL", shop.db().url.as_str());
    if cfg!(feature = "eventstoredb") {
        let url = format!("esdb://{}?tls=false", silent_mirror.local_addr().unwrap());
        shop.ledger = shop.ledger.with("LEDGER_EVENTSTOREDB_URL", &url);
    }
    shop.restart().await;

    let receiver = WebhookReceiver::answering(200).await;
    shop.brand.post("/brands/webhooks", json!({"url": receiver.url})).await.expect(201);
    shop.brand.provision(json!({})).await;
    shop.brand.search(CUSTOMER).await.expect(200);
    shop.public.status(UNKNOWN_KEY).await.expect(404);
    shop.mailed_code(CUSTOMER).await;

    for name in names.iter().map(AsRef::as_ref) {
        let is_served = async || Metrics::of(&shop.node).await.text.contains(&format!("# TYPE {name} "));
        wait_until(&format!("the metric {name} is served"), is_served).await;
    }
    parse(&Metrics::of(&shop.node).await.text)
}

/// The metrics that begin a row of a table in the manual.
pub fn names_in_manual() -> Vec<String> {
    let manual = sources("docs", "md");
    let names = manual.lines().filter_map(|line| Some(line.strip_prefix("| `ledger_")?.split_once('`')?.0));
    let is_built = |name: &&str| cfg!(feature = "eventstoredb") || !name.starts_with("mirror_");
    let names = Vec::from_iter(names.filter(is_built).map(|name| format!("ledger_{name}")));
    assert!(!names.is_empty(), "the manual has no table of metrics");
    names
}

fn parse(exposition: &str) -> Vec<String> {
    let mut lines = Vec::new();
    for family in exposition.split("# TYPE ").skip(1) {
        let (heading, samples) = family.split_once('\n').unwrap();
        let (name, kind) = heading.split_once(' ').unwrap();
        lines.push(format!("metric {name} type {kind}"));
        let label_sets =
            samples.lines().filter_map(|line| Some(line.split_once('{')?.1.rsplit_once("\"}")?.0));
        for (label, value) in
            label_sets.flat_map(|set| set.split("\",")).filter_map(|pair| pair.split_once("=\""))
        {
            lines.push(format!("metric {name} label {label}"));
            if LABELS_WITH_FIXED_VALUES.contains(&label) {
                lines.push(format!("metric {name} label {label} = {value}"));
            }
        }
    }
    lines
}
