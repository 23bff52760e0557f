use axum::Json;
use axum::extract::State;
use ledger_app::identity::{ApiKeyView, Manager, Reader, ScopeName};
use ledger_domain::{ApiKeyId, Refusal};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;
use uuid::Uuid;

use super::schemas::{Time, convert_all};
use super::{Created, PaginationQuery, created};
use crate::App;
use crate::error::Result;
use crate::extract::{As, Body, Query, Segment};

pub fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new().routes(routes!(create_api_key, list_api_keys)).routes(routes!(revoke_api_key))
}

#[derive(Serialize, ToSchema)]
pub struct ApiKey {
    id: Uuid,
    scope: &'static str,
    name: Option<String>,
    product_slug: Option<String>,
    created_at: Time,
    expires_at: Option<Time>,
    /// To the second. A use at another node shows within ten seconds.
    last_used_at: Option<Time>,
    revoked_at: Option<Time>,
}

impl From<ApiKeyView> for ApiKey {
    fn from(view: ApiKeyView) -> Self {
        Self {
            id: view.id.0,
            scope: view.scope.name(),
            name: view.name,
            product_slug: view.product_slug,
            created_at: Time(view.created_at),
            expires_at: view.expires_at.map(Time),
            last_used_at: view.last_used_at.map(Time),
            revoked_at: view.revoked_at.map(Time),
        }
    }
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(example = json!({"scope": "auditor", "name": "Yearly audit"}))]
struct NewApiKey {
    /// `brand` (everything), `support` (reads, and changes single licenses), `auditor` (reads, without credentials) or
    /// `product` (activation and status).
    #[schema(value_type = String)]
    scope: ScopeName,
    name: Option<String>,
    /// For the scope `product`.
    product_slug: Option<String>,
    /// It stops working after this.
    expires_at: Option<Time>,
}

#[derive(Serialize, ToSchema)]
struct IssuedApiKey {
    #[serde(flatten)]
    details: ApiKey,
    /// Shown this once; only its hash is kept.
    api_key: String,
}

/// Create an API key
#[utoipa::path(
    post, path = "/brands/api-keys", tag = "API keys", security(("api_key" = [])),
    request_body = NewApiKey, responses((status = CREATED, body = IssuedApiKey))
)]
async fn create_api_key(
    State(app): State<App>,
    As(manager): As<Manager>,
    Body(NewApiKey { scope, name, product_slug, expires_at }): Body<NewApiKey>,
) -> Result<Created<IssuedApiKey>> {
    let expires_at = expires_at.map(|time| time.0);
    let issued = app
        .api_keys
        .issue(&manager, ledger_app::identity::NewApiKey { scope, product_slug, name, expires_at })
        .await?;
    Ok(created(IssuedApiKey { details: issued.view.into(), api_key: issued.api_key }))
}

#[derive(Serialize, ToSchema)]
struct ApiKeys {
    api_keys: Vec<ApiKey>,
    next_cursor: Option<String>,
}

/// List API keys
///
/// Revoked ones too, with `revoked_at`.
#[utoipa::path(
    get, path = "/brands/api-keys", tag = "API keys", security(("api_key" = [])),
    params(PaginationQuery), responses((status = OK, body = ApiKeys))
)]
async fn list_api_keys(
    State(app): State<App>,
    As(reader): As<Reader>,
    Query(query): Query<PaginationQuery>,
) -> Result<Json<ApiKeys>> {
    let page = app.api_keys.list(&reader, query.pagination()?).await?;
    Ok(Json(ApiKeys { api_keys: convert_all(page.items), next_cursor: page.next_cursor }))
}

/// Revoke an API key
///
/// Every node refuses it within a second.
#[utoipa::path(
    delete, path = "/brands/api-keys/{id}", tag = "API keys", security(("api_key" = [])),
    params(("id" = Uuid, Path)), responses((status = OK, body = ApiKey))
)]
async fn revoke_api_key(
    State(app): State<App>,
    As(manager): As<Manager>,
    id: Segment,
) -> Result<Json<ApiKey>> {
    let id = ApiKeyId(id.id(Refusal::ApiKeyNotFound)?);
    Ok(Json(app.api_keys.revoke(&manager, id).await?.into()))
}
