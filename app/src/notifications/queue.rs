//! The mails that wait, in `live.notifications`.

use ledger_domain::BrandId;
use ledger_domain::notification::NotificationKind;
use ledger_store::{Database, Error, Result};
use sqlx::PgConnection;
use uuid::Uuid;

use super::Notifications;

/// A row of `live.notifications`.
pub struct Queued {
    pub brand: BrandId,
    pub kind: NotificationKind,
    pub subject: Uuid,
    pub(super) detail: String,
}

const THIS_ONE: &str = "subject = $1 AND occasion = $2 AND detail = $3";

impl Notifications {
    /// The longest due first.
    pub async fn due(&self, limit: u32) -> Result<Vec<Queued>> {
        let sql = "SELECT brand, occasion, subject, detail FROM live.notifications WHERE due_at <= now() ORDER BY due_at LIMIT $1";
        let due = sqlx::query_as(sql).bind(i64::from(limit));
        let rows =
            self.database.run("notifications", async |db: &mut PgConnection| due.fetch_all(db).await).await?;
        let read = |(brand, occasion, subject, detail): (_, String, _, _)| {
            let kind = occasion
                .parse()
                .map_err(|_| Error::Internal(format!("{occasion} is no occasion for a mail")))?;
            Ok(Queued { brand: BrandId(brand), kind, subject, detail })
        };
        rows.into_iter().map(read).collect()
    }

    /// It was sent, or never can be.
    pub async fn close(&self, queued: &Queued) -> Result<()> {
        self.change(
            queued,
            format!("UPDATE live.notifications SET due_at = NULL WHERE {THIS_ONE} RETURNING false"),
        )
        .await
        .map(drop)
    }

    /// There was nothing to tell, which may change.
    pub async fn withdraw(&self, queued: &Queued) -> Result<()> {
        self.change(queued, format!("DELETE FROM live.notifications WHERE {THIS_ONE} RETURNING false"))
            .await
            .map(drop)
    }

    /// Tries again after a second, and then ever later, up to every ten minutes. `false` if it is given up, which
    /// it is after two weeks.
    pub async fn postpone(&self, queued: &Queued) -> Result<bool> {
        let sql = format!(
            "UPDATE live.notifications SET failures = failures + 1, due_at = CASE WHEN queued_at > now() - interval '14 days' \
                 THEN now() + least(2 ^ least(failures, 10), 600) * interval '1 second' END \
             WHERE {THIS_ONE} RETURNING due_at IS NOT NULL"
        );
        self.change(queued, sql).await
    }

    async fn change(&self, queued: &Queued, sql: String) -> Result<bool> {
        let query = sqlx::query_scalar(&sql)
            .bind(queued.subject)
            .bind(<&str>::from(queued.kind))
            .bind(&queued.detail);
        let changed =
            self.database.run("notification", async |db: &mut PgConnection| query.fetch_optional(db).await);
        Ok(changed.await?.unwrap_or(false))
    }
}

/// By then every expiry that a row stands for has passed.
pub(crate) async fn sweep_notifications(database: &Database) -> Result<()> {
    database.sweep("live.notifications", "due_at IS NULL AND queued_at < now() - interval '30 days'").await
}
