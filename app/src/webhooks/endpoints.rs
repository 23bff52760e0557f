//! Adding, removing, replaying and listing a brand's webhooks.

use std::collections::BTreeSet;

use base64::prelude::{BASE64_STANDARD, Engine};
use ledger_domain::brand::{Brand, BrandCommand, Permission, Webhook};
use ledger_domain::vault::{EndpointValue, Kind};
use ledger_domain::{EventType, Refusal, Timestamp, WebhookId};
use ledger_store::{Command, Execute, Result, Store, StreamId, UnitOfWork, Vault, Writer};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::deliveries::{DeliveryStatus, WebhookDeliveries};
use super::message_types::message_type;
use crate::history::event_types;
use crate::identity::{Manager, Reader};
use crate::{Page, Pagination};

pub const SECRET_PREFIX: &str = "whsec_";

#[derive(Serialize, Deserialize)]
pub struct WebhookView {
    pub id: WebhookId,
    /// Those who may not manage it see only the scheme and host, since a URL can hold a secret.
    pub url: String,
    /// The event types that it is sent; empty for all types.
    pub types: Vec<String>,
    pub created_at: Timestamp,
}

impl WebhookView {
    fn of(webhook: &Webhook, url: String) -> Self {
        Self { id: webhook.id, url, types: webhook.types.clone(), created_at: webhook.created_at }
    }
}

/// Adds, removes and shows a brand's webhooks.
#[derive(Clone)]
pub struct Webhooks {
    writer: Writer,
    vault: Vault,
    deliveries: WebhookDeliveries,
}

impl Webhooks {
    pub(crate) fn new(store: &Store, deliveries: &WebhookDeliveries) -> Self {
        Self { writer: store.writer.clone(), vault: store.vault.clone(), deliveries: deliveries.clone() }
    }

    /// Adds a webhook, which is sent the events from now on, and returns it with its secret. The caller must have
    /// checked that the URL may be called.
    pub async fn add(
        &self,
        manager: &Manager,
        url: String,
        types: &[String],
    ) -> Result<(WebhookView, String)> {
        let types = types.iter().map(|name| event_type_named(name)).collect::<Result<BTreeSet<_>, _>>();
        let (context, types) =
            (manager.write_context(), Vec::from_iter(types.map_err(Refusal::invalid("types"))?));
        let added = self.writer.write_idempotent(context, AddWebhook { url, types }).await?;
        self.deliveries.start_cursors(Some(context.brand)).await?;
        Ok(added)
    }

    pub async fn remove(&self, manager: &Manager, webhook_id: WebhookId) -> Result<()> {
        let context = manager.write_context();
        let command = Execute::<Brand>::new(context.brand, BrandCommand::RemoveWebhook { webhook_id });
        self.writer.write_idempotent(context, command).await?;
        self.deliveries.end_cursor(webhook_id).await
    }

    /// Resumes delivery at once, from a position or from where it stopped. That also revives a webhook that was
    /// given up.
    pub async fn replay(&self, manager: &Manager, id: WebhookId, from: Option<u64>) -> Result<()> {
        let context = manager.write_context();
        let replay = async {
            let log_size = self.get(manager, id).await?.1.log_size;
            if from.is_some_and(|from| from > log_size) {
                return Err(
                    Refusal::invalid("from")(format!("must be at most the log's size, {log_size}")).into()
                );
            }
            self.deliveries.rewind(id, from).await?;
            self.writer.store_outcome(context, Ok(())).await
        };
        self.writer.idempotent(&context, replay).await
    }

    pub async fn list(
        &self,
        reader: &Reader,
        page: Pagination,
    ) -> Result<Page<(WebhookView, DeliveryStatus)>> {
        Ok(page.select(self.all(reader).await?, |(view, _)| view.id.0))
    }

    async fn all(&self, reader: &Reader) -> Result<Vec<(WebhookView, DeliveryStatus)>> {
        let webhooks = reader.brand.webhooks.values();
        let mut endpoints =
            self.vault.values(Vec::from_iter(webhooks.map(|webhook| webhook.endpoint))).await?;
        let mut deliveries = self.deliveries.of_brand(reader.brand.id).await?;
        let mut views = Vec::new();
        for webhook in reader.brand.webhooks.values() {
            let Some((endpoint, delivery)) =
                endpoints.remove(&webhook.endpoint).zip(deliveries.remove(&webhook.id))
            else {
                continue;
            };
            let EndpointValue { mut url, .. } = serde_json::from_str(&endpoint)?;
            if !reader.may(Permission::Manage) {
                url = Vec::from_iter(url.split('/').take(3)).join("/") + "/****";
            }
            views.push((WebhookView::of(webhook, url), delivery));
        }
        Ok(views)
    }

    pub async fn get(&self, reader: &Reader, id: WebhookId) -> Result<(WebhookView, DeliveryStatus)> {
        let found = self.all(reader).await?.into_iter().find(|(view, _)| view.id == id);
        Ok(found.ok_or(Refusal::WebhookNotFound)?)
    }
}

/// Its outcome includes the secret.
struct AddWebhook {
    url: String,
    types: Vec<String>,
}

impl Command for AddWebhook {
    type Outcome = (WebhookView, String);

    fn streams(&self) -> Vec<StreamId> {
        vec![StreamId::BRAND]
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<(WebhookView, String)> {
        let secret = format!("{SECRET_PREFIX}{}", BASE64_STANDARD.encode(rand::random::<[u8; 32]>()));
        let (brand, webhook_id) = (work.brand_id(), WebhookId(Uuid::now_v7()));
        let value = EndpointValue { url: self.url.clone(), secret };
        let endpoint = work.put_in_vault(brand, Kind::Webhook, serde_json::to_string(&value)?)?;
        work.execute::<Brand>(
            brand,
            BrandCommand::AddWebhook { webhook_id, endpoint, types: self.types.clone() },
        )?;
        Ok((WebhookView::of(&work.brand()?.webhooks[&webhook_id], value.url), value.secret))
    }
}

/// Finds an event type by its name in the log or in a message, and returns its name in the log.
fn event_type_named(name: &str) -> Result<String, String> {
    let known = EventType::all().find(|known| known.name() == name || message_type(*known) == name);
    known
        .map(|known| known.name().to_owned())
        .ok_or_else(|| format!("\"{name:.60}\" is not one of {}", event_types().join(", ")))
}
