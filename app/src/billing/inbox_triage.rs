//! What staff can do about one of Stripe's events that could not be applied.

use ledger_domain::{BrandId, Refusal};
use ledger_store::Result;
use serde_json::Value;
use sqlx::PgConnection;

use super::inbox::{InboxState, StripeEventView, StripeInbox, VIEW_COLUMNS, execute};
use super::inbox_erasure::mentions;
use crate::identity::{Manager, Reader};
use crate::licensing::required_reason;

impl StripeInbox {
    pub async fn get(&self, reader: &Reader, event_id: &str) -> Result<StripeEventView> {
        Ok(self.find(reader.brand().id, event_id).await?.0)
    }

    /// Puts an unapplied or dismissed event back among the pending ones.
    pub async fn retry(&self, manager: &Manager, event_id: &str) -> Result<()> {
        let brand = manager.brand().id;
        self.find_open(brand, event_id).await?;
        let sql = "UPDATE live.stripe_events SET state = 'pending', reason = NULL, dismissed_by = NULL, due_at = now() \
            WHERE brand = $1 AND event_id = $2 AND state IN ('unapplied', 'dismissed')";
        execute(&self.database, sqlx::query(sql).bind(brand.0).bind(event_id)).await
    }

    /// Ends an event's retries and its part in the alert. Its content stays, so that it can still be retried.
    pub async fn dismiss(&self, manager: &Manager, event_id: &str, reason: &str) -> Result<()> {
        let (context, reason) = (manager.write_context(), required_reason(reason)?);
        let remainder = self.find_open(context.brand, event_id).await?;
        // The reason is free text, so an erasure must find it: by the event's purchase, or by an address in it.
        let words = reason.split(|c: char| c.is_whitespace() || "<>()\",;:".contains(c));
        let remainder = remainder.as_deref().map(serde_json::from_str::<Value>).transpose()?;
        let texts =
            words.map(|word| Value::from(word.trim_end_matches(['.', '!', '?']))).chain(remainder).collect();
        let sql = "UPDATE live.stripe_events \
            SET state = 'dismissed', reason = $3, dismissed_by = $4, mentions = mentions || $5, awaits = NULL, due_at = NULL \
            WHERE brand = $1 AND event_id = $2 AND state IN ('pending', 'unapplied')";
        let update = sqlx::query(sql)
            .bind(context.brand.0)
            .bind(event_id)
            .bind(reason)
            .bind(context.actor.to_string());
        execute(&self.database, update.bind(mentions(context.brand, &texts))).await
    }

    /// The remainder of an event that has not had its effect, if it has one.
    async fn find_open(&self, brand: BrandId, event_id: &str) -> Result<Option<String>> {
        let (view, remainder) = self.find(brand, event_id).await?;
        match view.state {
            InboxState::Pending | InboxState::Unapplied | InboxState::Dismissed => Ok(remainder),
            state => Err(Refusal::StripeEventClosed { state: <&str>::from(state).to_owned() }.into()),
        }
    }

    async fn find(&self, brand: BrandId, event_id: &str) -> Result<(StripeEventView, Option<String>)> {
        let sql = format!(
            "SELECT {VIEW_COLUMNS}, remainder FROM live.stripe_events WHERE brand = $1 AND event_id = $2"
        );
        let read = sqlx::query(&sql)
            .bind(brand.0)
            .bind(event_id)
            .try_map(|row| Ok((sqlx::FromRow::from_row(&row)?, sqlx::Row::try_get(&row, "remainder")?)));
        let found =
            self.database.run("stripe_events", async |db: &mut PgConnection| read.fetch_optional(db).await);
        Ok(found.await?.ok_or(Refusal::StripeEventNotFound)?)
    }
}
