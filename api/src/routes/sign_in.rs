//! The ways in which a customer gets a login token.

use axum::Json;
use axum::extract::State;
use ledger::{LOGIN_SECONDS, Manager};
use ledger_domain::Email;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use crate::App;
use crate::error::Result;
use crate::extract::{As, Body};

pub fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new().routes(routes!(vouch_for_customer))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Vouching {
    #[schema(value_type = String, example = "buyer@example.com")]
    email: Email,
}

#[derive(Serialize, ToSchema)]
struct Login {
    /// A JWT, to send as `Authorization: Bearer`.
    token: String,
    /// Seconds from when it was issued.
    #[schema(example = 3600)]
    expires_in: u32,
}

/// Issue a customer's token
///
/// For a vendor with a login of its own. The brand vouches for the address; no mail is sent.
#[utoipa::path(
    post, path = "/brands/tokens", tag = "Sign-in", security(("api_key" = [])),
    request_body = Vouching, responses((status = OK, body = Login))
)]
async fn vouch_for_customer(
    State(app): State<App>,
    As(manager): As<Manager>,
    Body(Vouching { email }): Body<Vouching>,
) -> Result<Json<Login>> {
    Ok(Json(Login { token: app.ledger.vouch_for(&manager, email).await?, expires_in: LOGIN_SECONDS }))
}
