//! The messages that a webhook is sent. Each carries an event as the log has it, so it holds no personal data and
//! no key.

use ledger_audit::leaf_hash;
use ledger_domain::EventType;
use ledger_domain::vault::EndpointValue;
use ledger_store::log::bigint;
use ledger_store::{Entry, Result};
use serde_json::{Map, Value, json};
use sqlx::PgConnection;

use super::deliveries::{DueWebhook, WebhookDeliveries};
use super::message_types::message_type;
use crate::history::LoggedEvent;

const MESSAGES_AT_ONCE: i64 = 100;
const POSITIONS_AT_ONCE: u64 = 10_000;

pub struct MessageBatch {
    pub url: String,
    pub secret: String,
    /// In the order of the log.
    pub messages: Vec<Message>,
    /// The position to continue from once all the messages are delivered.
    pub end: u64,
}

pub struct Message {
    pub position: u64,
    pub event_type: String,
    /// The same for every attempt and replay. It is a hash, since a restore can give a position to another event.
    pub id: String,
    pub body: String,
}

impl WebhookDeliveries {
    /// `None` if the webhook was removed.
    pub async fn next_messages(&self, due: &DueWebhook) -> Result<Option<MessageBatch>> {
        let brand =
            self.brands.get_satisfying(due.brand, |brand| brand.webhooks.contains_key(&due.id)).await?;
        let webhook = brand.webhooks.get(&due.id);
        let endpoint = self.vault.value(webhook.map(|webhook| webhook.endpoint)).await?;
        let Some((webhook, endpoint)) = webhook.zip(endpoint) else {
            return self.end_cursor(due.id).await.map(|()| None);
        };
        let EndpointValue { url, secret } = serde_json::from_str(&endpoint)?;

        let end = due.log_size.min(due.position + POSITIONS_AT_ONCE);
        let sql = format!(
            "SELECT {} FROM events WHERE brand = $1 AND position >= $2 AND position < $3 \
               AND (cardinality($4::text[]) = 0 OR event_type = ANY($4)) ORDER BY position LIMIT $5",
            Entry::COLUMNS
        );
        let read =
            sqlx::query_as::<_, Entry>(&sql).bind(brand.id.0).bind(bigint(due.position)).bind(bigint(end));
        let read = read.bind(&webhook.types).bind(MESSAGES_AT_ONCE);
        let entries =
            self.database.run("webhook", async |db: &mut PgConnection| read.fetch_all(db).await).await?;
        let end = entries
            .last()
            .filter(|_| entries.len() as i64 == MESSAGES_AT_ONCE)
            .map_or(end, |last| last.position + 1);
        let messages =
            entries.into_iter().map(|entry| Message::of(&brand.slug, entry)).collect::<Result<_>>()?;
        Ok(Some(MessageBatch { url, secret, messages, end }))
    }
}

impl Message {
    fn of(brand_slug: &str, entry: Entry) -> Result<Self> {
        let id = format!("evt_{}", hex::encode(&leaf_hash(entry.line().as_bytes()).0[..16]));
        let LoggedEvent { entry, at, actor, .. } = LoggedEvent::of(entry)?;
        let mut data: Map<String, Value> = serde_json::from_str(&entry.payload)?;
        data.entry(format!("{}_id", entry.stream_type)).or_insert(entry.stream.clone().into());
        data.extend(
            [("brand", json!(brand_slug)), ("position", json!(entry.position)), ("actor", json!(actor))]
                .map(|(name, value)| (name.to_owned(), value)),
        );
        let event_type = EventType::named(&entry.event_type)
            .ok_or_else(|| entry.damaged("its event is of no known type"))?;
        let body = json!({"type": message_type(event_type), "timestamp": at, "data": data}).to_string();
        Ok(Self { position: entry.position, event_type: entry.event_type, id, body })
    }
}
