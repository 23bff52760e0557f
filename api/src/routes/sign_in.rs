//! The ways in which a customer gets a login token.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use ledger_app::identity::{CODE_SECONDS, CodePurpose, LOGIN_SECONDS, Manager};
use ledger_domain::Email;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use crate::App;
use crate::error::{ApiError, Result};
use crate::extract::{As, Body, RateLimitAddress};

pub fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new()
        .routes(routes!(vouch_for_customer))
        .routes(routes!(mail_code))
        .routes(routes!(get_token))
        .routes(routes!(sign_out))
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
    Ok(Json(Login { token: app.logins.issue_token(&manager, email).await?, expires_in: LOGIN_SECONDS }))
}

#[derive(Deserialize, ToSchema)]
#[schema(example = json!({"email": "buyer@example.com"}))]
struct CodeRequest {
    #[schema(value_type = String)]
    email: Email,
    /// A brand's slug; the default brand without it.
    brand: Option<String>,
}

#[derive(Serialize, ToSchema)]
struct CodeSent {
    /// Seconds for which the code works.
    #[schema(example = 600)]
    expires_in: u32,
}

/// Mail a sign-in code
///
/// Any address gets one, so the answer does not tell who is a customer. It replaces the address's earlier code.
#[utoipa::path(
    post, path = "/auth/code", tag = "Sign-in",
    request_body = CodeRequest, responses((status = OK, body = CodeSent))
)]
async fn mail_code(
    State(app): State<App>,
    RateLimitAddress(address): RateLimitAddress,
    Body(CodeRequest { email, brand }): Body<CodeRequest>,
) -> Result<Json<CodeSent>> {
    let brand = app.brand_or_default(brand.as_deref()).await?;
    app.mail_code(address, &brand, &email, CodePurpose::SignIn, "sign in").await?;
    Ok(Json(CodeSent { expires_in: CODE_SECONDS }))
}

#[derive(Deserialize, ToSchema)]
#[schema(example = json!({"email": "buyer@example.com", "code": "042917"}))]
struct Credentials {
    #[schema(value_type = Option<String>)]
    email: Option<Email>,
    code: Option<String>,
    /// Accepts only a code of this brand. Without it, the token is for the brand that mailed the code.
    brand: Option<String>,
    refresh_token: Option<String>,
}

#[derive(Serialize, ToSchema)]
struct Session {
    #[serde(flatten)]
    login: Login,
    /// Works once, within 30 days.
    refresh_token: String,
}

/// Get a token
///
/// Send `email` and `code`, or `refresh_token`. Five wrong tries lock a code. A refresh token that is used twice
/// revokes its successors.
#[utoipa::path(
    post, path = "/auth/token", tag = "Sign-in",
    request_body = Credentials, responses((status = OK, body = Session))
)]
async fn get_token(
    State(app): State<App>,
    RateLimitAddress(address): RateLimitAddress,
    Body(credentials): Body<Credentials>,
) -> Result<Json<Session>> {
    app.sign_in_budget.spend(&address)?;
    let ledger_app::identity::Session { token, refresh_token } =
        match (credentials.code, credentials.refresh_token) {
            (Some(code), None) => {
                let email =
                    credentials.email.ok_or_else(|| ApiError::invalid("email", "is needed with a code"))?;
                let brand = match &credentials.brand {
                    Some(slug) => Some(app.brands.named(Some(slug)).await?.id),
                    None => None,
                };
                let identity = app.codes.redeem(brand, email, CodePurpose::SignIn, &code).await?;
                app.logins.start_session(&identity).await?
            }
            (None, Some(refresh_token)) => app.logins.refresh_session(&refresh_token).await?,
            _ => return Err(ApiError::invalid("code", "send either email and code, or refresh_token")),
        };
    Ok(Json(Session { login: Login { token, expires_in: LOGIN_SECONDS }, refresh_token }))
}

#[derive(Deserialize, ToSchema)]
struct SignOut {
    refresh_token: String,
}

/// Sign out
///
/// Revokes the refresh token. Tokens that were already issued last out their hour.
#[utoipa::path(
    post, path = "/auth/sign-out", tag = "Sign-in",
    request_body = SignOut, responses((status = NO_CONTENT))
)]
async fn sign_out(
    State(app): State<App>,
    RateLimitAddress(address): RateLimitAddress,
    Body(SignOut { refresh_token }): Body<SignOut>,
) -> Result<StatusCode> {
    app.sign_in_budget.spend(&address)?;
    app.logins.end_session(&refresh_token).await?;
    Ok(StatusCode::NO_CONTENT)
}
