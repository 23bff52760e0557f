//! A stand-in on loopback for one Stripe account. It keeps objects and events, honours idempotency keys, and fails
//! the test if a request, an answer or an event does not fit Stripe's own description of its API.

mod account;
mod api;
mod changes;
mod sales;

use std::io::{Seek, Write};
use std::process::Command;
use std::sync::{Arc, Mutex, MutexGuard};

use axum::Router;
use chrono::{SecondsFormat, Utc};
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tokio::task::JoinSet;

pub use account::Account;
pub use api::Fault;

use self::api::{Reply, Request};
use super::client::Client;

const SECRET_KEY: &str = "sk_test_double";
pub const RESTRICTED_KEY: &str = "rk_test_double";
const WEBHOOK_SECRET: &str = "whsec_double";

pub struct StripeDouble {
    url: String,
    account: Arc<Mutex<Account>>,
    _serving: JoinSet<()>,
}

impl StripeDouble {
    pub async fn start() -> StripeDouble {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (url, account) = (format!("http://{}", listener.local_addr().unwrap()), Arc::default());
        let (router, mut serving) =
            (Router::new().fallback(api::answer).with_state(Arc::clone(&account)), JoinSet::new());
        serving.spawn(async { axum::serve(listener, router).await.unwrap() });
        StripeDouble { url, account, _serving: serving }
    }

    pub fn settings(&self) -> [(&str, &str); 3] {
        [
            ("STRIPE_API_BASE", &self.url),
            ("STRIPE_SECRET_KEY", SECRET_KEY),
            ("STRIPE_WEBHOOK_SECRET", WEBHOOK_SECRET),
        ]
    }

    pub fn account(&self) -> MutexGuard<'_, Account> {
        self.account.lock().unwrap()
    }

    /// Sends the events that have happened since the last time.
    pub async fn deliver(&self, node: &Client) {
        let events = std::mem::take(&mut self.account().events);
        self.send(node, &events).await;
    }

    pub async fn send(&self, node: &Client, events: &[Value]) {
        for event in events {
            node.post_signed("/subscriptions/webhook/", WEBHOOK_SECRET, &event.to_string()).await.expect(200);
        }
    }
}

/// The same event as an endpoint for thin events gets it.
pub fn thin(event: &Value) -> Value {
    let (id, kind) = (&event["data"]["object"]["id"], event["data"]["object"]["object"].as_str().unwrap());
    json!({
        "id": format!("{}_thin", event["id"].as_str().unwrap()), "object": "v2.core.event", "livemode": false,
        "type": format!("v1.{}", event["type"].as_str().unwrap()),
        "created": Utc::now().to_rfc3339_opts(SecondsFormat::Millis, true),
        "related_object": {"id": id, "type": kind, "url": format!("/v1/{}s/{}", kind.replace('.', "/"), id.as_str().unwrap())},
    })
}

/// One line for each place where these depart from Stripe's description. An exchange is a route, its parameters and
/// its answer.
pub fn departures_from_stripe(objects: &[Value], exchanges: &[Value]) -> String {
    let mut input = tempfile::tempfile().unwrap();
    input.write_all(json!({"objects": objects, "exchanges": exchanges}).to_string().as_bytes()).unwrap();
    input.rewind().unwrap();
    let output =
        Command::new("python3").args(["-c", include_str!("shapes.py")]).stdin(input).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

impl Drop for StripeDouble {
    fn drop(&mut self) {
        if std::thread::panicking() {
            return;
        }
        // A check that fails in a handler poisons the lock.
        let account = self.account.lock().expect("Stripe got a malformed request");
        let exchange =
            |(request, (_, answer)): &(Request, Reply)| json!([request.route, request.parameters, answer]);
        let (events, exchanges) = (account.all("event"), Vec::from_iter(account.served.iter().map(exchange)));
        drop(account);
        if !events.is_empty() || !exchanges.is_empty() {
            assert_eq!(departures_from_stripe(&events, &exchanges), "");
        }
    }
}
