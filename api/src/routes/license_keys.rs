//! Routes that give a key a new text or owner.

use axum::Json;
use axum::extract::State;
use ledger_app::identity::Manager;
use ledger_app::licensing::{IssuedKey, LicenseView};
use ledger_domain::Email;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;
use uuid::Uuid;

use super::schemas::{License, Time, convert_all};
use crate::App;
use crate::error::Result;
use crate::extract::{As, Body, OptionalBody, RateLimitAddress, Segment};

pub fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new().routes(routes!(rotate_key)).routes(routes!(transfer_key))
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
    As(manager): As<Manager>,
    address: RateLimitAddress,
    key: Segment,
    OptionalBody(Rotation { reason }): OptionalBody<Rotation>,
) -> Result<Json<LicenseKey>> {
    let rotated =
        app.licenses.reissue(&manager, app.resolve_key_id(&manager, address, &key.0), None, reason).await?;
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
    As(manager): As<Manager>,
    address: RateLimitAddress,
    key: Segment,
    Body(Transfer { customer_email, reason }): Body<Transfer>,
) -> Result<Json<LicenseKey>> {
    let key = app.resolve_key_id(&manager, address, &key.0);
    Ok(Json(LicenseKey::new(
        app.licenses.reissue(&manager, key, Some(customer_email), reason).await?,
        Vec::new(),
    )))
}
