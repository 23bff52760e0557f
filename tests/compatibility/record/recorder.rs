//! The ledger that is being filled, and the requests that are set aside for its restored copies.

use serde_json::{Value, json};

use crate::compatibility::exchange::{Caller, Exchange, Request};
use crate::harness::{Fields, Ledger, License, Shop, WEBHOOK_SECRET, merged};

pub struct Recorder {
    pub shop: Shop,
    pub answers: Vec<Exchange>,
    pub writes: Vec<Exchange>,
    pub awaiting_mail: Vec<String>,
}

impl Recorder {
    pub async fn start() -> Recorder {
        let ledger = Ledger::new()
            .await
            .with("STRIPE_WEBHOOK_SECRET", WEBHOOK_SECRET)
            .with("LEDGER_RATE_LIMITS", "off")
            .with("LEDGER_WEBHOOKS_ALLOW_PRIVATE", "true");
        ledger.use_shared_key().await;
        let shop = Shop::open_on(ledger).await;
        Recorder { shop, answers: Vec::new(), writes: Vec::new(), awaiting_mail: Vec::new() }
    }

    pub fn brand(&self) -> Caller {
        Caller::ApiKey(self.shop.api_key.clone())
    }

    pub fn customer(&self, email: &str) -> Caller {
        Caller::Customer { email: email.to_owned(), api_key: self.shop.api_key.clone() }
    }

    /// Sends a write now, under an `Idempotency-Key`. Its retry after a restore must give the same answer.
    pub async fn write(&mut self, request: Request, status: u16) -> Value {
        let request = request.with_idempotency_key(&format!("request-{}", self.answers.len()));
        let exchange = request.send(&self.shop.node.root()).await;
        assert_eq!(exchange.status, status, "{}", json!(exchange));
        self.answers.push(exchange.clone());
        exchange.answer
    }

    /// A [`Recorder::write`] that provisions a license of `editor`, unless `terms` names another product.
    pub async fn provision(&mut self, email: &str, terms: Value) -> License {
        let order = merged(json!({"customer_email": email, "product_slug": "editor"}), terms);
        let answer = self.write(self.brand().post("/brands/licenses", order), 201).await;
        License { id: answer.text("id").to_owned(), key: answer.text("license_key_str").to_owned(), answer }
    }

    /// Sets aside a request that changes nothing, to be sent after a restore.
    pub fn read_later(&mut self, request: Request, status: u16) {
        self.answers.push(Exchange { request, status, answer: Value::Null });
    }

    /// Sets aside a request that may change the ledger, to be sent after a restore.
    pub fn write_later(&mut self, request: Request, status: u16) {
        self.writes.push(Exchange { request, status, answer: Value::Null });
    }

    pub fn get_later(&mut self, caller: &Caller, api_paths: &[&str]) {
        for path in api_paths {
            self.read_later(caller.get(path), 200);
        }
    }
}

/// The body of a request about one seat.
pub fn seat(key: &str, instance: &str) -> Value {
    json!({"license_key": key, "instance_identifier": instance})
}

pub fn activation(key: &str, instance: &str) -> Request {
    Caller::Anyone.post("/products/activations", seat(key, instance))
}
