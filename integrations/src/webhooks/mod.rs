//! Sends events to brands' endpoints, signed as Standard Webhooks. Each endpoint gets them in order, at least once.

mod guard;

use std::collections::HashMap;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use ledger_app::webhooks::{
    AttemptOutcome, DueWebhook, Message, MessageBatch, SECRET_PREFIX, WebhookDeliveries,
};
use ledger_store::{Clock, Error, FailureLogger, LeaderElection, Result};
use ring::hmac;
use tokio::task::JoinSet;

pub use guard::Guard;

use crate::http::{HttpClient, HttpError, header};

const CONCURRENT_ENDPOINTS_MAX: usize = 200;
const RESPONSE_TIMEOUT: Duration = Duration::from_secs(15);
const POLL_INTERVAL: Duration = Duration::from_millis(250);
const POLLS_BETWEEN_CURSOR_CHECKS: u32 = 240;
const PAUSE_AFTER_INTERNAL_ERROR: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub struct Sender {
    http: HttpClient,
    guard: Guard,
}

impl Sender {
    pub fn new(guard: Guard) -> Result<Self, HttpError> {
        Ok(Self { http: HttpClient::resolving_with(guard)?, guard })
    }

    /// Never returns.
    pub async fn run(self, deliveries: WebhookDeliveries, leader: LeaderElection, clock: Clock) {
        let worker = Worker { sender: self, deliveries, clock };
        leader.run_as_leader("webhooks", || worker.dispatch()).await;
    }

    /// The response's body is not read: only the status counts, and the body must never be shown to the brand.
    async fn send(
        &self,
        batch: &MessageBatch,
        message: &Message,
        timestamp: i64,
    ) -> Result<AttemptOutcome, String> {
        // Checked again for each delivery: the setting may have changed, and an IP address in the URL bypasses the
        // resolver.
        let url = self.guard.check_url(&batch.url).map_err(|problem| format!("the URL {problem}"))?;
        let request = self
            .http
            .post(url)
            .timeout(RESPONSE_TIMEOUT)
            .header(header::CONTENT_TYPE, "application/json")
            .header("webhook-id", &message.id)
            .header("webhook-timestamp", timestamp)
            .header("webhook-signature", signature(&batch.secret, &message.id, timestamp, &message.body)?)
            .body(message.body.clone());
        let response = request.send().await.map_err(|error| HttpError::from(error).to_string())?;
        let seconds =
            response.headers().get(header::RETRY_AFTER).and_then(|value| value.to_str().ok()?.parse().ok());
        Ok(AttemptOutcome {
            status: Some(response.status().as_u16()),
            error: None,
            retry_after: seconds.map(Duration::from_secs),
        })
    }
}

/// Decides what is sent when.
#[derive(Clone)]
struct Worker {
    sender: Sender,
    deliveries: WebhookDeliveries,
    clock: Clock,
}

impl Worker {
    async fn dispatch(&self) {
        let (mut tasks, mut in_flight, mut failure_log) =
            (JoinSet::new(), HashMap::new(), FailureLogger::new("sending webhooks"));
        for poll in (0..POLLS_BETWEEN_CURSOR_CHECKS).cycle() {
            while let Some(ended) = tasks.try_join_next_with_id() {
                in_flight.remove(&ended.map_or_else(|error| error.id(), |(id, ())| id));
            }
            let started = async {
                // A node may have died between adding a webhook and starting its cursor.
                if poll == 0 {
                    self.deliveries.start_cursors(None).await?;
                }
                let room = CONCURRENT_ENDPOINTS_MAX - in_flight.len();
                for due in self.deliveries.due(&Vec::from_iter(in_flight.values().copied()), room).await? {
                    let webhook = due.id.0;
                    in_flight.insert(tasks.spawn(self.clone().deliver(due)).id(), webhook);
                }
                Ok::<_, Error>(())
            };
            failure_log.record(started.await);
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }

    async fn deliver(self, mut due: DueWebhook) {
        if let Err(error) = self.send_next(&mut due).await {
            tracing::warn!(webhook = %due.id, %error, "cannot serve a webhook now; it will be tried again");
            tokio::time::sleep(PAUSE_AFTER_INTERNAL_ERROR).await;
        }
    }

    async fn send_next(&self, due: &mut DueWebhook) -> Result<()> {
        let Some(batch) = self.deliveries.next_messages(due).await? else { return Ok(()) };
        for message in &batch.messages {
            let timestamp = self.clock.now().micros() / 1_000_000;
            let outcome = self.sender.send(&batch, message, timestamp).await;
            let outcome = outcome
                .unwrap_or_else(|error| AttemptOutcome { error: Some(error), ..AttemptOutcome::default() });
            let result = if outcome.is_delivered() { "delivered" } else { "failed" };
            metrics::counter!("ledger_webhook_attempts_total", "result" => result).increment(1);
            if !self.deliveries.record_attempt(due, message, outcome).await? {
                return Ok(());
            }
        }
        self.deliveries.advance(due, batch.end).await
    }
}

fn signature(secret: &str, id: &str, timestamp: i64, body: &str) -> Result<String, String> {
    let key = secret.strip_prefix(SECRET_PREFIX).and_then(|key| BASE64_STANDARD.decode(key).ok());
    let key = hmac::Key::new(hmac::HMAC_SHA256, &key.ok_or("the stored secret is damaged")?);
    Ok(format!(
        "v1,{}",
        BASE64_STANDARD.encode(hmac::sign(&key, format!("{id}.{timestamp}.{body}").as_bytes()))
    ))
}
