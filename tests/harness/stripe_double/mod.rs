//! A stand-in on loopback for one Stripe account. It keeps objects and events, honours idempotency keys, and fails
//! the test if it gets a request that Stripe would not understand.

mod account;
mod api;

use std::sync::{Arc, Mutex, MutexGuard};

use axum::Router;
use chrono::Utc;
use ring::hmac;
use serde_json::Value;
use tokio::net::TcpListener;
use tokio::task::JoinSet;

pub use account::Account;
pub use api::Fault;

use super::client::Client;

const SECRET_KEY: &str = "sk_test_double";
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
        for body in events.iter().map(Value::to_string) {
            let (key, now) =
                (hmac::Key::new(hmac::HMAC_SHA256, WEBHOOK_SECRET.as_bytes()), Utc::now().timestamp());
            let signature = hex::encode(hmac::sign(&key, format!("{now}.{body}").as_bytes()));
            let sender = node.with_header("stripe-signature", &format!("t={now},v1={signature}"));
            sender.send("POST", "/subscriptions/webhook/", Some(body.into())).await.expect(200);
        }
    }
}

impl Drop for StripeDouble {
    fn drop(&mut self) {
        // A check that fails in a handler poisons the lock.
        assert!(std::thread::panicking() || !self.account.is_poisoned(), "Stripe got a malformed request");
    }
}
