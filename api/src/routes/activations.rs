use axum::Json;
use axum::extract::State;
use ledger_app::identity::{Agent, Holder};
use ledger_app::licensing::{Confirmed, SeatToConfirm};
use ledger_domain::{Components, Instance, KeyText, Metadata, Refusal};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::schemas::{Activation, Time};
use super::{Created, created};
use crate::App;
use crate::error::Result;
use crate::extract::{As, Body, OptionalBody, Query, RateLimitAddress, Segment};
use crate::key_lookup::PresentedKey;

pub fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new()
        .routes(routes!(activate))
        .routes(routes!(heartbeat))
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
    /// Up to 16 names with a hash each. A device that has most of an active one's is that device.
    #[schema(value_type = Option<HashMap<String, String>>)]
    components: Option<Components>,
}

/// Activate an instance
///
/// An instance that is already active gets the same activation. Refusals, in this order: 404 `LICENSE_NOT_FOUND`,
/// 403 `LICENSE_CANCELLED`, 403 `LICENSE_SUSPENDED`, 400 `LICENSE_EXPIRED`, 403 `REGION_NOT_ALLOWED`,
/// 409 `SEAT_LIMIT_REACHED`.
#[utoipa::path(
    post, path = "/products/activations", tag = "Installed products", security((), ("api_key" = [])),
    request_body = NewActivation, responses((status = CREATED, body = Activation))
)]
async fn activate(
    State(app): State<App>,
    As(holder): As<Holder>,
    address: RateLimitAddress,
    Body(new): Body<NewActivation>,
) -> Result<Created<Activation>> {
    let NewActivation { license_key, instance_identifier: instance, product_slug, metadata, components } =
        new;
    let key = app
        .look_up_key(PresentedKey { holder: &holder, address, key: &license_key, instance: Some(&instance) })
        .await?;
    let new = ledger_app::licensing::NewActivation {
        instance,
        product_slug,
        metadata: metadata.unwrap_or_default(),
        components: components.unwrap_or_default(),
    };
    Ok(created(app.seats.activate(&holder, &key, new).await?))
}

#[derive(Serialize, ToSchema)]
struct Heartbeat {
    /// `null` if the product's seats do not float.
    lease_expires_at: Option<Time>,
}

/// Renew a floating seat's lease
///
/// 403 `NOT_ACTIVATED` once the lease has run out or the seat was freed; activate again then.
#[utoipa::path(
    post, path = "/products/activations/{id}/heartbeat", tag = "Installed products", security((), ("api_key" = [])),
    params(("id" = Uuid, Path)), responses((status = OK, body = Heartbeat))
)]
async fn heartbeat(State(app): State<App>, As(holder): As<Holder>, id: Segment) -> Result<Json<Heartbeat>> {
    let until = app.seats.heartbeat(&holder, id.id(Refusal::ActivationNotFound)?).await?;
    Ok(Json(Heartbeat { lease_expires_at: until.map(Time) }))
}

#[derive(Default, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct ConfirmationCode {
    /// The one that was mailed, if the product has `confirm_deactivation`.
    code: Option<String>,
}

/// Free a seat by its activation's id
///
/// Works whatever the license's status, and gives the same answer on a repeat. If the product has
/// `confirm_deactivation`, a request without `code` mails one and gets 403 `CONFIRMATION_REQUIRED`. 409
/// `SEAT_OFFLINE` while a machine with no network holds the seat.
#[utoipa::path(
    delete, path = "/products/activations/{id}", tag = "Installed products", security((), ("api_key" = [])),
    params(("id" = Uuid, Path), ConfirmationCode), responses((status = OK, body = Activation))
)]
async fn deactivate(
    State(app): State<App>,
    As(holder): As<Holder>,
    address: RateLimitAddress,
    id: Segment,
    Query(in_query): Query<ConfirmationCode>,
    in_body: Result<OptionalBody<ConfirmationCode>>,
) -> Result<Json<Activation>> {
    let id = id.id(Refusal::ActivationNotFound)?;
    let mut confirmed = None;
    if let Some(seat) = app.confirmations.needed_for_activation(&holder, id).await? {
        confirmed = Some(confirm(&app, address, seat, in_query.code.or(in_body?.0.code)).await?);
    }
    Ok(Json(app.seats.deactivate(&holder, id, confirmed, None).await?.into()))
}

/// Checks the confirmation code. If the request has none, mails one to the customer and refuses.
pub(super) async fn confirm(
    app: &App,
    RateLimitAddress(address): RateLimitAddress,
    to_confirm: SeatToConfirm,
    code: Option<String>,
) -> Result<Confirmed> {
    if let Some(code) = code.filter(|code| !code.trim().is_empty()) {
        return Ok(app.confirmations.confirm(to_confirm, &code).await?);
    }
    let action =
        format!("deactivate {} on {:?}", to_confirm.seat.product.name, to_confirm.seat.instance_identifier);
    app.mail_code(address, &to_confirm.brand, &to_confirm.customer, to_confirm.purpose(), &action).await?;
    Err(Refusal::ConfirmationRequired.into())
}

#[derive(Deserialize, ToSchema)]
struct Deactivation {
    #[schema(value_type = String)]
    license_key: KeyText,
    #[schema(value_type = String, example = "https://example.com")]
    instance_identifier: Instance,
    product_slug: Option<String>,
    /// The one that was mailed, if the product has `confirm_deactivation`.
    code: Option<String>,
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
    address: RateLimitAddress,
    Body(deactivation): Body<Deactivation>,
) -> Result<Json<Activation>> {
    let Deactivation { license_key, instance_identifier: instance, product_slug, code } = deactivation;
    let key = app
        .look_up_key(PresentedKey { holder: &holder, address, key: &license_key, instance: Some(&instance) })
        .await?;
    let mut confirmed = None;
    if let Some(seat) =
        app.confirmations.needed_for_instance(&holder, &key, &instance, product_slug.clone()).await?
    {
        confirmed = Some(confirm(&app, address, seat, code).await?);
    }
    Ok(Json(app.seats.deactivate_instance(&holder, &key, &instance, product_slug, confirmed).await?.into()))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct ReasonQuery {
    /// Kept with the license's history.
    reason: Option<String>,
}

/// Free a customer's seat
///
/// Frees an offline seat too. The answer then has `offline_until`: its machine can go on working until then.
#[utoipa::path(
    delete, path = "/brands/activations/{id}", tag = "Licenses", security(("api_key" = [])),
    params(("id" = Uuid, Path), ReasonQuery), responses((status = OK, body = Activation))
)]
async fn free_seat(
    State(app): State<App>,
    As(agent): As<Agent>,
    id: Segment,
    Query(ReasonQuery { reason }): Query<ReasonQuery>,
) -> Result<Json<Activation>> {
    let id = id.id(Refusal::ActivationNotFound)?;
    Ok(Json(app.seats.reclaim(&agent, id, reason).await?.into()))
}
