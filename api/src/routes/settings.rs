use axum::Json;
use axum::extract::State;
use ledger_app::catalog::{Settings, SettingsChange};
use ledger_app::identity::{Manager, Reader};
use ledger_domain::brand::{BillingSettings, BillingSettingsChange};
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
    /// Stripe Tax adds the tax to the checkouts that this server makes.
    automatic_tax: bool,
    /// Those checkouts let a business enter its tax id.
    collect_tax_ids: bool,
    /// Those checkouts take promotion codes.
    promotion_codes: bool,
    /// While a subscription's collection is paused at Stripe, its licenses go on. If `false`, they end with the time that
    /// was paid.
    access_while_paused: bool,
}

impl From<Settings> for BrandSettings {
    fn from(Settings { mail_customers, billing }: Settings) -> Self {
        let BillingSettings { automatic_tax, collect_tax_ids, promotion_codes, access_while_paused } =
            billing;
        Self { mail_customers, automatic_tax, collect_tax_ids, promotion_codes, access_while_paused }
    }
}

#[derive(Default, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
struct BrandSettingsPatch {
    #[serde(deserialize_with = "present")]
    mail_customers: Option<bool>,
    #[serde(deserialize_with = "present")]
    automatic_tax: Option<bool>,
    #[serde(deserialize_with = "present")]
    collect_tax_ids: Option<bool>,
    #[serde(deserialize_with = "present")]
    promotion_codes: Option<bool>,
    #[serde(deserialize_with = "present")]
    access_while_paused: Option<bool>,
}

/// Show the brand's settings
#[utoipa::path(
    get, path = "/brands/settings", tag = "Products", security(("api_key" = [])),
    responses((status = OK, body = BrandSettings))
)]
async fn show_settings(As(reader): As<Reader>) -> Json<BrandSettings> {
    Json(Settings::of(reader.brand()).into())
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
    let BrandSettingsPatch {
        mail_customers,
        automatic_tax,
        collect_tax_ids,
        promotion_codes,
        access_while_paused,
    } = patch;
    let billing =
        BillingSettingsChange { automatic_tax, collect_tax_ids, promotion_codes, access_while_paused };
    Ok(Json(app.catalog.change_settings(&manager, SettingsChange { mail_customers, billing }).await?.into()))
}
