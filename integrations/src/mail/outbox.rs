//! A queue in memory, for mail that a user waits for and can ask for again. No request waits for a mail server.

use std::time::Duration;

use futures::StreamExt;
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinHandle;

use super::{Mail, MailError, Mailer};

const WAITING_MAX: usize = 1_024;
const SENT_AT_ONCE: usize = 8;
const RETRY_AFTER_SECONDS: [u64; 3] = [1, 5, 20];
const DRAIN_DEADLINE: Duration = Duration::from_secs(3);

#[derive(Clone)]
pub struct Outbox(mpsc::Sender<Mail>);

/// A place in the queue. Take it before making a code, so that none is made that cannot be sent.
pub struct Slot<'outbox>(mpsc::Permit<'outbox, Mail>);

/// The task that empties an [`Outbox`].
pub struct Sending {
    task: JoinHandle<()>,
    closing: oneshot::Sender<()>,
}

impl Outbox {
    pub fn start(mailer: Mailer) -> (Self, Sending) {
        let (sender, mut queue) = mpsc::channel(WAITING_MAX);
        let (closing, mut closed) = oneshot::channel();
        let task = tokio::spawn(async move {
            let mails = futures::stream::poll_fn(|context| {
                if !queue.is_closed() && std::pin::Pin::new(&mut closed).poll(context).is_ready() {
                    queue.close();
                }
                queue.poll_recv(context)
            });
            mails.for_each_concurrent(SENT_AT_ONCE, |mail| deliver(&mailer, mail)).await;
        });
        (Self(sender), Sending { task, closing })
    }

    pub fn reserve(&self) -> ledger::Result<Slot<'_>> {
        let full =
            |_| ledger::Error::Unavailable("Too many mails are waiting to be sent; try again".to_owned());
        self.0.try_reserve().map(Slot).map_err(full)
    }
}

impl Slot<'_> {
    pub fn send(self, mail: Mail) {
        self.0.send(mail);
    }
}

impl Sending {
    /// Gives the mails that still wait a moment to leave.
    pub async fn finish(self) {
        drop(self.closing);
        if !matches!(tokio::time::timeout(DRAIN_DEADLINE, self.task).await, Ok(Ok(()))) {
            tracing::warn!("some mails were not sent before the stop");
        }
    }
}

async fn deliver(mailer: &Mailer, mail: Mail) {
    let mut pauses = RETRY_AFTER_SECONDS.into_iter();
    loop {
        match (mailer.send(mail.clone()).await, pauses.next()) {
            (Ok(()), _) => return,
            (Err(error @ MailError::Passing(_)), Some(seconds)) => {
                tracing::warn!(%error, "a mail failed, and will be tried again");
                tokio::time::sleep(Duration::from_secs(seconds)).await;
            }
            (Err(error), _) => return tracing::error!(%error, "a mail was given up"),
        }
    }
}
