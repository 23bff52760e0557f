//! Tells anyone who has a key whether it is valid.

use axum::Json;
use axum::extract::State;
use ledger_app::identity::Holder;
use ledger_app::licensing::Validation;
use ledger_domain::{KeyText, Refusal, Status};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::organizations::Organization;
use super::schemas::{Entitlement, Time};
use crate::App;
use crate::error::Result;
use crate::extract::{As, Body, RateLimitAddress};
use crate::key_lookup::PresentedKey;

pub fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new().routes(routes!(validate_key))
}

#[derive(Deserialize, ToSchema)]
struct KeyToValidate {
    #[schema(value_type = String)]
    key_string: KeyText,
    /// Says which of the key's licenses is meant.
    product_slug: Option<String>,
}

#[derive(Serialize, ToSchema)]
#[serde(untagged)]
enum KeyValidation {
    Valid {
        valid: bool,
        tier: String,
        features: Vec<String>,
        expiry_date: Option<Time>,
        license: Box<ValidLicense>,
        organization: Option<Organization>,
    },
    Invalid {
        valid: bool,
        /// `license_not_found`, `license_inactive` or `license_expired`.
        reason: &'static str,
        message: String,
    },
}

#[derive(Serialize, ToSchema)]
struct ValidLicense {
    key_string: String,
    brand: String,
    product_slug: String,
    /// The slug of its base, if the product is an edition.
    edition_of: Option<String>,
    expiry_date: Option<Time>,
    is_active: bool,
    #[serde(flatten)]
    entitlement: Entitlement,
}

/// Validate a key
///
/// A key that is unknown or cannot be used is answered 200, with the reason. 60 requests a minute for each address.
#[utoipa::path(
    post, path = "/licenses/validate", tag = "Customers", security((), ("api_key" = [])),
    request_body = KeyToValidate, responses((status = OK, body = KeyValidation))
)]
async fn validate_key(
    State(app): State<App>,
    As(holder): As<Holder>,
    address: RateLimitAddress,
    Body(KeyToValidate { key_string, product_slug }): Body<KeyToValidate>,
) -> Result<Json<KeyValidation>> {
    app.validation_limiter.spend(address.0)?;
    let validated = async {
        let key = app
            .look_up_current_key(PresentedKey { holder: &holder, address, key: &key_string, instance: None })
            .await?;
        app.status.validate(&holder, &key, product_slug.as_deref()).await
    };
    Ok(Json(match validated.await {
        Ok(validation) => validation.into(),
        Err(ledger_store::Error::Refused(refusal)) => {
            let reason = match refusal {
                Refusal::LicenseNotFound => "license_not_found",
                Refusal::LicenseSuspended | Refusal::LicenseCancelled => "license_inactive",
                Refusal::LicenseExpired { .. } => "license_expired",
                other => return Err(other.into()),
            };
            KeyValidation::Invalid { valid: false, reason, message: refusal.to_string() }
        }
        Err(error) => return Err(error.into()),
    }))
}

impl From<Validation> for KeyValidation {
    fn from(Validation { key, status, organization }: Validation) -> Self {
        let expiry_date = status.license.expires_at.map(Time);
        Self::Valid {
            valid: true,
            tier: status.license.terms.tier.clone(),
            features: status.license.terms.features.clone(),
            expiry_date,
            license: Box::new(ValidLicense {
                key_string: key,
                brand: status.product.brand_slug,
                product_slug: status.product.slug,
                edition_of: status.product.edition_of.map(|base| base.slug),
                expiry_date,
                is_active: status.license.status == Status::Valid,
                entitlement: Entitlement::new(status.license, status.validity),
            }),
            organization: organization.map(Organization::from),
        }
    }
}
