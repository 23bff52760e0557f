//! Stripe's webhooks. Any node stores an event and acknowledges it; the leader applies it afterwards.

mod attempt;
mod batch;
mod reasons;
mod turns;
mod worker;

use std::sync::Arc;
use std::time::Duration;

use ledger_app::billing::{InboxState, IncomingEvent, StripeEventView, StripeInbox};
use ledger_app::identity::Manager;
use ledger_domain::brand::Brand;
use ledger_domain::{BrandId, Refusal};
use ledger_store::Error;
use serde_json::Value;
use tokio::time::{Instant, sleep};

use self::turns::Turns;
use super::Billing;
use super::parse::{Envelope, Parsed, is_new_sale, parse_event};
use super::signature::{self, BadSignature};

const RETRY_WAIT_MAX: Duration = Duration::from_secs(4);
const RETRY_POLL_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Clone)]
pub struct Inbox {
    queue: StripeInbox,
    billing: Billing,
    turns: Arc<Turns>,
}

#[derive(Debug, thiserror::Error)]
pub enum ReceiveError {
    #[error(transparent)]
    Signature(#[from] BadSignature),
    #[error(transparent)]
    Ledger(#[from] Error),
}

impl Inbox {
    pub fn new(queue: StripeInbox, billing: Billing) -> Self {
        Self { queue, billing, turns: Arc::default() }
    }

    /// Returns once the event is committed.
    pub async fn receive(&self, brand: &Brand, header: &str, body: &[u8]) -> Result<(), ReceiveError> {
        let account = self.billing.account(&brand.slug).await?;
        let secrets = account.map(|account| account.webhook_secrets).unwrap_or_default();
        signature::verify(header, body, &secrets, self.billing.clock.now())?;

        let payload: Value = serde_json::from_slice(body).map_err(not_an_event)?;
        store(&self.queue, brand.id, &payload).await?;
        self.turns.request(brand.id, InboxState::Pending);
        Ok(())
    }

    /// Tries an unapplied or dismissed event again, and gives it as that leaves it. It is still pending if the leader
    /// has not got to it within a few seconds.
    pub async fn retry(&self, manager: &Manager, event_id: &str) -> Result<StripeEventView, Error> {
        self.queue.retry(manager, event_id).await?;
        self.turns.request(manager.brand().id, InboxState::Pending);
        let deadline = Instant::now() + RETRY_WAIT_MAX;
        loop {
            let event = self.queue.get(manager, event_id).await?;
            if event.state != InboxState::Pending || Instant::now() >= deadline {
                return Ok(event);
            }
            sleep(RETRY_POLL_INTERVAL).await;
        }
    }

    /// Applies events while this node is the leader. Returns at once if it has no Stripe settings.
    pub async fn run(self) {
        if self.billing.has_accounts() {
            self.billing.leader.run_as_leader("stripe_inbox", || self.work()).await;
        }
    }
}

/// Queues an event that is known to be Stripe's.
pub(super) async fn store(queue: &StripeInbox, brand: BrandId, payload: &Value) -> Result<(), Error> {
    let Envelope { id, kind, .. } = Envelope::of(payload).map_err(not_an_event)?;
    let ignored = if let Parsed::Ignored(reason) = parse_event(payload) { Some(reason) } else { None };
    queue
        .store(
            brand,
            IncomingEvent { event_id: &id, kind: &kind, payload, ignored, is_new_sale: is_new_sale(payload) },
        )
        .await
}

fn not_an_event(problem: impl std::fmt::Display) -> Error {
    Refusal::invalid("body")(format!("is no Stripe event: {problem}")).into()
}
