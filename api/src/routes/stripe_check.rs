use axum::Json;
use axum::extract::State;
use ledger_app::identity::Manager;
use ledger_integrations::stripe::Finding;
use serde::Serialize;
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use crate::error::Result;
use crate::extract::As;
use crate::{App, AppState};

pub fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new().routes(routes!(check_stripe_account))
}

#[derive(Serialize, ToSchema)]
struct StripeCheck {
    /// No finding is a problem.
    ok: bool,
    /// Each has a `subject`, a `verdict` of `ok`, `warning` or `problem`, and a `message` that says what to change.
    #[schema(value_type = Vec<Object>)]
    findings: Vec<Finding>,
}

/// Check the brand's Stripe account
///
/// The key's mode and permissions, the endpoint with its events and payload style, and each price against the catalog.
/// It changes nothing at Stripe, and costs a read for each price.
#[utoipa::path(
    post, path = "/brands/stripe-check", tag = "Subscriptions", security(("api_key" = [])),
    responses((status = OK, body = StripeCheck))
)]
async fn check_stripe_account(State(app): State<App>, As(manager): As<Manager>) -> Result<Json<StripeCheck>> {
    let findings = app.check_stripe_account(&manager).await?;
    Ok(Json(StripeCheck { ok: !findings.iter().any(Finding::is_problem), findings }))
}

impl AppState {
    pub async fn check_stripe_account(&self, manager: &Manager) -> Result<Vec<Finding>> {
        // Stripe cannot reach the address that stands in for a public URL which is not set.
        let public_url = Some(self.settings.public_url.as_str()).filter(|url| url.starts_with("https://"));
        Ok(self.settings.billing.check(&manager.brand().slug, public_url).await?)
    }
}
