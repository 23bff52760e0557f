//! A queue in memory, so that no request waits for a mail server. It is for mail that may be lost because the user
//! can ask again, such as a sign-in code.

use std::time::Duration;

use backon::Retryable;
use futures::StreamExt;
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinHandle;

use super::{Mail, MailError, Mailer};

const QUEUE_CAPACITY: usize = 1_024;
const CONCURRENT_SENDS_MAX: usize = 8;
const RETRY_PAUSES: [Duration; 3] = [Duration::from_secs(1), Duration::from_secs(5), Duration::from_secs(20)];
const DRAIN_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Clone)]
pub struct Outbox(mpsc::Sender<Mail>);

/// A reserved place in the queue. Reserve it before issuing a code, so that every code issued can be sent.
pub struct OutboxPermit<'outbox>(mpsc::Permit<'outbox, Mail>);

/// The task that empties an [`Outbox`].
pub struct OutboxWorker {
    task: JoinHandle<()>,
    closing: oneshot::Sender<()>,
}

impl Outbox {
    pub fn start(mailer: Mailer) -> (Self, OutboxWorker) {
        let (sender, mut queue) = mpsc::channel(QUEUE_CAPACITY);
        let (closing, mut closed) = oneshot::channel();
        let task = tokio::spawn(async move {
            let mails = futures::stream::poll_fn(|context| {
                if !queue.is_closed() && std::pin::Pin::new(&mut closed).poll(context).is_ready() {
                    queue.close();
                }
                queue.poll_recv(context)
            });
            mails.for_each_concurrent(CONCURRENT_SENDS_MAX, |mail| deliver(&mailer, mail)).await;
        });
        (Self(sender), OutboxWorker { task, closing })
    }

    pub fn reserve(&self) -> ledger_store::Result<OutboxPermit<'_>> {
        let full = |_| {
            ledger_store::Error::Unavailable("Too many mails are waiting to be sent; try again".to_owned())
        };
        self.0.try_reserve().map(OutboxPermit).map_err(full)
    }
}

impl OutboxPermit<'_> {
    pub fn send(self, mail: Mail) {
        self.0.send(mail);
    }
}

impl OutboxWorker {
    /// Closes the queue, and waits briefly for the remaining mails to be sent.
    pub async fn finish(self) {
        drop(self.closing);
        if !matches!(tokio::time::timeout(DRAIN_TIMEOUT, self.task).await, Ok(Ok(()))) {
            tracing::warn!("some mails were not sent before the stop");
        }
    }
}

async fn deliver(mailer: &Mailer, mail: Mail) {
    let attempt = || mailer.send(mail.clone());
    let sent = attempt
        .retry(RETRY_PAUSES.into_iter())
        .when(|error| matches!(error, MailError::Transient(_)))
        .notify(|error, _| tracing::warn!(%error, "a mail failed, and will be tried again"));
    if let Err(error) = sent.await {
        tracing::error!(%error, "a mail was given up");
    }
}
