//! Routes that receive Stripe's events and list, retry and dismiss them.

use axum::extract::State;
use axum::http::{HeaderMap, StatusCode};
use axum::{Extension, Json};
use ledger_app::Pagination;
use ledger_app::billing::{InboxState, StripeEventView};
use ledger_app::identity::{Manager, Reader};
use ledger_integrations::stripe::ReceiveError;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::Dismissal;
use super::schemas::{Time, convert_all};
use crate::App;
use crate::error::{ApiError, Result};
use crate::extract::{As, Body, Query, Segment};
use crate::limits::BufferedBody;

pub fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new()
        .routes(routes!(receive_stripe_event))
        .routes(routes!(receive_stripe_event_of_brand))
        .routes(routes!(list_stripe_events))
        .routes(routes!(retry_stripe_event))
        .routes(routes!(dismiss_stripe_event))
}

#[derive(Serialize, ToSchema)]
struct StripeReceipt {
    /// Always `success`.
    status: &'static str,
}

/// Receive a Stripe event
///
/// For the default brand. Answers 200 once the event is stored, whatever its type, and 400 `INVALID_SIGNATURE` to a
/// signature that is wrong or more than five minutes off.
#[utoipa::path(
    post, path = "/subscriptions/webhook", tag = "Subscriptions", request_body = Object,
    params(("Stripe-Signature" = String, Header)), responses((status = OK, body = StripeReceipt))
)]
async fn receive_stripe_event(
    State(app): State<App>,
    Extension(body): Extension<BufferedBody>,
    headers: HeaderMap,
) -> Result<Json<StripeReceipt>> {
    receive(&app, None, &headers, body).await
}

/// Receive a Stripe event for a brand
#[utoipa::path(
    post, path = "/subscriptions/webhook/{brand}", tag = "Subscriptions", request_body = Object,
    params(("brand" = String, Path, description = "The brand's slug"), ("Stripe-Signature" = String, Header)),
    responses((status = OK, body = StripeReceipt))
)]
async fn receive_stripe_event_of_brand(
    State(app): State<App>,
    Segment(slug): Segment,
    Extension(body): Extension<BufferedBody>,
    headers: HeaderMap,
) -> Result<Json<StripeReceipt>> {
    receive(&app, Some(&slug), &headers, body).await
}

async fn receive(
    app: &App,
    slug: Option<&str>,
    headers: &HeaderMap,
    body: BufferedBody,
) -> Result<Json<StripeReceipt>> {
    let brand = app.brand_or_default(slug).await?;
    let signature = headers.get("stripe-signature").and_then(|value| value.to_str().ok()).unwrap_or_default();
    match app.settings.stripe_inbox.receive(&brand, signature, &body.0).await {
        Ok(()) => Ok(Json(StripeReceipt { status: "success" })),
        Err(ReceiveError::Ledger(error)) => Err(error.into()),
        Err(ReceiveError::Signature(fault)) => {
            Err(ApiError::new(StatusCode::BAD_REQUEST, "INVALID_SIGNATURE", fault.to_string()))
        }
    }
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct Filter {
    /// `pending`, `applied`, `unapplied`, `dismissed`, `ignored` or `erased`; all by default.
    #[param(value_type = Option<String>)]
    state: Option<InboxState>,
    /// From 1 to 1,000; 100 by default.
    limit: Option<u32>,
    /// The `next_cursor` of the page before.
    cursor: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub struct StripeEvent {
    /// Stripe's.
    id: String,
    #[serde(rename = "type")]
    kind: String,
    #[schema(value_type = String, example = "unapplied")]
    state: InboxState,
    /// Why it is ignored or dismissed, or why it is unapplied and what mends that.
    reason: Option<String>,
    /// The actor, as the log names one.
    dismissed_by: Option<String>,
    received_at: Time,
}

impl From<StripeEventView> for StripeEvent {
    fn from(
        StripeEventView { event_id, kind, state, reason, received_at, dismissed_by, .. }: StripeEventView,
    ) -> Self {
        Self { id: event_id, kind, state, reason, dismissed_by, received_at: Time(received_at) }
    }
}

#[derive(Serialize, ToSchema)]
struct StripeEvents {
    events: Vec<StripeEvent>,
    next_cursor: Option<String>,
}

/// List Stripe's events
///
/// Oldest first. An unapplied one is applied by itself once its cause is mended. Ignored ones go after 30 days.
#[utoipa::path(
    get, path = "/brands/stripe-events", tag = "Subscriptions", security(("api_key" = [])),
    params(Filter), responses((status = OK, body = StripeEvents))
)]
async fn list_stripe_events(
    State(app): State<App>,
    As(reader): As<Reader>,
    Query(filter): Query<Filter>,
) -> Result<Json<StripeEvents>> {
    let page = Pagination::new(filter.limit, filter.cursor.as_deref())?;
    let page = app.stripe_inbox.list(&reader, filter.state, page).await?;
    Ok(Json(StripeEvents { events: convert_all(page.items), next_cursor: page.next_cursor }))
}

/// Retry one of Stripe's events now
///
/// For one that is unapplied or dismissed. Answers with the event as the try leaves it, or still `pending` after four
/// seconds. 409 `STRIPE_EVENT_CLOSED` for any other.
#[utoipa::path(
    post, path = "/brands/stripe-events/{id}/retry", tag = "Subscriptions", security(("api_key" = [])),
    params(("id" = String, Path, description = "Stripe's id")), responses((status = OK, body = StripeEvent))
)]
async fn retry_stripe_event(
    State(app): State<App>,
    As(manager): As<Manager>,
    Segment(id): Segment,
) -> Result<Json<StripeEvent>> {
    Ok(Json(app.settings.stripe_inbox.retry(&manager, &id).await?.into()))
}

/// Dismiss one of Stripe's events
///
/// It is no longer tried or counted as waiting, unless you retry it. 409 `STRIPE_EVENT_CLOSED` if it needs neither.
#[utoipa::path(
    post, path = "/brands/stripe-events/{id}/dismiss", tag = "Subscriptions", security(("api_key" = [])),
    params(("id" = String, Path, description = "Stripe's id")), request_body = Dismissal,
    responses((status = OK, body = StripeEvent))
)]
async fn dismiss_stripe_event(
    State(app): State<App>,
    As(manager): As<Manager>,
    Segment(id): Segment,
    Body(Dismissal { reason }): Body<Dismissal>,
) -> Result<Json<StripeEvent>> {
    app.stripe_inbox.dismiss(&manager, &id, &reason).await?;
    Ok(Json(app.stripe_inbox.get(&manager, &id).await?.into()))
}
