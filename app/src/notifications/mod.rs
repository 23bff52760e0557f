//! Mail to customers. Notifications are found by following the log, and wait in a queue, so a mail server that is
//! down delays nothing else. A mail's content is read when it is sent.

mod compose;
mod queue;
mod scan;
mod sent;

pub use compose::Notification;
pub use queue::{Attempt, QueuedNotification};
pub use sent::{MailState, SentMail};

pub(crate) use queue::sweep_notifications;
pub(crate) use sent::{erase_sent_mails, sent_mails};

use ledger_store::{Clock, Database, Log, Store, Vault};

use crate::catalog::Brands;

/// Finds and queues customers' mails. Sending them is the caller's job.
#[derive(Clone)]
pub struct Notifications {
    database: Database,
    vault: Vault,
    log: Log,
    clock: Clock,
    brands: Brands,
}

impl Notifications {
    pub(crate) fn new(store: &Store, brands: &Brands) -> Self {
        Self {
            database: store.database.clone(),
            vault: store.vault.clone(),
            log: store.log.clone(),
            clock: store.clock.clone(),
            brands: brands.clone(),
        }
    }
}
