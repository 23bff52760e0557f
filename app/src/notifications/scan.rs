//! Finds the mails to queue: in the log, and among the licenses that are about to expire.

use chrono::DateTime;
use ledger_domain::brand::Brand;
use ledger_domain::notification::{NotificationKind, Trigger};
use ledger_domain::{Actor, BrandId, KeyId, reminder};
use ledger_projections::queries::licenses;
use ledger_store::log::bigint;
use ledger_store::{Entry, Result};
use sqlx::PgConnection;
use uuid::Uuid;

use super::Notifications;

const POSITIONS_AT_ONCE: i64 = 5_000;

#[derive(Default)]
struct Findings {
    mails: Vec<(&'static str, Uuid, String)>,
    /// Licenses that are new, or whose expiry or renewal has changed, and so may need a reminder.
    licenses: Vec<Uuid>,
    /// Keys whose text is to be mailed, each with the position that says so.
    reissued: Vec<(Uuid, NotificationKind, u64)>,
    has_opted_in: bool,
}

impl Notifications {
    /// Queues the mails that each log's unread events call for. Returns `true` if there is more to read.
    pub async fn queue_new(&self) -> Result<bool> {
        let sql = "SELECT brand, coalesce(position, 0), size FROM logs \
            LEFT JOIN (SELECT * FROM live.cursors WHERE follower = 'mail') cursor USING (brand) WHERE size > coalesce(position, 0)";
        let unread = sqlx::query_as::<_, (Uuid, i64, i64)>(sql);
        let mut has_more = false;
        for (brand, from, size) in
            self.database.run("unmailed", async |db: &mut PgConnection| unread.fetch_all(db).await).await?
        {
            let end = size.min(from + POSITIONS_AT_ONCE);
            self.queue_from_log(BrandId(brand), from.cast_unsigned(), end.cast_unsigned()).await?;
            has_more |= end < size;
        }
        Ok(has_more)
    }

    /// Queues reminders for the expiries that have come near through time alone, with no event.
    pub async fn queue_expiry_reminders(&self) -> Result<()> {
        for (brand, _) in self.log.sizes().await? {
            self.queue_reminders(&*self.brands.get(brand).await?, None).await?;
        }
        Ok(())
    }

    async fn queue_from_log(&self, brand_id: BrandId, from: u64, end: u64) -> Result<()> {
        let sql = format!(
            "SELECT {} FROM events WHERE brand = $1 AND position >= $2 AND position < $3 AND event_type = ANY($4)",
            Entry::COLUMNS
        );
        let read = sqlx::query_as(&sql)
            .bind(brand_id.0)
            .bind(bigint(from))
            .bind(bigint(end))
            .bind(Trigger::EVENT_TYPES);
        let entries: Vec<Entry> =
            self.database.run("occasions", async |db: &mut PgConnection| read.fetch_all(db).await).await?;
        let mut findings = Findings::default();
        if !entries.is_empty() {
            // The cache alone may not know yet of an opt-in that these entries follow.
            let brand = self.brands.current(brand_id).await?;
            entries.iter().try_for_each(|entry| findings.add_entry(&brand, entry))?;
            for (key, kind, position) in findings.reissued {
                let read = async |db: &mut _| licenses::oldest_not_cancelled(db, KeyId(key)).await;
                let license = self.database.run("license", read).await?;
                findings.mails.extend(license.map(|license| (kind.into(), license.0, position.to_string())));
            }
            if findings.has_opted_in || !findings.licenses.is_empty() {
                self.queue_reminders(&brand, Some(&findings.licenses).filter(|_| !findings.has_opted_in))
                    .await?;
            }
        }

        let sql = "WITH queued AS (INSERT INTO live.notifications (brand, occasion, subject, detail) \
                SELECT $1, * FROM unnest($3::text[], $4::uuid[], $5::text[]) ON CONFLICT DO NOTHING) \
            INSERT INTO live.cursors AS cursor VALUES ('mail', $1, $2) \
            ON CONFLICT (follower, brand) DO UPDATE SET position = greatest(cursor.position, $2)";
        let (kinds, subjects, details): (Vec<_>, Vec<_>, Vec<_>) = findings.mails.into_iter().collect();
        let queue =
            sqlx::query(sql).bind(brand_id.0).bind(bigint(end)).bind(kinds).bind(subjects).bind(details);
        self.database.run("occasions", async |db: &mut PgConnection| queue.execute(db).await.map(drop)).await
    }

    /// Queues the licenses of the brand's [`reminder::Audience`] that expire soon; [`reminder::is_due`] decides
    /// whether each is sent. Reminders are due a second later, so that the mail with a new key goes first.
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
               AND ($4 OR EXISTS (SELECT FROM read.purchases WHERE license_key_id = license.license_key_id \
                 AND license.id = ANY(further_license_ids || license_id))) \
             ON CONFLICT DO NOTHING"
        );
        let now = self.clock.now();
        let queue = sqlx::query(&sql)
            .bind(brand.id.0)
            .bind(DateTime::from(now))
            .bind(DateTime::from(reminder::horizon(now)));
        let queue = queue
            .bind(reminder::Audience::of(brand) == reminder::Audience::Everyone)
            .bind(<&str>::from(NotificationKind::Expiry))
            .bind(only);
        self.database.run("reminders", async |db: &mut PgConnection| queue.execute(db).await.map(drop)).await
    }
}

impl Findings {
    fn add_entry(&mut self, brand: &Brand, entry: &Entry) -> Result<()> {
        let stream = entry.stream_id()?;
        let is_from_stripe = Actor::parse(&entry.stored().actor()?, KeyId(stream)) == Some(Actor::Stripe);
        match Trigger::of(&entry.any_event()?, is_from_stripe, brand) {
            Some(Trigger::NewLicense(license)) => {
                self.mails.push((NotificationKind::Key.into(), license.0, String::new()));
                self.licenses.push(license.0);
            }
            Some(Trigger::BoughtOntoKey(license)) => {
                self.mails.push((NotificationKind::Key.into(), license.0, entry.position.to_string()));
                self.licenses.push(license.0);
            }
            Some(Trigger::ExpiryChanged(license)) => self.licenses.push(license.0),
            Some(Trigger::KeyText(kind)) => self.reissued.push((stream, kind, entry.position)),
            Some(Trigger::FailedPayment { invoice_id }) => {
                self.mails.push((NotificationKind::FailedPayment.into(), stream, invoice_id));
            }
            Some(Trigger::FailedCheckout) => {
                self.mails.push((NotificationKind::FailedCheckout.into(), stream, String::new()))
            }
            Some(Trigger::MailTurnedOn) => self.has_opted_in = true,
            None => {}
        }
        Ok(())
    }
}
