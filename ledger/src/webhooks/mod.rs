//! A brand's webhooks. Each follows the log with a cursor of its own, so one that is down delays no other.

mod cursor;
mod message;

use std::collections::BTreeSet;

use base64::prelude::{BASE64_STANDARD, Engine};
use ledger_domain::brand::{Brand, BrandCommand, Webhook};
use ledger_domain::{Refusal, Timestamp, WebhookId};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

pub use cursor::{Attempt, Delivery, DueWebhook, Outcome};
pub use message::{Batch, Message};

use crate::licensing::brand_stream;
use crate::vault::{EndpointValue, Kind};
use crate::write::Unit;
use crate::{Ledger, Manager, Page, PageRequest, Reader, Result, event_types};

pub const SECRET_PREFIX: &str = "whsec_";

#[derive(Serialize, Deserialize)]
pub struct WebhookView {
    pub id: WebhookId,
    /// For an auditor, only its start, since a URL can hold a secret.
    pub url: String,
    /// Empty for all.
    pub types: Vec<String>,
    pub created_at: Timestamp,
}

impl WebhookView {
    fn of(webhook: &Webhook, url: String) -> Self {
        Self { id: webhook.id, url, types: webhook.types.clone(), created_at: webhook.created_at }
    }
}

impl Ledger {
    /// Also gives the secret. The caller has checked that the URL may be called. Events are sent from now on.
    pub async fn add_webhook(
        &self,
        manager: &Manager,
        url: String,
        types: &[String],
    ) -> Result<(WebhookView, String)> {
        let types = types.iter().map(|name| event_type_named(name)).collect::<Result<BTreeSet<_>, _>>();
        let (author, types) = (manager.author(), Vec::from_iter(types.map_err(Refusal::invalid("types"))?));
        let decide = move |unit: &mut Unit<'_>| {
            let secret = format!("{SECRET_PREFIX}{}", BASE64_STANDARD.encode(rand::random::<[u8; 32]>()));
            let (webhook_id, value) = (WebhookId(Uuid::now_v7()), EndpointValue { url: url.clone(), secret });
            let endpoint = unit.seal(author.brand, Kind::Webhook, serde_json::to_string(&value)?)?;
            unit.execute::<Brand>(
                author.brand,
                BrandCommand::AddWebhook { webhook_id, endpoint, types: types.clone() },
            )?;
            Ok((WebhookView::of(&unit.brand()?.webhooks[&webhook_id], value.url), value.secret))
        };
        let added = self.once(&author, self.write(author, brand_stream(author.brand), decide)).await?;
        self.start_webhook_cursors(Some(author.brand)).await?;
        Ok(added)
    }

    pub async fn remove_webhook(&self, manager: &Manager, webhook_id: WebhookId) -> Result<()> {
        let author = manager.author();
        let decide = move |unit: &mut Unit<'_>| {
            unit.execute::<Brand>(author.brand, BrandCommand::RemoveWebhook { webhook_id })
        };
        self.once(&author, self.write(author, brand_stream(author.brand), decide)).await?;
        self.end_webhook_cursor(webhook_id).await
    }

    pub async fn webhooks(
        &self,
        reader: &Reader,
        page: PageRequest,
    ) -> Result<Page<(WebhookView, Delivery)>> {
        Ok(page.cut(self.all_webhooks(reader).await?, |(view, _)| view.id.0))
    }

    async fn all_webhooks(&self, reader: &Reader) -> Result<Vec<(WebhookView, Delivery)>> {
        let webhooks = reader.brand.webhooks.values();
        let mut endpoints =
            self.vault_values(Vec::from_iter(webhooks.map(|webhook| webhook.endpoint))).await?;
        let mut deliveries = self.deliveries(reader.brand.id).await?;
        let mut views = Vec::new();
        for webhook in reader.brand.webhooks.values() {
            let Some((endpoint, delivery)) =
                endpoints.remove(&webhook.endpoint).zip(deliveries.remove(&webhook.id))
            else {
                continue;
            };
            let EndpointValue { mut url, .. } = serde_json::from_str(&endpoint)?;
            if !reader.scope.sees_credentials() {
                url = Vec::from_iter(url.split('/').take(3)).join("/") + "/****";
            }
            views.push((WebhookView::of(webhook, url), delivery));
        }
        Ok(views)
    }

    pub async fn webhook(&self, reader: &Reader, id: WebhookId) -> Result<(WebhookView, Delivery)> {
        let found = self.all_webhooks(reader).await?.into_iter().find(|(view, _)| view.id == id);
        Ok(found.ok_or(Refusal::WebhookNotFound)?)
    }
}

/// By its name in the log, or its name in a message.
fn event_type_named(name: &str) -> Result<String, String> {
    let known = event_types().into_iter().find(|known| *known == name || message::dotted(known) == name);
    known
        .map(str::to_owned)
        .ok_or_else(|| format!("\"{name:.60}\" is not one of {}", event_types().join(", ")))
}
