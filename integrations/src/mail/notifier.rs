//! Sends the notifications that the ledger has queued for customers, from the leader, at least once.

use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use ledger_app::licensing::LicenseView;
use ledger_app::notifications::{Attempt, Notification, Notifications, QueuedNotification};
use ledger_domain::Timestamp;
use ledger_domain::notification::NotificationKind;
use ledger_store::{FailureLogger, LeaderElection};
use tokio::time::sleep;

use super::meters::{self, WaitingGauge};
use super::{Block, Mail, MailContent, MailError, Mailer};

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
        let sent = match notifications.compose(&queued).await {
            Ok(Some(notification)) => self.send(render(kind, notification)).await,
            Ok(None) => return notifications.withdraw(&queued).await,
            Err(error) => Err(MailError::Transient(error.to_string())),
        };
        match sent {
            Ok(()) => return notifications.close(&queued).await,
            Err(MailError::Permanent(error)) => {
                notifications.close(&queued).await?;
                tracing::error!(occasion = ?kind, %subject, error, "a mail was refused for good");
            }
            Err(MailError::Transient(error)) if notifications.postpone(&queued).await? => {
                tracing::warn!(occasion = ?kind, %subject, error, "a mail failed, and will be tried again");
            }
            Err(MailError::Transient(error)) => {
                meters::given_up(meters::NOTIFICATION).increment(1);
                tracing::error!(occasion = ?kind, %subject, error, "a mail was given up");
            }
        }
        Ok(())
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

fn render(
    kind: NotificationKind,
    Notification { brand, to, license, expires_without_payment }: Notification,
) -> Mail {
    let LicenseView { license, product, key, .. } = license;
    let (product, paragraph) = (product.name, |text: String| Block::Paragraph(text));
    let renews = license.subscription.as_ref().is_some_and(|subscription| subscription.auto_renew);
    let (subject, blocks) = match kind {
        NotificationKind::Key | NotificationKind::RotatedKey => {
            let seats = match license.terms.seat_limit {
                Some(1) => "1 seat".to_owned(),
                Some(seats) => format!("{seats} seats"),
                None => "unlimited seats".to_owned(),
            };
            let term = license.expires_at.map_or("does not expire".to_owned(), |expiry| {
                format!("{} on {}", if renews { "renews" } else { "expires" }, day(expiry))
            });
            let mut blocks = vec![
                paragraph(format!(
                    "Here is your {} key for {product}:",
                    if license.is_trial { "trial" } else { "license" }
                )),
                Block::Code(key),
                paragraph(format!(
                    "It has {seats} and {term}. Keep it private: whoever has it can use your seats."
                )),
            ];
            let updates =
                |end| paragraph(format!("It gets the releases that are published until {}.", day(end)));
            blocks.extend(license.updates_until.filter(|_| !renews).map(updates));
            let replaces = "It replaces an earlier key, which has stopped working. Enter this one wherever that was in use.";
            blocks.extend((kind == NotificationKind::RotatedKey).then(|| paragraph(replaces.to_owned())));
            (format!("Your license key for {product}"), blocks)
        }
        NotificationKind::FailedPayment => {
            let until = license
                .standing()
                .usable_until()
                .filter(|_| expires_without_payment)
                .map(|last| format!(" Without it, your license is usable only until {}.", day(last)));
            let blocks = vec![
                paragraph(format!(
                    "The payment for your subscription to {product} did not go through.{}",
                    until.unwrap_or_default()
                )),
                paragraph(
                    "Please check your payment method. Your key and your seats stay as they are.".to_owned(),
                ),
            ];
            (format!("Your payment for {product} failed"), blocks)
        }
        NotificationKind::Expiry if license.is_trial => {
            let ending = format!(
                "Your trial of {product} ends on {}",
                license.expires_at.map(day).unwrap_or_default()
            );
            let advice = "If you buy it with the trial's key, that key and your seats stay as they are.";
            (ending.clone(), vec![paragraph(format!("{ending}.")), paragraph(advice.to_owned())])
        }
        NotificationKind::Expiry => {
            let expiry = license.expires_at.map(day).unwrap_or_default();
            let blocks = vec![
                paragraph(format!(
                    "Your license for {product} expires on {expiry}, and will not renew by itself."
                )),
                paragraph("If you renew it, your key and your seats stay as they are.".to_owned()),
            ];
            (format!("Your license for {product} expires on {expiry}"), blocks)
        }
    };
    MailContent { brand: &brand, subject, blocks }.render(to)
}

fn day(instant: Timestamp) -> String {
    chrono::DateTime::from(instant).date_naive().to_string()
}
