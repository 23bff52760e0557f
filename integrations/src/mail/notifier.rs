//! Sends the notifications that the ledger has queued for customers, from the leader, at least once.

use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use ledger_app::notifications::{Attempt, MailState, Notifications, QueuedNotification};
use ledger_store::{FailureLogger, LeaderElection};
use tokio::time::sleep;

use super::meters::{self, WaitingGauge};
use super::notification::render;
use super::{MailError, Mailer};

const POLL_INTERVAL: Duration = Duration::from_millis(500);
const COUNT_INTERVAL: Duration = Duration::from_secs(1);
const REMINDER_INTERVAL: Duration = Duration::from_secs(600);
const BATCH_SIZE: u32 = 64;
/// For first attempts, and as many for retries.
const CONCURRENT_SENDS_MAX: usize = 4;

impl Mailer {
    /// Never returns.
    pub async fn notify_customers(self, notifications: Notifications, leader: LeaderElection) {
        meters::register();
        let work = || async {
            let waiting = WaitingGauge;
            // Concurrently, so that a hanging mail server does not stop new notifications from being queued, and mails
            // that keep failing do not delay new ones.
            tokio::join!(
                repeat("looking for mails to send", POLL_INTERVAL, || notifications.queue_new()),
                repeat("looking for coming expiries", REMINDER_INTERVAL, || async {
                    notifications.queue_expiry_reminders().await.map(|()| false)
                }),
                repeat("sending mails", POLL_INTERVAL, || self.send_due(&notifications, Attempt::First)),
                repeat("retrying mails", POLL_INTERVAL, || self.send_due(&notifications, Attempt::Retry)),
                repeat("counting the mails that wait", COUNT_INTERVAL, || async {
                    waiting.set(notifications.count_failed().await?);
                    Ok(false)
                }),
            );
        };
        leader.run_as_leader("mail", work).await;
    }

    async fn send_due(&self, notifications: &Notifications, attempt: Attempt) -> ledger_store::Result<bool> {
        let due = notifications.due(attempt, BATCH_SIZE).await?;
        let has_more = due.len() == BATCH_SIZE as usize;
        let sent = stream::iter(due)
            .map(Ok)
            .try_for_each_concurrent(CONCURRENT_SENDS_MAX, |queued| self.send_one(notifications, queued));
        sent.await.map(|()| has_more)
    }

    async fn send_one(
        &self,
        notifications: &Notifications,
        queued: QueuedNotification,
    ) -> ledger_store::Result<()> {
        let (kind, subject) = (queued.kind, queued.subject);
        let (sent, mail) = match notifications.compose(&queued).await {
            Ok(Some(notification)) => {
                let mail = render(kind, notification);
                (self.send(mail.clone()).await, Some(mail))
            }
            Ok(None) => return notifications.withdraw(&queued).await,
            Err(error) => (Err(MailError::Transient(error.to_string())), None),
        };
        let state = match sent {
            Ok(()) => notifications.close(&queued).await.map(|()| MailState::Sent)?,
            Err(MailError::Permanent(error)) => {
                notifications.close(&queued).await?;
                tracing::error!(occasion = ?kind, %subject, error, "a mail was refused for good");
                MailState::Failed
            }
            Err(MailError::Transient(error)) if notifications.postpone(&queued).await? => {
                tracing::warn!(occasion = ?kind, %subject, error, "a mail failed, and will be tried again");
                MailState::Retrying
            }
            Err(MailError::Transient(error)) => {
                meters::given_up(meters::NOTIFICATION).increment(1);
                tracing::error!(occasion = ?kind, %subject, error, "a mail was given up");
                MailState::Failed
            }
        };
        let Some(mail) = mail else { return Ok(()) };
        notifications.record(&queued, &mail.to, &mail.subject, state).await
    }
}

/// Runs `step` forever. It waits for `interval` between runs, unless `step` returns true for "more to do".
async fn repeat<F: Future<Output = ledger_store::Result<bool>>>(
    work: &str,
    interval: Duration,
    step: impl Fn() -> F,
) {
    let mut failure_log = FailureLogger::new(work);
    loop {
        let stepped = step().await;
        let has_more = matches!(stepped, Ok(true));
        failure_log.record(stepped.map(drop));
        if !has_more {
            sleep(interval).await;
        }
    }
}
