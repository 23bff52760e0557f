//! The queue of mails, in `live.notifications`.

use ledger_domain::BrandId;
use ledger_domain::notification::NotificationKind;
use ledger_store::{Database, Error, Result};
use sqlx::PgConnection;
use uuid::Uuid;

use super::Notifications;

/// A row of `live.notifications`.
pub struct QueuedNotification {
    pub brand: BrandId,
    pub kind: NotificationKind,
    pub subject: Uuid,
    pub(super) detail: String,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Attempt {
    First,
    Retry,
}

const MATCHES_ROW: &str = "subject = $1 AND occasion = $2 AND detail = $3";

impl Notifications {
    /// The mails that are due for this kind of attempt, the longest overdue first.
    pub async fn due(&self, attempt: Attempt, limit: u32) -> Result<Vec<QueuedNotification>> {
        let sql = "SELECT brand, occasion, subject, detail FROM live.notifications \
            WHERE due_at <= now() AND (failures > 0) = $1 ORDER BY due_at LIMIT $2";
        let due = sqlx::query_as(sql).bind(attempt == Attempt::Retry).bind(i64::from(limit));
        let rows =
            self.database.run("notifications", async |db: &mut PgConnection| due.fetch_all(db).await).await?;
        let read = |(brand, occasion, subject, detail): (_, String, _, _)| {
            let kind = occasion
                .parse()
                .map_err(|_| Error::Internal(format!("{occasion} is no occasion for a mail")))?;
            Ok(QueuedNotification { brand: BrandId(brand), kind, subject, detail })
        };
        rows.into_iter().map(read).collect()
    }

    /// How many mails have failed and will be tried again.
    pub async fn count_failed(&self) -> Result<u32> {
        let sql = "SELECT count(*) FROM live.notifications WHERE due_at IS NOT NULL AND failures > 0";
        let count = sqlx::query_scalar::<_, i64>(sql);
        let count = self
            .database
            .run("failed_notifications", async |db: &mut PgConnection| count.fetch_one(db).await);
        Ok(count.await?.try_into().unwrap_or(u32::MAX))
    }

    /// Marks a mail as sent, or as impossible to send. Its row stays, so that it is not queued again.
    pub async fn close(&self, queued: &QueuedNotification) -> Result<()> {
        self.change_row(
            queued,
            format!("UPDATE live.notifications SET due_at = NULL WHERE {MATCHES_ROW} RETURNING false"),
        )
        .await
        .map(drop)
    }

    /// Removes a mail that does not apply now, so that it can be queued again if it applies later.
    pub async fn withdraw(&self, queued: &QueuedNotification) -> Result<()> {
        self.change_row(queued, format!("DELETE FROM live.notifications WHERE {MATCHES_ROW} RETURNING false"))
            .await
            .map(drop)
    }

    /// Schedules a retry: after a second at first, then at doubling intervals of up to ten minutes. Returns `false`
    /// if the mail is given up, which happens after two weeks.
    pub async fn postpone(&self, queued: &QueuedNotification) -> Result<bool> {
        let sql = format!(
            "UPDATE live.notifications SET failures = failures + 1, due_at = CASE WHEN queued_at > now() - interval '14 days' \
                 THEN now() + least(2 ^ least(failures, 10), 600) * interval '1 second' END \
             WHERE {MATCHES_ROW} RETURNING due_at IS NOT NULL"
        );
        self.change_row(queued, sql).await
    }

    async fn change_row(&self, queued: &QueuedNotification, sql: String) -> Result<bool> {
        let query = sqlx::query_scalar(&sql)
            .bind(queued.subject)
            .bind(<&str>::from(queued.kind))
            .bind(&queued.detail);
        let changed =
            self.database.run("notification", async |db: &mut PgConnection| query.fetch_optional(db).await);
        Ok(changed.await?.unwrap_or(false))
    }
}

/// Deletes closed rows after 30 days. By then the expiry that a reminder was about has passed, so it cannot be
/// queued again.
pub(crate) async fn sweep_notifications(database: &Database) -> Result<()> {
    database.sweep("live.sent_mails", "at < now() - interval '2 years'").await?;
    database.sweep("live.notifications", "due_at IS NULL AND queued_at < now() - interval '30 days'").await
}
