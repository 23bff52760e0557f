//! Turns what Stripe reports into licenses. Each notice is recorded as a fact of its purchase, and its licenses are
//! then derived from all the facts.

mod alerts;
mod fulfilment;
mod inbox;
mod inbox_erasure;
mod inbox_queue;
mod inbox_triage;
mod locks;
mod notice;
mod payer;
mod progress;
mod queries;
mod recipient;
mod recording;
mod subscriptions;

pub use inbox::{InboxState, IncomingEvent, StripeEventView, StripeInbox};
pub use inbox_queue::{Backlog, DueEvent, ProcessingOutcome};
pub use notice::{Blocker, Buyer, NoticeOutcome, StripeNotice};
pub use payer::Payer;
pub use progress::StripeProgress;
pub use queries::{PurchaseFilter, PurchaseQueries, PurchaseView};
pub use subscriptions::{ItemView, SubscriptionView, Subscriptions};

pub(crate) use inbox::sweep_stripe_events;
pub(crate) use inbox_erasure::{drain_stripe_events, erase_stripe_events, stripe_payloads};
pub(crate) use recipient::buyer_address;
pub(crate) use subscriptions::main_license;

use ledger_store::{Database, Store, Vault, Writer};

use locks::Locks;

/// Records what Stripe says of a purchase, and keeps its licenses in line.
#[derive(Clone)]
pub struct Purchases {
    writer: Writer,
    database: Database,
    vault: Vault,
    inbox: StripeInbox,
    progress: StripeProgress,
    locks: Locks,
}

impl Purchases {
    pub(crate) fn new(store: &Store, inbox: &StripeInbox) -> Self {
        Self {
            writer: store.writer.clone(),
            database: store.database.clone(),
            vault: store.vault.clone(),
            inbox: inbox.clone(),
            progress: StripeProgress::new(store),
            locks: Locks::default(),
        }
    }
}
