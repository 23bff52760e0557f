use axum::Json;
use axum::extract::State;
use ledger_app::identity::{Manager, Reader};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use crate::App;
use crate::error::Result;
use crate::extract::{As, Body, present};

pub fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new().routes(routes!(show_settings, change_settings))
}

#[derive(Serialize, ToSchema)]
struct BrandSettings {
    /// Customers of licenses that the brand provisions are mailed their key and a coming expiry. Those who buy
    /// through Stripe always are.
    mail_customers: bool,
}

#[derive(Default, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
struct BrandSettingsPatch {
    #[serde(deserialize_with = "present")]
    mail_customers: Option<bool>,
}

/// Show the brand's settings
#[utoipa::path(
    get, path = "/brands/settings", tag = "Products", security(("api_key" = [])),
    responses((status = OK, body = BrandSettings))
)]
async fn show_settings(As(reader): As<Reader>) -> Json<BrandSettings> {
    Json(BrandSettings { mail_customers: reader.brand().mails_customers_since.is_some() })
}

/// Change the brand's settings
#[utoipa::path(
    patch, path = "/brands/settings", tag = "Products", security(("api_key" = [])),
    request_body = BrandSettingsPatch, responses((status = OK, body = BrandSettings))
)]
async fn change_settings(
    State(app): State<App>,
    As(manager): As<Manager>,
    Body(patch): Body<BrandSettingsPatch>,
) -> Result<Json<BrandSettings>> {
    Ok(Json(BrandSettings {
        mail_customers: app.catalog.set_customer_mail(&manager, patch.mail_customers).await?,
    }))
}
