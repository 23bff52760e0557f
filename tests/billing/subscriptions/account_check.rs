//! The check of a Stripe account, as a command and in the console.

use serde_json::{Value, json};

use super::{ENTERPRISE, LIFETIME, PRO, Store};
use crate::harness::{Fields, RESTRICTED_KEY};

const URL: &str = "https://licenses.example.com/api/v1/subscriptions/webhook/";

impl Store {
    /// Gives Stripe an endpoint and the three prices, as they should be.
    fn set_up_account(&self) {
        let mut stripe = self.stripe.account();
        for (id, amount, interval) in
            [(PRO, 2_900, Some("month")), (ENTERPRISE, 9_900, Some("month")), (LIFETIME, 19_900, None)]
        {
            let recurring = interval.map(|interval| json!({"interval": interval, "interval_count": 1}));
            stripe.create("price", "price", json!({"id": id, "active": true, "currency": "usd", "unit_amount": amount, "recurring": recurring}));
        }
        stripe.create(
            "webhook_endpoint",
            "we",
            json!({"id": "we_1", "url": URL, "status": "enabled", "enabled_events": ["*"]}),
        );
    }

    /// The findings of the command that have this verdict, each as its subject and message.
    async fn found(&self, exit_code: i32, verdict: &str) -> Vec<String> {
        let report = self.shop.ledger.run(&["stripe", "check"]).await.expect(exit_code);
        let findings =
            report["brands"][0].list("findings").iter().filter(|finding| finding["verdict"] == verdict);
        findings.map(|finding| format!("{}: {}", finding.text("subject"), finding.text("message"))).collect()
    }
}

#[track_caller]
fn assert_each_says(findings: &[String], words: &[&str]) {
    assert!(
        findings.len() == words.len()
            && findings.iter().zip(words).all(|(finding, words)| finding.contains(words)),
        "{findings:#?}"
    );
}

#[tokio::test]
async fn a_sound_account_passes_and_each_fault_is_named_with_its_remedy() {
    let store = Store::open().await;
    store.set_up_account();
    assert_each_says(&store.found(0, "warning").await, &["test mode"]);

    {
        let mut stripe = store.stripe.account();
        stripe.change("we_1", json!({"enabled_events": ["invoice.paid", "charge.refunded"]}));
        stripe.change(PRO, json!({"unit_amount": 2_950, "currency": "eur", "recurring": {"interval": "month", "interval_count": 3}}));
        stripe.change(ENTERPRISE, json!({"active": false}));
        stripe.delete(LIFETIME);
    }
    store.brand.patch("/brands/settings", json!({"automatic_tax": true})).await.expect(200);

    let differs = "amount is 29.5 at Stripe, and 29 in the catalog. Its currency is eur at Stripe, and usd in the catalog. \
        Its interval is 3 months at Stripe, and month in the catalog";
    let problems = [
        "Add these to the endpoint: checkout.session.completed,",
        differs,
        "archived",
        "no such price",
        "Stripe Tax: It is not set up",
    ];
    assert_each_says(&store.found(1, "problem").await, &problems);
    let page = store.staff().await.page("/console/stripe/check").await;
    assert!(problems[..4].iter().all(|words| page.contains(words)), "{page}");
    assert_eq!(store.brand.post("/brands/stripe-check", json!({})).await.expect(200)["ok"], false);
}

#[tokio::test]
async fn an_endpoint_that_is_disabled_thin_or_another_brands_is_told_apart() {
    let store = Store::open().await;
    store.set_up_account();

    store.stripe.account().change("we_1", json!({"status": "disabled"}));
    assert_each_says(&store.found(1, "problem").await, &["is disabled"]);
    store.stripe.account().change("we_1", json!({"status": "enabled", "url": format!("{URL}acme/")}));
    assert_each_says(&store.found(1, "problem").await, &["None leads here"]);

    let thin = json!({"status": "enabled", "event_payload": "thin", "enabled_events": ["v1.invoice.paid"], "webhook_endpoint": {"url": URL}});
    store.stripe.account().create("v2.core.event_destination", "ed", thin);
    assert_each_says(&store.found(1, "warning").await, &["test mode", "sends thin events"]);
    assert!(!store.found(1, "problem").await[0].contains("invoice.paid,"));
}

#[tokio::test]
async fn a_restricted_key_is_probed_without_changing_anything() {
    let store = Store::open_with(&[("STRIPE_SECRET_KEY", RESTRICTED_KEY)]).await;
    store.set_up_account();
    assert_eq!(store.found(0, "problem").await, [""; 0]);

    store.stripe.account().forbidden.extend([
        "GET /v1/events",
        "POST /v1/checkout/sessions",
        "GET /v1/webhook_endpoints",
    ]);

    assert_each_says(
        &store.found(1, "problem").await,
        &["may not read Events", "may not write Checkout Sessions"],
    );
    assert_each_says(&store.found(1, "warning").await, &["test mode", "may not read Webhook Endpoints"]);
    assert_eq!(store.stripe.account().all("checkout.session"), Vec::<Value>::new());
    let keyless = store.shop.ledger.run(&["stripe", "check", "--brand", "acme"]).await.expect(1);
    assert!(keyless.to_string().contains("STRIPE_SECRET_KEY__ACME"), "{keyless}");
}
