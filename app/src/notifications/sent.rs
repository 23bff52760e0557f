//! The mails that each customer was sent, for their page and their export.

use chrono::{DateTime, Utc};
use ledger_domain::vault::{Lookup, email_lookup};
use ledger_domain::{BrandId, Digest, Email, Timestamp};
use ledger_store::{Database, Result};
use sqlx::PgConnection;

use super::{Notifications, QueuedNotification};

#[derive(Clone, Copy, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum MailState {
    /// The mail server took it.
    Sent,
    Retrying,
    Failed,
}

pub struct SentMail {
    pub subject: String,
    /// The name of a [`MailState`].
    pub state: String,
    /// Of the last attempt.
    pub at: Timestamp,
}

impl Notifications {
    pub async fn record(
        &self,
        queued: &QueuedNotification,
        to: &Email,
        subject: &str,
        state: MailState,
    ) -> Result<()> {
        let kind = <&str>::from(queued.kind);
        let notification =
            Digest::sha256(&[queued.subject.as_bytes(), kind.as_bytes(), b" ", queued.detail.as_bytes()]);
        let sql = "INSERT INTO live.sent_mails (brand, address, notification, subject, state) VALUES ($1, $2, $3, $4, $5) \
            ON CONFLICT (address, brand, notification) DO UPDATE SET subject = $4, state = $5, at = now()";
        let record =
            sqlx::query(sql).bind(queued.brand.0).bind(email_lookup(to.as_str())).bind(notification.0);
        let record = record.bind(subject).bind(<&str>::from(state));
        self.database
            .run("sent_mails", async |db: &mut PgConnection| record.execute(db).await)
            .await
            .map(drop)
    }
}

/// Newest first.
pub(crate) async fn sent_mails(
    database: &Database,
    brand: BrandId,
    address: Lookup,
    limit: u32,
) -> Result<Vec<SentMail>> {
    let sql = "SELECT subject, state, at FROM live.sent_mails WHERE address = $1 AND brand = $2 ORDER BY at DESC LIMIT $3";
    let read =
        sqlx::query_as::<_, (_, _, DateTime<Utc>)>(sql).bind(address).bind(brand.0).bind(i64::from(limit));
    let rows = database.run("sent_mails", async |db: &mut PgConnection| read.fetch_all(db).await).await?;
    Ok(rows.into_iter().map(|(subject, state, at)| SentMail { subject, state, at: at.into() }).collect())
}

/// Erases the mails to `address`, and to those of the `earlier` addresses that the brand no longer knows.
pub(crate) async fn erase_sent_mails(
    database: &Database,
    brand: BrandId,
    address: Lookup,
    earlier: &[Vec<u8>],
) -> Result<()> {
    let sql = "DELETE FROM live.sent_mails WHERE brand = $2 AND address = ANY(ARRAY(SELECT gone FROM unnest($3::bytea[]) gone \
        WHERE NOT EXISTS (SELECT FROM license_vault.records WHERE lookup = gone AND brand = $2) UNION ALL SELECT $1))";
    let delete = sqlx::query(sql).bind(address).bind(brand.0).bind(earlier);
    database.run("sent_mails", async |db: &mut PgConnection| delete.execute(db).await).await.map(drop)
}
