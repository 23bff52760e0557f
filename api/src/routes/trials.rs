//! Trials, which an installed product starts by itself.

use axum::extract::State;
use ledger_app::identity::Holder;
use ledger_app::licensing::{NewTrial, StartedTrial};
use ledger_domain::trial::Applicant;
use ledger_domain::{Components, Email, Instance};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::schemas::{Activation, Entitlement};
use super::{Created, created};
use crate::App;
use crate::error::Result;
use crate::extract::{As, Body, RateLimitAddress};

pub fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new().routes(routes!(start_trial))
}

#[derive(Deserialize, ToSchema)]
struct TrialRequest {
    /// Required, unless a product's API key implies it. A base without a trial gives its oldest edition that has one.
    product_slug: Option<String>,
    #[schema(value_type = String, example = "https://example.com")]
    instance_identifier: Instance,
    /// A brand's slug; by default that of the API key, or else the default brand.
    brand: Option<String>,
    /// It may also be called `email`. Without it, the key has no customer until it is bought.
    #[serde(alias = "email")]
    #[schema(value_type = Option<String>)]
    customer_email: Option<Email>,
    /// Up to 16 names with a hash each. A device that has most of an earlier one's is that device.
    #[schema(value_type = Option<HashMap<String, String>>)]
    components: Option<Components>,
}

#[derive(Serialize, ToSchema)]
struct Trial {
    #[serde(flatten)]
    activation: Activation,
    #[serde(flatten)]
    entitlement: Entitlement,
}

/// Start a trial
///
/// Makes a key whose first seat the instance holds. 403 `TRIAL_NOT_OFFERED`; 409 `TRIAL_ALREADY_USED` if the instance,
/// the device or the address has had a trial of any edition; 409 `PRODUCT_ARCHIVED`.
#[utoipa::path(
    post, path = "/products/trials", tag = "Installed products", security((), ("api_key" = [])),
    request_body = TrialRequest, responses((status = CREATED, body = Trial))
)]
async fn start_trial(
    State(app): State<App>,
    As(holder): As<Holder>,
    RateLimitAddress(address): RateLimitAddress,
    Body(request): Body<TrialRequest>,
) -> Result<Created<Trial>> {
    let TrialRequest {
        product_slug,
        instance_identifier: instance,
        brand,
        customer_email: email,
        components,
    } = request;
    let brand = match (brand, holder.brand()) {
        (None, Some(of_api_key)) => of_api_key,
        (named, _) => app.brand_or_default(named.as_deref()).await?,
    };
    let applicant = Applicant { instance, components: components.unwrap_or_default(), email };
    let StartedTrial { license, activation } =
        app.trials.start(&holder, &brand, NewTrial { product_slug, applicant }, address).await?;
    let validity = license.standing().at(activation.activated_at);
    Ok(created(Trial { activation: activation.into(), entitlement: Entitlement::new(license, validity) }))
}
