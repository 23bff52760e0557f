//! Routes on a key as a whole: showing it, correcting its customer, mailing it, and giving it a new text or owner.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use ledger_app::identity::{Agent, Reader};
use ledger_app::licensing::{Correction, IssuedKey, KeyDetails, LicenseView};
use ledger_domain::Email;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;
use uuid::Uuid;

use super::notes::Note;
use super::schemas::{License, Time, convert_all};
use crate::App;
use crate::error::Result;
use crate::extract::{As, Body, OptionalBody, RateLimitAddress, Segment, present};

pub fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new()
        .routes(routes!(show_key, correct_key))
        .routes(routes!(send_key))
        .routes(routes!(rotate_key))
        .routes(routes!(transfer_key))
}

#[derive(Serialize, ToSchema)]
pub struct LicenseKey {
    id: Uuid,
    key: String,
    customer_email: Option<String>,
    created_at: Time,
    /// Those that were just provisioned.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    licenses: Vec<License>,
}

impl LicenseKey {
    pub fn new(
        IssuedKey { id, key, customer_email, created_at }: IssuedKey,
        licenses: Vec<LicenseView>,
    ) -> Self {
        Self { id: id.0, key, customer_email, created_at: Time(created_at), licenses: convert_all(licenses) }
    }
}

#[derive(Serialize, ToSchema)]
pub struct KeyWithCustomer {
    id: Uuid,
    /// `BRAND-****` for an auditor, and once it is erased.
    key: String,
    customer_email: Option<String>,
    customer_name: Option<String>,
    organization_id: Option<Uuid>,
    created_at: Time,
    licenses: Vec<License>,
    /// The staff's, about its present customer. Newest first.
    notes: Vec<Note>,
}

impl From<KeyDetails> for KeyWithCustomer {
    fn from(KeyDetails { key, customer_name, organization_id, licenses, notes, .. }: KeyDetails) -> Self {
        Self {
            id: key.id.0,
            key: key.key,
            customer_email: key.customer_email,
            customer_name,
            organization_id: organization_id.map(Uuid::from),
            created_at: Time(key.created_at),
            licenses: convert_all(licenses),
            notes: convert_all(notes),
        }
    }
}

/// Show a key with its customer and licenses
#[utoipa::path(
    get, path = "/brands/license-keys/{key}", tag = "Licenses", security(("api_key" = [])),
    params(("key" = String, Path, description = "The key or its id")), responses((status = OK, body = KeyWithCustomer))
)]
async fn show_key(
    State(app): State<App>,
    As(reader): As<Reader>,
    address: RateLimitAddress,
    key: Segment,
) -> Result<Json<KeyWithCustomer>> {
    let id = app.resolve_key_id(&reader, address, &key.0).await?;
    Ok(Json(app.license_queries.key(&reader, id).await?.into()))
}

#[derive(Default, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
#[schema(example = json!({"customer_email": "buyer@example.com", "reason": "Mistyped at checkout"}))]
struct KeyPatch {
    #[serde(deserialize_with = "present")]
    #[schema(value_type = Option<String>)]
    customer_email: Option<Email>,
    /// `null` clears it.
    #[serde(deserialize_with = "present")]
    customer_name: Option<Option<String>>,
    /// Kept with the key's history.
    reason: Option<String>,
}

/// Correct a key's customer
///
/// The key and its seats work on. If the old address is a member of the key's organization and the new one is not, the
/// membership moves too. To give the key to another person, transfer it.
#[utoipa::path(
    patch, path = "/brands/license-keys/{key}", tag = "Licenses", security(("api_key" = [])),
    params(("key" = String, Path, description = "The key or its id")),
    request_body = KeyPatch, responses((status = OK, body = KeyWithCustomer))
)]
async fn correct_key(
    State(app): State<App>,
    As(agent): As<Agent>,
    address: RateLimitAddress,
    key: Segment,
    Body(KeyPatch { customer_email: email, customer_name: name, reason }): Body<KeyPatch>,
) -> Result<Json<KeyWithCustomer>> {
    let id = app.resolve_key_id(&agent, address, &key.0).await?;
    app.licenses.correct_customer(&agent, id, Correction { email, name, reason }).await?;
    Ok(Json(app.license_queries.key(&agent, id).await?.into()))
}

/// Mail a key to its customer again
///
/// The mail is queued, whether or not the brand has `mail_customers` on.
#[utoipa::path(
    post, path = "/brands/license-keys/{key}/send", tag = "Licenses", security(("api_key" = [])),
    params(("key" = String, Path, description = "The key or its id")), responses((status = ACCEPTED, body = KeyWithCustomer))
)]
async fn send_key(
    State(app): State<App>,
    As(agent): As<Agent>,
    address: RateLimitAddress,
    key: Segment,
) -> Result<(StatusCode, Json<KeyWithCustomer>)> {
    let id = app.resolve_key_id(&agent, address, &key.0).await?;
    app.licenses.mail_key(&agent, id).await?;
    Ok((StatusCode::ACCEPTED, Json(app.license_queries.key(&agent, id).await?.into())))
}

#[derive(Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Rotation {
    /// Kept with the key's history.
    reason: Option<String>,
}

/// Rotate a key
///
/// The old key stops working. Licenses, seats and history stay.
#[utoipa::path(
    post, path = "/brands/license-keys/{key}/rotate", tag = "Licenses", security(("api_key" = [])),
    params(("key" = String, Path, description = "The key or its id")),
    request_body = Option<Rotation>, responses((status = OK, body = LicenseKey))
)]
async fn rotate_key(
    State(app): State<App>,
    As(agent): As<Agent>,
    address: RateLimitAddress,
    key: Segment,
    OptionalBody(Rotation { reason }): OptionalBody<Rotation>,
) -> Result<Json<LicenseKey>> {
    let rotated =
        app.licenses.reissue(&agent, app.resolve_key_id(&agent, address, &key.0), None, reason).await?;
    Ok(Json(LicenseKey::new(rotated, Vec::new())))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Transfer {
    #[schema(value_type = String, example = "new-owner@example.com")]
    customer_email: Email,
    /// Kept with the key's history.
    reason: Option<String>,
}

/// Transfer a key to another customer
///
/// It gets a new text, since the old owner knows the old, and leaves its organization. Licenses, seats and history stay.
#[utoipa::path(
    post, path = "/brands/license-keys/{key}/transfer", tag = "Licenses", security(("api_key" = [])),
    params(("key" = String, Path, description = "The key or its id")),
    request_body = Transfer, responses((status = OK, body = LicenseKey))
)]
async fn transfer_key(
    State(app): State<App>,
    As(agent): As<Agent>,
    address: RateLimitAddress,
    key: Segment,
    Body(Transfer { customer_email, reason }): Body<Transfer>,
) -> Result<Json<LicenseKey>> {
    let key = app.resolve_key_id(&agent, address, &key.0);
    Ok(Json(LicenseKey::new(
        app.licenses.reissue(&agent, key, Some(customer_email), reason).await?,
        Vec::new(),
    )))
}
