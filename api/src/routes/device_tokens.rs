//! Signed tokens, with which one device runs offline for a while.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use ledger_app::customers::{Customer, DeviceRequest, Grant};
use ledger_app::identity::Holder;
use ledger_domain::{Components, Instance, KeyText, Refusal, text};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;
use uuid::Uuid;

use super::schemas::{SignedTerms, Time};
use crate::App;
use crate::error::{ApiError, Result};
use crate::extract::{As, Body, RateLimitAddress};
use crate::key_lookup::PresentedKey;
use crate::signing::requester_of;

pub fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new().routes(routes!(validate_device)).routes(routes!(issue_instance_token))
}

#[derive(Serialize, ToSchema)]
struct DeviceToken {
    #[serde(flatten)]
    terms: SignedTerms,
    /// `null` for lifetime.
    expires_at: Option<Time>,
    /// Exactly as this request sent it.
    hardware_id: String,
    issued_at: Time,
    /// The product's `offline_days` on, but never after expiry plus grace, or after a floating seat's lease.
    valid_until: Time,
    #[serde(skip_serializing_if = "Option::is_none")]
    nonce: Option<String>,
}

/// A token with the claims that JWT libraries check. Its issuer, audience, algorithm and key all differ from those of
/// a login token.
#[derive(Serialize)]
struct JwtClaims<'token> {
    iss: &'token str,
    aud: String,
    sub: Uuid,
    iat: i64,
    exp: i64,
    #[serde(flatten)]
    token: DeviceToken,
}

#[derive(Clone, Copy, Default, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum TokenFormat {
    #[default]
    Json,
    Jwt,
}

#[derive(Serialize, ToSchema)]
pub struct IssuedDeviceToken {
    /// Unless `format` is `jwt`. Also has `key_id`, and `signature`, which covers all the rest.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = DeviceToken, required = false)]
    license_token: Option<Map<String, Value>>,
    /// If `format` is `jwt`: the token's fields as an RS256 JWT, with `iss` (the server's public URL), `aud`
    /// (`brand/product_slug`), `sub` (the license's id), `iat` and `exp`.
    #[serde(skip_serializing_if = "Option::is_none")]
    jwt: Option<String>,
    valid_until: Time,
}

/// What a request says of the token that it wants.
pub struct TokenFields {
    pub product_slug: Option<String>,
    pub hardware_id: String,
    pub nonce: Option<String>,
    pub format: Option<TokenFormat>,
}

#[derive(Deserialize, ToSchema)]
struct DeviceValidation {
    #[schema(value_type = String)]
    license_key: KeyText,
    /// Compared exactly, trimmed.
    hardware_id: String,
    #[schema(example = "1.4.2")]
    version: String,
    /// Says which of the key's licenses is meant.
    product_slug: Option<String>,
    /// Echoed in the token.
    nonce: Option<String>,
    /// Up to 16 names with a hash each. A device that has most of an active one's is that device.
    #[schema(value_type = Option<HashMap<String, String>>)]
    components: Option<Components>,
    format: Option<TokenFormat>,
}

/// Activate a member's device and get its token
///
/// A new `hardware_id` takes a seat. 404 `LICENSE_NOT_FOUND` unless one of your organizations holds the key; 403
/// `LICENSE_CANCELLED`, `LICENSE_SUSPENDED`, `LICENSE_EXPIRED`, `VERSION_NOT_ALLOWED`, or `SEAT_LIMIT_REACHED` with
/// `active_devices` and `limit`.
#[utoipa::path(
    post, path = "/license/validate", tag = "Customers", security(("bearer" = [])),
    request_body = DeviceValidation, responses((status = OK, body = IssuedDeviceToken))
)]
async fn validate_device(
    State(app): State<App>,
    As(customer): As<Customer>,
    As(holder): As<Holder>,
    address: RateLimitAddress,
    Body(validation): Body<DeviceValidation>,
) -> Result<Json<IssuedDeviceToken>> {
    let DeviceValidation { license_key, hardware_id, version, product_slug, nonce, components, format } =
        validation;
    let instance = Instance::exact(&hardware_id).map_err(Refusal::invalid("hardware_id"))?;
    check_lengths(Some(&version), nonce.as_deref())?;
    // Checked before the key, so that a customer without an organization cannot tell known keys from unknown ones.
    customer.acting_in(None)?;
    let presented = PresentedKey { holder: &holder, address, key: &license_key, instance: Some(&instance) };
    let key = app.look_up_current_key(presented).await?;
    let request = DeviceRequest {
        instance,
        product_slug: product_slug.clone(),
        version: Some(version),
        components: components.unwrap_or_default(),
    };
    let grant = app.devices.grant_to_member(&customer, &key, request).await.map_err(refuse_device)?;
    sign_token(&app, grant, TokenFields { product_slug, hardware_id, nonce, format }).await.map(Json)
}

/// This route's clients expect 403 for every license that exists and cannot be used.
fn refuse_device(error: ledger_store::Error) -> ApiError {
    let ledger_store::Error::Refused(refusal) = &error else { return error.into() };
    let forbidden = |message: String| ApiError::new(StatusCode::FORBIDDEN, refusal.code(), message);
    match *refusal {
        Refusal::LicenseExpired { .. } => forbidden(refusal.to_string()),
        Refusal::SeatLimitReached { limit, used, .. } => {
            forbidden(format!("Device limit ({limit}) exceeded"))
                .with("active_devices", used)
                .with("limit", limit)
        }
        _ => error.into(),
    }
}

#[derive(Deserialize, ToSchema)]
struct InstanceTokenRequest {
    #[schema(value_type = String)]
    license_key: KeyText,
    /// Becomes the token's `hardware_id`.
    instance_identifier: String,
    /// Says which of the key's licenses is meant.
    product_slug: Option<String>,
    /// Without it, the product must check the token's `allowed_versions` itself.
    version: Option<String>,
    /// Echoed in the token.
    nonce: Option<String>,
    format: Option<TokenFormat>,
}

/// Get a token for an active instance
///
/// Takes no seat. Refuses as an activation does, and then with 403 `VERSION_NOT_ALLOWED` or `NOT_ACTIVATED`.
#[utoipa::path(
    post, path = "/products/tokens", tag = "Installed products", security((), ("api_key" = [])),
    request_body = InstanceTokenRequest, responses((status = OK, body = IssuedDeviceToken))
)]
async fn issue_instance_token(
    State(app): State<App>,
    As(holder): As<Holder>,
    address: RateLimitAddress,
    Body(request): Body<InstanceTokenRequest>,
) -> Result<Json<IssuedDeviceToken>> {
    let InstanceTokenRequest { license_key, instance_identifier, product_slug, version, nonce, format } =
        request;
    let instance = Instance::parse(&instance_identifier).map_err(Refusal::invalid("instance_identifier"))?;
    check_lengths(version.as_deref(), nonce.as_deref())?;
    let presented = PresentedKey { holder: &holder, address, key: &license_key, instance: Some(&instance) };
    let key = app.look_up_current_key(presented).await?;
    let grant = app.devices.grant_to_instance(
        &holder,
        &key,
        DeviceRequest {
            instance,
            product_slug: product_slug.clone(),
            version,
            components: Components::default(),
        },
    );
    let grant = grant.await?;
    let fields = TokenFields { product_slug, hardware_id: instance_identifier, nonce, format };
    sign_token(&app, grant, fields).await.map(Json)
}

fn check_lengths(version: Option<&str>, nonce: Option<&str>) -> Result<(), Refusal> {
    version.map_or(Ok(()), text::check_name).map_err(Refusal::invalid("version"))?;
    let check_nonce = |nonce| text::check_bounded(nonce, text::IDENTIFIER_CHARS_MAX);
    nonce.map_or(Ok(()), check_nonce).map_err(Refusal::invalid("nonce"))
}

pub async fn sign_token(app: &App, grant: Grant, fields: TokenFields) -> Result<IssuedDeviceToken> {
    let Grant { key, license, product, issued_at, valid_until } = grant;
    let TokenFields { product_slug, hardware_id, nonce, format } = fields;
    let (requester, license_id) = (requester_of(&license), license.id.0);
    let token = DeviceToken {
        expires_at: license.expires_at.map(Time::in_seconds),
        terms: SignedTerms::new("device_token", key, license, product, product_slug),
        hardware_id,
        issued_at: Time(issued_at),
        valid_until: Time(valid_until),
        nonce,
    };
    let mut issued = IssuedDeviceToken { license_token: None, jwt: None, valid_until: Time(valid_until) };
    match format.unwrap_or_default() {
        TokenFormat::Json => {
            let mut signed = app.sign(requester, &token).await?;
            signed.payload.insert("signature".to_owned(), signed.signature.into());
            issued.license_token = Some(signed.payload);
        }
        TokenFormat::Jwt => {
            let [iat, exp] = [issued_at, valid_until].map(|at| at.micros() / 1_000_000);
            let (iss, aud) = (&app.settings.public_url, token.terms.audience());
            let claims = JwtClaims { iss, aud, sub: license_id, iat, exp, token };
            issued.jwt = Some(app.sign_jwt(requester, &claims).await?);
        }
    }
    Ok(issued)
}
