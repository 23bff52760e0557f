//! Finds what to tell: in the log, and among the licenses that are about to expire.

use chrono::DateTime;
use ledger_domain::brand::{Brand, BrandEvent};
use ledger_domain::license_key::{KeyEvent, LicenseKey};
use ledger_domain::purchase::{Fact, Invoice, InvoiceState, Purchase, PurchaseEvent};
use ledger_domain::{BrandId, KeyId, reminder};
use ledger_projections::queries::licenses;
use serde::Deserialize;
use sqlx::PgConnection;
use uuid::Uuid;

use super::Occasion;
use crate::access::Actor;
use crate::log::bigint;
use crate::{Entry, Ledger, Result};

const POSITIONS_AT_ONCE: i64 = 5_000;
const EVENT_TYPES: [&str; 8] = [
    "LicenseKeyRotated",
    "LicenseKeyTransferred",
    "LicenseProvisioned",
    "LicenseRenewed",
    "LicenseShortened",
    "LicenseBilled",
    "StripeFactNoted",
    "CustomerMailTurnedOn",
];

#[derive(Default)]
struct Found {
    mails: Vec<(&'static str, Uuid, String)>,
    /// Their expiry or renewal has changed.
    licenses: Vec<Uuid>,
    /// Keys with a new text, each with the position that says so.
    reissued: Vec<(Uuid, Occasion, u64)>,
    has_opted_in: bool,
}

impl Ledger {
    /// Reads on in each log. `true` if there is more to read.
    pub async fn queue_notifications(&self) -> Result<bool> {
        let sql = "SELECT brand, coalesce(position, 0), size FROM logs \
            LEFT JOIN (SELECT * FROM live.cursors WHERE follower = 'mail') cursor USING (brand) WHERE size > coalesce(position, 0)";
        let unread = sqlx::query_as::<_, (Uuid, i64, i64)>(sql);
        let mut has_more = false;
        for (brand, from, size) in
            self.0.database.run("unmailed", async |db: &mut PgConnection| unread.fetch_all(db).await).await?
        {
            let end = size.min(from + POSITIONS_AT_ONCE);
            self.queue_from_log(BrandId(brand), from.cast_unsigned(), end.cast_unsigned()).await?;
            has_more |= end < size;
        }
        Ok(has_more)
    }

    /// For the expiries that have come near by the passing of time alone.
    pub async fn queue_expiry_reminders(&self) -> Result<()> {
        for (brand, _) in self.log_sizes().await? {
            self.queue_reminders(&*self.brand_with(brand, []).await?, None).await?;
        }
        Ok(())
    }

    async fn queue_from_log(&self, brand_id: BrandId, from: u64, end: u64) -> Result<()> {
        let sql = format!(
            "SELECT {} FROM events WHERE brand = $1 AND position >= $2 AND position < $3 AND event_type = ANY($4)",
            Entry::COLUMNS
        );
        let read =
            sqlx::query_as(&sql).bind(brand_id.0).bind(bigint(from)).bind(bigint(end)).bind(EVENT_TYPES);
        let entries: Vec<Entry> =
            self.0.database.run("occasions", async |db: &mut PgConnection| read.fetch_all(db).await).await?;
        let mut found = Found::default();
        if !entries.is_empty() {
            // Not from the cache, which may not know yet of an opt-in that these entries follow.
            let brand = self.0.database.replay::<Brand>(brand_id.0).await?;
            entries.iter().try_for_each(|entry| found.consider(&brand, entry))?;
            for (key, occasion, position) in found.reissued {
                let read = async |db: &mut _| licenses::oldest_not_cancelled(db, KeyId(key)).await;
                let license = self.0.database.run("license", read).await?;
                found.mails.extend(license.map(|license| (occasion.into(), license.0, position.to_string())));
            }
            if found.has_opted_in || !found.licenses.is_empty() {
                self.queue_reminders(&brand, Some(&found.licenses).filter(|_| !found.has_opted_in)).await?;
            }
        }

        let sql = "WITH queued AS (INSERT INTO live.notifications (brand, occasion, subject, detail) \
                SELECT $1, * FROM unnest($3::text[], $4::uuid[], $5::text[]) ON CONFLICT DO NOTHING) \
            INSERT INTO live.cursors AS cursor VALUES ('mail', $1, $2) \
            ON CONFLICT (follower, brand) DO UPDATE SET position = greatest(cursor.position, $2)";
        let (occasions, subjects, details): (Vec<_>, Vec<_>, Vec<_>) = found.mails.into_iter().collect();
        let queue =
            sqlx::query(sql).bind(brand_id.0).bind(bigint(end)).bind(occasions).bind(subjects).bind(details);
        self.0
            .database
            .run("occasions", async |db: &mut PgConnection| queue.execute(db).await.map(drop))
            .await
    }

    /// The statement only narrows the candidates; [`reminder::is_due`] decides when each is sent. They wait a
    /// moment, so that a key's mail comes first.
    async fn queue_reminders(&self, brand: &Brand, only: Option<&Vec<Uuid>>) -> Result<()> {
        let among = if only.is_some() {
            "id = ANY($6) AND (brand = $1) IS TRUE"
        } else {
            "$6::uuid[] IS NULL AND brand = $1"
        };
        let sql = format!(
            "INSERT INTO live.notifications (brand, occasion, subject, detail, due_at) \
             SELECT brand, $5, id, (extract(epoch FROM expires_at) * 1000000)::bigint::text, now() + interval '1 second' \
             FROM read.licenses license \
             WHERE {among} AND expires_at > $2 AND expires_at <= $3 AND status = 'valid' \
               AND (subscription->'auto_renew')::boolean IS NOT TRUE \
               AND ($4 OR EXISTS (SELECT FROM read.purchases WHERE license_key_id = license.license_key_id AND license_id = license.id)) \
             ON CONFLICT DO NOTHING"
        );
        let now = self.now();
        let queue = sqlx::query(&sql)
            .bind(brand.id.0)
            .bind(DateTime::from(now))
            .bind(DateTime::from(reminder::horizon(now)));
        let queue =
            queue.bind(brand.mails_customers_since.is_some()).bind(<&str>::from(Occasion::Expiry)).bind(only);
        self.0
            .database
            .run("reminders", async |db: &mut PgConnection| queue.execute(db).await.map(drop))
            .await
    }
}

impl Found {
    fn consider(&mut self, brand: &Brand, entry: &Entry) -> Result<()> {
        #[derive(Deserialize)]
        struct Metadata {
            actor: String,
        }
        if let Some(event) = entry.event::<LicenseKey>()?
            && let Some(license) = event.value.license_id()
        {
            let Metadata { actor } = serde_json::from_str(&entry.metadata)?;
            let is_purchase = Actor::parse(&actor, KeyId(entry.stream_id()?)) == Some(Actor::Stripe);
            let is_new = matches!(event.value, KeyEvent::LicenseProvisioned { .. });
            let is_import = matches!(event.value, KeyEvent::LicenseProvisioned { imported: Some(_), .. });
            let is_mailed = is_purchase
                || !is_import && brand.mails_customers_since.is_some_and(|since| since <= event.at);
            self.mails
                .extend((is_new && is_mailed).then(|| (Occasion::Key.into(), license.0, String::new())));
            self.licenses.extend((is_mailed || !is_new).then_some(license.0));
        } else if let Some(event) = entry.event::<LicenseKey>()? {
            let occasion = match event.value {
                KeyEvent::LicenseKeyRotated { .. } => Occasion::RotatedKey,
                KeyEvent::LicenseKeyTransferred { .. } => Occasion::Key,
                _ => return Ok(()),
            };
            if brand.mails_customers_since.is_some_and(|since| since <= event.at) {
                self.reissued.push((entry.stream_id()?, occasion, entry.position));
            }
        } else if let Some(event) = entry.event::<Purchase>()?
            && let PurchaseEvent::StripeFactNoted {
                fact: Fact::Invoice(Invoice { id, state: InvoiceState::Failed, .. }),
            } = event.value
        {
            self.mails.push((Occasion::FailedPayment.into(), entry.stream_id()?, id));
        } else if let Some(event) = entry.event::<Brand>()? {
            self.has_opted_in |= event.value == BrandEvent::CustomerMailTurnedOn;
        }
        Ok(())
    }
}
