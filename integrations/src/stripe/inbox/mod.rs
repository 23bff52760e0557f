//! Stripe's webhooks. Any node stores an event and acknowledges it; the leader applies it afterwards.

mod attempt;
mod batch;
mod turns;
mod worker;

use std::sync::Arc;

use ledger_app::billing::{InboxState, IncomingEvent, StripeInbox};
use ledger_domain::Refusal;
use ledger_domain::brand::Brand;
use ledger_store::Error;
use serde_json::Value;

use self::turns::Turns;
use super::Billing;
use super::parse::{Envelope, Parsed, is_new_sale, parse_event};
use super::signature::{self, BadSignature};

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

        let not_an_event =
            |problem: String| Error::from(Refusal::invalid("body")(format!("is no Stripe event: {problem}")));
        let payload: Value = serde_json::from_slice(body).map_err(|error| not_an_event(error.to_string()))?;
        let Envelope { id, kind, .. } =
            Envelope::of(&payload).map_err(|error| not_an_event(error.to_string()))?;
        let ignored = if let Parsed::Ignored(reason) = parse_event(&payload) { Some(reason) } else { None };
        let incoming = IncomingEvent {
            event_id: &id,
            kind: &kind,
            payload: &payload,
            ignored,
            is_new_sale: is_new_sale(&payload),
        };
        self.queue.store(brand.id, incoming).await?;
        self.turns.request(brand.id, InboxState::Pending);
        Ok(())
    }

    /// Applies events while this node is the leader. Returns at once if it has no Stripe settings.
    pub async fn run(self) {
        if self.billing.has_accounts() {
            self.billing.leader.run_as_leader("stripe_inbox", || self.work()).await;
        }
    }
}
