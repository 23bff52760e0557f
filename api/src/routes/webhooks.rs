use axum::Json;
use axum::extract::State;
use ledger_app::identity::{Manager, Reader};
use ledger_app::webhooks::{DeliveryStatus, WebhookView};
use ledger_domain::{Refusal, WebhookId};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;
use uuid::Uuid;

use super::schemas::{Time, convert_all};
use super::{Created, PaginationQuery, created};
use crate::error::Result;
use crate::extract::{As, Body, OptionalBody, Query, Segment};
use crate::{App, AppState};

pub fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new()
        .routes(routes!(create_webhook, list_webhooks))
        .routes(routes!(show_webhook, remove_webhook))
        .routes(routes!(replay_webhook))
}

impl AppState {
    /// Returns the webhook and its signing secret.
    pub(crate) async fn add_webhook(
        &self,
        manager: &Manager,
        url: &str,
        types: &[String],
    ) -> Result<(WebhookView, String)> {
        let url = self.settings.webhook_guard.check_url(url).map_err(Refusal::invalid("url"))?;
        Ok(self.webhooks.add(manager, url.into(), types).await?)
    }
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(example = json!({"url": "https://shop.example.com/hooks/licenses", "types": ["LicenseActivated"]}))]
struct NewWebhook {
    url: String,
    /// Written as `LicenseRenewed` or as `license.renewed`. All by default.
    types: Option<Vec<String>>,
}

#[derive(Serialize, ToSchema)]
struct Endpoint {
    id: Uuid,
    /// An auditor sees only its host.
    url: String,
    /// Empty for all.
    types: Vec<String>,
    created_at: Time,
}

impl From<WebhookView> for Endpoint {
    fn from(WebhookView { id, url, types, created_at }: WebhookView) -> Self {
        Self { id: id.0, url, types, created_at: Time(created_at) }
    }
}

#[derive(Serialize, ToSchema)]
struct CreatedWebhook {
    #[serde(flatten)]
    endpoint: Endpoint,
    /// Shown only here.
    secret: String,
}

/// Create a webhook
///
/// It gets the events from now on, in order and at least once, signed as Standard Webhooks.
#[utoipa::path(
    post, path = "/brands/webhooks", tag = "Webhooks", security(("api_key" = [])),
    request_body = NewWebhook, responses((status = CREATED, body = CreatedWebhook))
)]
async fn create_webhook(
    State(app): State<App>,
    As(manager): As<Manager>,
    Body(NewWebhook { url, types }): Body<NewWebhook>,
) -> Result<Created<CreatedWebhook>> {
    let (view, secret) = app.add_webhook(&manager, &url, &types.unwrap_or_default()).await?;
    Ok(created(CreatedWebhook { endpoint: view.into(), secret }))
}

#[derive(Serialize, ToSchema)]
pub struct Webhook {
    #[serde(flatten)]
    endpoint: Endpoint,
    /// `active`, `retrying` or `disabled`.
    state: &'static str,
    /// Of the next event to look at.
    position: u64,
    log_size: u64,
    /// In a row.
    failures: u32,
    /// While it is retrying.
    next_attempt_at: Option<Time>,
}

impl From<(WebhookView, DeliveryStatus)> for Webhook {
    fn from((view, delivery): (WebhookView, DeliveryStatus)) -> Self {
        let DeliveryStatus { position, log_size, failures, due_at, .. } = delivery;
        let next_attempt_at = due_at.filter(|_| failures > 0).map(Time);
        Self { endpoint: view.into(), state: delivery.state(), position, log_size, failures, next_attempt_at }
    }
}

#[derive(Serialize, ToSchema)]
struct Webhooks {
    webhooks: Vec<Webhook>,
    next_cursor: Option<String>,
}

/// List webhooks
#[utoipa::path(
    get, path = "/brands/webhooks", tag = "Webhooks", security(("api_key" = [])),
    params(PaginationQuery), responses((status = OK, body = Webhooks))
)]
async fn list_webhooks(
    State(app): State<App>,
    As(reader): As<Reader>,
    Query(query): Query<PaginationQuery>,
) -> Result<Json<Webhooks>> {
    let page = app.webhooks.list(&reader, query.pagination()?).await?;
    Ok(Json(Webhooks { webhooks: convert_all(page.items), next_cursor: page.next_cursor }))
}

#[derive(Serialize, ToSchema)]
struct WebhookDetail {
    #[serde(flatten)]
    webhook: Webhook,
    /// The last 100, newest first.
    attempts: Vec<WebhookAttempt>,
}

#[derive(Serialize, ToSchema)]
struct WebhookAttempt {
    position: u64,
    #[serde(rename = "type")]
    event_type: String,
    at: Time,
    delivered: bool,
    /// `null` if no answer came.
    status: Option<u16>,
    error: Option<String>,
}

impl From<ledger_app::webhooks::Attempt> for WebhookAttempt {
    fn from(
        ledger_app::webhooks::Attempt { position, event_type, at, outcome }: ledger_app::webhooks::Attempt,
    ) -> Self {
        Self {
            position,
            event_type,
            at: Time(at),
            delivered: outcome.is_delivered(),
            status: outcome.status,
            error: outcome.error,
        }
    }
}

/// Show a webhook and its last attempts
#[utoipa::path(
    get, path = "/brands/webhooks/{id}", tag = "Webhooks", security(("api_key" = [])),
    params(("id" = Uuid, Path)), responses((status = OK, body = WebhookDetail))
)]
async fn show_webhook(
    State(app): State<App>,
    As(reader): As<Reader>,
    id: Segment,
) -> Result<Json<WebhookDetail>> {
    let id = WebhookId(id.id(Refusal::WebhookNotFound)?);
    let webhook = app.webhooks.get(&reader, id).await?.into();
    Ok(Json(WebhookDetail {
        webhook,
        attempts: convert_all(app.webhook_deliveries.attempts(&reader, id).await?),
    }))
}

#[derive(Serialize, ToSchema)]
struct RemovedWebhook {
    id: Uuid,
}

/// Remove a webhook
#[utoipa::path(
    delete, path = "/brands/webhooks/{id}", tag = "Webhooks", security(("api_key" = [])),
    params(("id" = Uuid, Path)), responses((status = OK, body = RemovedWebhook))
)]
async fn remove_webhook(
    State(app): State<App>,
    As(manager): As<Manager>,
    id: Segment,
) -> Result<Json<RemovedWebhook>> {
    let id = id.id(Refusal::WebhookNotFound)?;
    app.webhooks.remove(&manager, WebhookId(id)).await?;
    Ok(Json(RemovedWebhook { id }))
}

#[derive(Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Replay {
    /// A position in the log; where the webhook stopped by default. A later one skips events.
    from: Option<u64>,
}

/// Replay a webhook from a position
///
/// It is tried at once, even if it was disabled.
#[utoipa::path(
    post, path = "/brands/webhooks/{id}/replay", tag = "Webhooks", security(("api_key" = [])),
    params(("id" = Uuid, Path)), request_body = Option<Replay>, responses((status = OK, body = Webhook))
)]
async fn replay_webhook(
    State(app): State<App>,
    As(manager): As<Manager>,
    id: Segment,
    OptionalBody(Replay { from }): OptionalBody<Replay>,
) -> Result<Json<Webhook>> {
    let id = WebhookId(id.id(Refusal::WebhookNotFound)?);
    app.webhooks.replay(&manager, id, from).await?;
    Ok(Json(app.webhooks.get(&manager, id).await?.into()))
}
