use axum::Json;
use axum::extract::State;
use ledger::{Holder, Manager};
use ledger_domain::{Instance, KeyText, Metadata, Refusal};
use serde::Deserialize;
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::shapes::Activation;
use super::{Created, created};
use crate::App;
use crate::error::Result;
use crate::extract::{Address, As, Body, Query, Segment};
use crate::guessing::Presented;

pub fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new()
        .routes(routes!(activate))
        .routes(routes!(deactivate))
        .routes(routes!(deactivate_instance))
        .routes(routes!(free_seat))
}

#[derive(Deserialize, ToSchema)]
struct NewActivation {
    #[schema(value_type = String)]
    license_key: KeyText,
    /// A site's address, or any other identifier.
    #[schema(value_type = String, example = "https://example.com")]
    instance_identifier: Instance,
    /// Says which of the key's licenses is meant.
    product_slug: Option<String>,
    /// At most 16 KiB and 16 levels.
    #[schema(value_type = Option<Object>)]
    metadata: Option<Metadata>,
}

/// Activate an instance
///
/// An instance that is already active gets the same activation. Refusals, in this order: 404 `LICENSE_NOT_FOUND`,
/// 403 `LICENSE_CANCELLED`, 403 `LICENSE_SUSPENDED`, 400 `LICENSE_EXPIRED`, 409 `SEAT_LIMIT_REACHED`.
#[utoipa::path(
    post, path = "/products/activations", tag = "Installed products", security((), ("api_key" = [])),
    request_body = NewActivation, responses((status = CREATED, body = Activation))
)]
async fn activate(
    State(app): State<App>,
    As(holder): As<Holder>,
    address: Address,
    Body(new): Body<NewActivation>,
) -> Result<Created<Activation>> {
    let NewActivation { license_key, instance_identifier: instance, product_slug, metadata } = new;
    let key = app
        .open_key(Presented { holder: &holder, address, key: &license_key, instance: Some(&instance) })
        .await?;
    let new = ledger::NewActivation { instance, product_slug, metadata: metadata.unwrap_or_default() };
    Ok(created(app.ledger.activate(&holder, &key, new).await?))
}

/// Free a seat by its activation's id
///
/// Works whatever the license's status, and gives the same answer on a repeat.
#[utoipa::path(
    delete, path = "/products/activations/{id}", tag = "Installed products", security((), ("api_key" = [])),
    params(("id" = Uuid, Path)), responses((status = OK, body = Activation))
)]
async fn deactivate(State(app): State<App>, As(holder): As<Holder>, id: Segment) -> Result<Json<Activation>> {
    Ok(Json(app.ledger.deactivate(&holder, id.id(Refusal::ActivationNotFound)?, None).await?.into()))
}

#[derive(Deserialize, ToSchema)]
struct Deactivation {
    #[schema(value_type = String)]
    license_key: KeyText,
    #[schema(value_type = String, example = "https://example.com")]
    instance_identifier: Instance,
    product_slug: Option<String>,
}

/// Free a seat by key and instance
///
/// For a client that kept no id. 404 `ACTIVATION_NOT_FOUND` if the instance never held one.
#[utoipa::path(
    post, path = "/products/deactivations", tag = "Installed products", security((), ("api_key" = [])),
    request_body = Deactivation, responses((status = OK, body = Activation))
)]
async fn deactivate_instance(
    State(app): State<App>,
    As(holder): As<Holder>,
    address: Address,
    Body(deactivation): Body<Deactivation>,
) -> Result<Json<Activation>> {
    let Deactivation { license_key, instance_identifier: instance, product_slug } = deactivation;
    let key = app
        .open_key(Presented { holder: &holder, address, key: &license_key, instance: Some(&instance) })
        .await?;
    Ok(Json(app.ledger.deactivate_instance(&holder, &key, &instance, product_slug).await?.into()))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct Why {
    /// Kept with the license's history.
    reason: Option<String>,
}

/// Free a customer's seat
#[utoipa::path(
    delete, path = "/brands/activations/{id}", tag = "Licenses", security(("api_key" = [])),
    params(("id" = Uuid, Path), Why), responses((status = OK, body = Activation))
)]
async fn free_seat(
    State(app): State<App>,
    As(manager): As<Manager>,
    id: Segment,
    Query(Why { reason }): Query<Why>,
) -> Result<Json<Activation>> {
    let id = id.id(Refusal::ActivationNotFound)?;
    Ok(Json(app.ledger.deactivate(&Holder::from(&manager), id, reason).await?.into()))
}
