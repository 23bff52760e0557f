//! Routes that create and change licenses.

use axum::Json;
use axum::extract::State;
use ledger_app::identity::{Holder, Manager};
use ledger_app::licensing::LicenseChange;
use ledger_domain::{Email, KeyText, LicenseId, OrganizationId, Refusal, TermsChange};
use serde::Deserialize;
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;
use uuid::Uuid;

use super::schemas::{License, LicenseStatus, Time};
use super::{Created, created};
use crate::App;
use crate::error::Result;
use crate::extract::{As, Body, RateLimitAddress, Segment, present};
use crate::key_lookup::PresentedKey;

pub fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new()
        .routes(routes!(provision_license))
        .routes(routes!(change_license))
        .routes(routes!(renew_license))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(example = json!({"customer_email": "buyer@example.com", "product_slug": "seo-pro", "seat_limit": 5}))]
struct NewLicense {
    #[schema(value_type = String)]
    customer_email: Email,
    product_slug: String,
    /// Adds the license to this key of the same customer.
    #[schema(value_type = Option<String>)]
    license_key: Option<KeyText>,
    /// Gives the key, with all its licenses, to this organization.
    organization_id: Option<Uuid>,
    expires_at: Option<Time>,
    seat_limit: Option<u32>,
    features: Option<Vec<String>>,
    allowed_versions: Option<Vec<String>>,
}

/// Provision a license
///
/// A term that is absent or `null` is the product's. 404 `PRODUCT_NOT_FOUND`; 409 `LICENSE_ALREADY_EXISTS` if the
/// key has a license for the product.
#[utoipa::path(
    post, path = "/brands/licenses", tag = "Licenses", security(("api_key" = [])),
    request_body = NewLicense, responses((status = CREATED, body = License))
)]
async fn provision_license(
    State(app): State<App>,
    As(manager): As<Manager>,
    address: RateLimitAddress,
    Body(new): Body<NewLicense>,
) -> Result<Created<License>> {
    let NewLicense { customer_email, product_slug, organization_id, features, allowed_versions, .. } = new;
    let key = match &new.license_key {
        Some(key) => Some(
            app.look_up_key(PresentedKey { holder: &Holder::from(&manager), address, key, instance: None })
                .await?,
        ),
        None => None,
    };
    let terms = TermsChange {
        seat_limit: new.seat_limit.map(Some),
        features,
        allowed_versions,
        ..Default::default()
    };
    let expires_at = new.expires_at.map(|time| time.0);
    let organization_id = organization_id.map(OrganizationId);
    let new = ledger_app::licensing::NewLicense {
        customer_email,
        product_slug,
        key,
        organization_id,
        expires_at,
        terms,
    };
    Ok(created(app.licenses.provision(&manager, new).await?))
}

#[derive(Default, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
#[schema(example = json!({"status": "suspended", "reason": "Invoice overdue"}))]
struct LicensePatch {
    #[serde(deserialize_with = "present")]
    status: Option<LicenseStatus>,
    /// `null` for lifetime.
    #[serde(deserialize_with = "present")]
    expires_at: Option<Option<Time>>,
    /// `null` for unlimited. A limit below the seats in use evicts nobody.
    #[serde(deserialize_with = "present")]
    seat_limit: Option<Option<u32>>,
    #[serde(deserialize_with = "present")]
    features: Option<Vec<String>>,
    #[serde(deserialize_with = "present")]
    allowed_versions: Option<Vec<String>>,
    /// A change of plan. It brings that product's seats, grace, tier, features and versions, except those named here.
    #[serde(deserialize_with = "present")]
    product_slug: Option<String>,
    /// Kept with the license's history.
    reason: Option<String>,
}

/// Suspend, resume, cancel or change a license
///
/// An absent field is unchanged. Each change is its own event, and a request that changes nothing appends nothing.
#[utoipa::path(
    patch, path = "/brands/licenses/{id}", tag = "Licenses", security(("api_key" = [])),
    params(("id" = Uuid, Path)), request_body = LicensePatch, responses((status = OK, body = License))
)]
async fn change_license(
    State(app): State<App>,
    As(manager): As<Manager>,
    id: Segment,
    Body(patch): Body<LicensePatch>,
) -> Result<Json<License>> {
    let id = LicenseId(id.id(Refusal::LicenseNotFound)?);
    let LicensePatch { status, expires_at, seat_limit, features, allowed_versions, product_slug, reason } =
        patch;
    let change = LicenseChange {
        status: status.map(|status| status.0),
        expires_at: expires_at.map(|expiry| expiry.map(|time| time.0)),
        product_slug,
        terms: TermsChange { seat_limit, features, allowed_versions, ..Default::default() },
    };
    Ok(Json(app.licenses.amend(&manager, id, change, reason).await?.into()))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(example = json!({"days": 365}))]
struct Renewal {
    days: u32,
    reason: Option<String>,
}

/// Renew a license
///
/// Counts from the later of now and the expiry. 409 `LICENSE_NOT_RENEWABLE` if it is cancelled or lifetime.
#[utoipa::path(
    post, path = "/brands/licenses/{id}/renew", tag = "Licenses", security(("api_key" = [])),
    params(("id" = Uuid, Path)), request_body = Renewal, responses((status = OK, body = License))
)]
async fn renew_license(
    State(app): State<App>,
    As(manager): As<Manager>,
    id: Segment,
    Body(Renewal { days, reason }): Body<Renewal>,
) -> Result<Json<License>> {
    let id = LicenseId(id.id(Refusal::LicenseNotFound)?);
    Ok(Json(app.licenses.renew(&manager, id, days, reason).await?.into()))
}
