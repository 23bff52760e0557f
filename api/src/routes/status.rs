use axum::Json;
use axum::extract::State;
use ledger_app::identity::Holder;
use ledger_domain::{Instance, KeyText, Refusal};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;
use uuid::Uuid;

use super::schemas::{Entitlement, convert_all};
use crate::error::Result;
use crate::extract::{As, Query, RateLimitAddress, Segment};
use crate::key_lookup::PresentedKey;
use crate::{App, AppState};

pub fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new().routes(routes!(check_status))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct StatusQuery {
    /// Lists only the license for this product, or for an edition of it.
    product_slug: Option<String>,
    /// Adds `activated` to each license.
    #[param(value_type = Option<String>)]
    instance_identifier: Option<Instance>,
}

#[derive(Serialize, ToSchema)]
pub struct KeyStatus {
    license_key: String,
    customer_email: Option<String>,
    /// One of the listed licenses is usable.
    valid: bool,
    licenses: Vec<HeldLicense>,
}

#[derive(Serialize, ToSchema)]
pub struct HeldLicense {
    license_id: Uuid,
    product: String,
    product_slug: String,
    /// The slug of its base, if the product is an edition.
    edition_of: Option<String>,
    #[serde(flatten)]
    entitlement: Entitlement,
    /// Whether the instance asked about holds a seat.
    #[serde(skip_serializing_if = "Option::is_none")]
    activated: Option<bool>,
}

impl From<ledger_app::licensing::LicenseStatus> for HeldLicense {
    fn from(status: ledger_app::licensing::LicenseStatus) -> Self {
        Self {
            license_id: status.license.id.0,
            product: status.product.name,
            product_slug: status.product.slug,
            edition_of: status.product.edition_of.map(|base| base.slug),
            entitlement: Entitlement::new(status.license, status.validity),
            activated: status.activated,
        }
    }
}

/// Check a key's status
///
/// Shows this node's writes at once, and other nodes' within a second.
#[utoipa::path(
    get, path = "/licenses/{key}/status", tag = "Installed products", security((), ("api_key" = [])),
    params(("key" = String, Path), StatusQuery), responses((status = OK, body = KeyStatus))
)]
async fn check_status(
    State(app): State<App>,
    As(holder): As<Holder>,
    address: RateLimitAddress,
    Segment(key): Segment,
    Query(query): Query<StatusQuery>,
) -> Result<Json<KeyStatus>> {
    let key = KeyText::parse(&key).map_err(Refusal::invalid("key"))?;
    Ok(Json(key_status(&app, &holder, address, &key, &query).await?))
}

pub(crate) async fn key_status(
    app: &AppState,
    holder: &Holder,
    address: RateLimitAddress,
    key: &KeyText,
    query: &StatusQuery,
) -> ledger_store::Result<KeyStatus> {
    let instance = query.instance_identifier.as_ref();
    let key = app.look_up_current_key(PresentedKey { holder, address, key, instance }).await?;
    let status = app.status.check(holder, &key, query.product_slug.as_deref(), instance).await?;
    Ok(KeyStatus {
        valid: status.is_valid(),
        license_key: status.key,
        customer_email: status.customer_email,
        licenses: convert_all(status.licenses),
    })
}
