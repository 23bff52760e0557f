//! How far each webhook has come, when it is tried next, and what its last attempts gave.

use std::collections::HashMap;
use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBuilder};
use chrono::{DateTime, Utc};
use ledger_domain::{BrandId, Refusal, Timestamp, WebhookId};
use ledger_store::log::bigint;
use ledger_store::{Database, Result, Store, Vault};
use sqlx::PgConnection;
use uuid::Uuid;

use super::message::Message;
use crate::catalog::Brands;
use crate::identity::Reader;

const ATTEMPTS_KEPT: i64 = 100;
const POSITIONS_COUNTED_MAX: u64 = 100_000;
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const PAUSE_MAX: Duration = Duration::from_secs(3_600);
/// With those pauses, about three days.
const FAILURES_MAX: usize = 84;

/// How far a webhook has come in the log, and when it is tried next.
pub struct DeliveryStatus {
    /// The position of the next event to consider.
    pub position: u64,
    pub log_size: u64,
    /// Consecutive failed attempts.
    pub failures: u32,
    /// How often it was replayed.
    pub replays: u32,
    /// When the next attempt is due; `None` once the webhook is given up.
    pub due_at: Option<Timestamp>,
}

impl DeliveryStatus {
    pub fn state(&self) -> &'static str {
        match self.due_at {
            None => "disabled",
            Some(_) if self.failures > 0 => "retrying",
            Some(_) => "active",
        }
    }
}

pub struct DueWebhook {
    pub id: WebhookId,
    pub(super) brand: BrandId,
    pub(super) position: u64,
    pub(super) log_size: u64,
    /// Counts replays and removal, so that an attempt that began before one cannot move the cursor.
    replay: i32,
    failures: u32,
}

#[derive(Default)]
pub struct AttemptOutcome {
    /// `None` if no answer came.
    pub status: Option<u16>,
    pub error: Option<String>,
    pub retry_after: Option<Duration>,
}

impl AttemptOutcome {
    pub fn is_delivered(&self) -> bool {
        self.status.is_some_and(|status| (200..300).contains(&status))
    }

    /// How long to wait before the next attempt; `None` to give up.
    fn pause(&self, failures: u32) -> Option<Duration> {
        const GONE: u16 = 410;
        let pauses = ExponentialBuilder::new().with_min_delay(FIRST_PAUSE).with_max_delay(PAUSE_MAX);
        let doubled = pauses.with_max_times(FAILURES_MAX - 1).build().nth(failures as usize - 1)?;
        let asked = self.retry_after.unwrap_or_default().min(PAUSE_MAX);
        (self.status != Some(GONE)).then(|| doubled.mul_f64(rand::random_range(1.0..1.1)).max(asked))
    }
}

pub struct Attempt {
    pub position: u64,
    pub event_type: String,
    pub at: Timestamp,
    pub outcome: AttemptOutcome,
}

/// Says what is due to each webhook, and records how sending it went. Sending is the caller's job.
#[derive(Clone)]
pub struct WebhookDeliveries {
    pub(super) database: Database,
    pub(super) vault: Vault,
    pub(super) brands: Brands,
}

impl WebhookDeliveries {
    pub(crate) fn new(store: &Store, brands: &Brands) -> Self {
        Self { database: store.database.clone(), vault: store.vault.clone(), brands: brands.clone() }
    }

    /// Gives each webhook that has no cursor one, just after the event that added the webhook.
    pub async fn start_cursors(&self, brand: Option<BrandId>) -> Result<()> {
        let sql = "INSERT INTO live.webhook_cursors (webhook, brand, position) \
            SELECT (payload->>'webhook_id')::uuid, logs.brand, position + 1 FROM logs \
            JOIN events ON aggregate_type = 'brand' AND aggregate_id = logs.brand::text AND event_type = 'WebhookAdded' \
            WHERE logs.brand = coalesce($1, logs.brand) ON CONFLICT DO NOTHING";
        let start = sqlx::query(sql).bind(brand.map(Uuid::from));
        self.database.run("webhook", async |db: &mut PgConnection| start.execute(db).await).await.map(drop)
    }

    /// The webhooks that are due and have unread events, the longest overdue first, apart from those in `excluded`.
    pub async fn due(&self, excluded: &[Uuid], limit: usize) -> Result<Vec<DueWebhook>> {
        let sql = "SELECT webhook, brand, position, size, replay, failures FROM live.webhook_cursors JOIN logs USING (brand) \
            WHERE position < size AND due_at <= now() AND webhook <> ALL($1) ORDER BY due_at LIMIT $2";
        let find = sqlx::query_as::<_, (_, _, i64, i64, _, i32)>(sql).bind(excluded).bind(limit as i64);
        let rows =
            self.database.run("webhook", async |db: &mut PgConnection| find.fetch_all(db).await).await?;
        let due = rows.into_iter().map(|(id, brand, position, size, replay, failures)| DueWebhook {
            id: WebhookId(id),
            brand: BrandId(brand),
            position: position.cast_unsigned(),
            log_size: size.cast_unsigned(),
            replay,
            failures: failures.cast_unsigned(),
        });
        Ok(due.collect())
    }

    /// Records an attempt. Returns whether to send the next message, which is not so after a failure, a replay or
    /// the webhook's removal.
    pub async fn record_attempt(
        &self,
        due: &mut DueWebhook,
        message: &Message,
        outcome: AttemptOutcome,
    ) -> Result<bool> {
        let is_delivered = outcome.is_delivered();
        due.failures = if is_delivered { 0 } else { due.failures + 1 };
        let pause = if is_delivered { Some(Duration::ZERO) } else { outcome.pause(due.failures) };
        if pause.is_none() {
            tracing::warn!(webhook = %due.id, "a webhook is given up, until it is replayed");
        }
        let sql = "WITH moved AS (UPDATE live.webhook_cursors SET position = $3, failures = $4, attempts = attempts + 1, \
                due_at = now() + make_interval(secs => $5) WHERE webhook = $1 AND replay = $2 RETURNING attempts) \
            INSERT INTO live.webhook_attempts SELECT $1, attempts % $6, attempts, $7, $8, now(), $9, $10 FROM moved \
            ON CONFLICT (webhook, slot) DO UPDATE SET (number, position, event_type, at, status, error) = \
                (excluded.number, excluded.position, excluded.event_type, excluded.at, excluded.status, excluded.error)";
        let record = sqlx::query(sql)
            .bind(due.id.0)
            .bind(due.replay)
            .bind(bigint(message.position + u64::from(is_delivered)))
            .bind(due.failures.cast_signed())
            .bind(pause.map(|pause| pause.as_secs_f64()))
            .bind(ATTEMPTS_KEPT)
            .bind(bigint(message.position))
            .bind(&message.event_type)
            .bind(outcome.status.map(i32::from))
            .bind(outcome.error);
        let recorded =
            self.database.run("webhook", async |db: &mut PgConnection| record.execute(db).await).await?;
        Ok(is_delivered && recorded.rows_affected() == 1)
    }

    /// Moves the cursor past events that the webhook does not subscribe to.
    pub async fn advance(&self, due: &DueWebhook, position: u64) -> Result<()> {
        let sql = "UPDATE live.webhook_cursors SET position = $3 WHERE webhook = $1 AND replay = $2";
        let advance = sqlx::query(sql).bind(due.id.0).bind(due.replay).bind(bigint(position));
        self.database.run("webhook", async |db: &mut PgConnection| advance.execute(db).await).await.map(drop)
    }

    /// Resumes delivery at once, from a position or from where it stopped. That also revives a webhook that was
    /// given up.
    pub(super) async fn rewind(&self, id: WebhookId, from: Option<u64>) -> Result<()> {
        let sql = "UPDATE live.webhook_cursors SET position = coalesce($2, position), replay = replay + 1, \
            failures = 0, due_at = now() WHERE webhook = $1";
        let rewind = sqlx::query(sql).bind(id.0).bind(from.map(bigint));
        self.database.run("webhook", async |db: &mut PgConnection| rewind.execute(db).await).await.map(drop)
    }

    /// How many events of these types wait for a webhook, and whether that is all: only so much of the log is counted.
    pub async fn waiting(
        &self,
        reader: &Reader,
        types: &[String],
        delivery: &DeliveryStatus,
    ) -> Result<(u64, bool)> {
        let &DeliveryStatus { position, log_size, .. } = delivery;
        if types.is_empty() || position >= log_size {
            return Ok((log_size.saturating_sub(position), true));
        }
        let end = log_size.min(position + POSITIONS_COUNTED_MAX);
        let sql = "SELECT count(*) FROM events WHERE brand = $1 AND position >= $2 AND position < $3 AND event_type = ANY($4)";
        let count = sqlx::query_scalar::<_, i64>(sql)
            .bind(reader.brand.id.0)
            .bind(bigint(position))
            .bind(bigint(end))
            .bind(types);
        let count =
            self.database.run("webhook", async |db: &mut PgConnection| count.fetch_one(db).await).await?;
        Ok((count.cast_unsigned(), end == log_size))
    }

    /// Newest first.
    pub async fn attempts(&self, reader: &Reader, id: WebhookId) -> Result<Vec<Attempt>> {
        reader.brand.webhooks.get(&id).ok_or(Refusal::WebhookNotFound)?;
        let sql = "SELECT position, event_type, at, status, error FROM live.webhook_attempts WHERE webhook = $1 ORDER BY number DESC";
        let read = sqlx::query_as::<_, (i64, _, DateTime<Utc>, Option<i32>, _)>(sql).bind(id.0);
        let rows =
            self.database.run("webhook", async |db: &mut PgConnection| read.fetch_all(db).await).await?;
        let attempts = rows.into_iter().map(|(position, event_type, at, status, error)| {
            let outcome = AttemptOutcome {
                status: status.and_then(|status| status.try_into().ok()),
                error,
                retry_after: None,
            };
            Attempt { position: position.cast_unsigned(), event_type, at: at.into(), outcome }
        });
        Ok(attempts.collect())
    }

    pub(super) async fn of_brand(&self, brand: BrandId) -> Result<HashMap<WebhookId, DeliveryStatus>> {
        let sql = "SELECT webhook, position, size, failures, replay, due_at FROM live.webhook_cursors JOIN logs USING (brand) WHERE brand = $1";
        let read = sqlx::query_as::<_, (_, i64, i64, i32, i32, Option<DateTime<Utc>>)>(sql).bind(brand.0);
        let rows =
            self.database.run("webhook", async |db: &mut PgConnection| read.fetch_all(db).await).await?;
        let deliveries = rows.into_iter().map(|(id, position, size, failures, replays, due_at)| {
            let (position, log_size) = (position.cast_unsigned(), size.cast_unsigned());
            (
                WebhookId(id),
                DeliveryStatus {
                    position,
                    log_size,
                    failures: failures.cast_unsigned(),
                    replays: replays.cast_unsigned(),
                    due_at: due_at.map(Into::into),
                },
            )
        });
        Ok(deliveries.collect())
    }

    /// Stops deliveries to a removed webhook. Its row stays, so that the cursor is not started again.
    pub(super) async fn end_cursor(&self, id: WebhookId) -> Result<()> {
        let sql = "WITH attempts AS (DELETE FROM live.webhook_attempts WHERE webhook = $1) \
            UPDATE live.webhook_cursors SET due_at = NULL, replay = replay + 1 WHERE webhook = $1";
        let end = sqlx::query(sql).bind(id.0);
        self.database.run("webhook", async |db: &mut PgConnection| end.execute(db).await).await.map(drop)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_double_and_end_after_about_three_days() {
        let failed = AttemptOutcome { status: Some(500), ..AttemptOutcome::default() };
        let pauses = Vec::from_iter((1..).map_while(|failures| failed.pause(failures)));
        assert_eq!(Vec::from_iter(pauses[..4].iter().map(Duration::as_secs)), [1, 2, 4, 8]);
        assert!((72..81).contains(&(pauses.iter().sum::<Duration>().as_secs() / 3_600)));

        let asking = |seconds| {
            AttemptOutcome { retry_after: Some(Duration::from_secs(seconds)), ..AttemptOutcome::default() }
                .pause(1)
        };
        assert_eq!([asking(90), asking(u64::MAX)], [Some(Duration::from_secs(90)), Some(PAUSE_MAX)]);
    }
}
