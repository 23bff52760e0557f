//! The public keys that verify tokens and license files.

use axum::Json;
use axum::extract::State;
use ledger_integrations::signing::PublicKey;
use serde::Serialize;
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use crate::App;
use crate::error::Result;

pub fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new().routes(routes!(list_signing_keys))
}

#[derive(Serialize, ToSchema)]
struct SigningKeys {
    /// RSA JWKs, each also with `pem`. The one that signs now comes first.
    #[schema(value_type = Vec<Object>)]
    keys: Vec<PublicKey>,
}

/// List the keys that sign licenses
///
/// A JWKS of every key ever used. `kid` matches `key_id` in tokens and license files, and a JWT's `kid`.
#[utoipa::path(
    get, path = "/.well-known/license-keys.json", tag = "Installed products",
    responses((status = OK, body = SigningKeys))
)]
async fn list_signing_keys(State(app): State<App>) -> Result<Json<SigningKeys>> {
    Ok(Json(SigningKeys { keys: app.signing_keys().await?.keys }))
}
