//! An owner's changes to their organization's subscription.

use axum::Json;
use axum::extract::State;
use ledger_app::customers::Customer;
use ledger_domain::purchase::ChangeRequest;
use ledger_integrations::stripe::{Cancellation, Update};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::schemas::Time;
use super::subscriptions::{ItemRequest, requested_quantity};
use crate::App;
use crate::error::{ApiError, Result};
use crate::extract::{As, Body, OptionalBody, Segment, SelectedOrganization};

pub fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new()
        .routes(routes!(update_subscription))
        .routes(routes!(add_subscription_item))
        .routes(routes!(remove_subscription_item))
        .routes(routes!(cancel_subscription))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct SubscriptionChange {
    /// As in a checkout.
    seats: Option<u32>,
    quantity: Option<u32>,
    /// Another plan's `stripe_price_id`. The item with this price or its software is changed, or else the first.
    price_id: Option<String>,
}

#[derive(Serialize, ToSchema)]
struct SubscriptionUpdated {
    message: &'static str,
    plan: String,
    /// `null` for unlimited.
    new_seats: Option<u32>,
    /// What Stripe invoiced for the change, in the currency's main unit. A credit is negative.
    prorated_amount: f64,
    currency: Option<String>,
}

impl From<Update> for SubscriptionUpdated {
    fn from(
        Update { product_slug: plan, seats: new_seats, prorated_amount, currency, has_schedule }: Update,
    ) -> Self {
        let message = match has_schedule {
            true => "Subscription updated, until the change that is scheduled at Stripe takes its place",
            false => "Subscription updated",
        };
        Self { message, plan, new_seats, prorated_amount, currency }
    }
}

/// Change the seats or the plan
///
/// For owners. The difference is charged at once; 402 `PAYMENT_FAILED`, and no change, if that fails. A bank debit
/// takes days, so its change is granted at once and taken back on a failure. 404 `SUBSCRIPTION_NOT_FOUND`; 409
/// `INVOICE_UNPAID` or `SUBSCRIPTION_SCHEDULED`; 502 `STRIPE_ERROR`.
#[utoipa::path(
    post, path = "/subscriptions/update", tag = "Subscriptions", security(("bearer" = [])),
    params(SelectedOrganization), request_body = SubscriptionChange,
    responses((status = OK, body = SubscriptionUpdated))
)]
async fn update_subscription(
    State(app): State<App>,
    As(customer): As<Customer>,
    selected: SelectedOrganization,
    Body(change): Body<SubscriptionChange>,
) -> Result<Json<SubscriptionUpdated>> {
    let payer = customer.into_payer(selected.id)?;
    let (price_id, quantity) = (change.price_id, requested_quantity(change.seats, change.quantity)?);
    if price_id.is_none() && quantity.is_none() {
        return Err(ApiError::invalid("body", "must have seats, price_id or both"));
    }
    Ok(Json(app.settings.billing.change(&payer, ChangeRequest::Update { price_id, quantity }).await?.into()))
}

/// Add an item to the subscription
///
/// For owners. Its licenses go on the subscription's key. It is charged and refused as a change of seats is.
#[utoipa::path(
    post, path = "/subscriptions/items", tag = "Subscriptions", security(("bearer" = [])),
    params(SelectedOrganization), request_body = ItemRequest, responses((status = OK, body = SubscriptionUpdated))
)]
async fn add_subscription_item(
    State(app): State<App>,
    As(customer): As<Customer>,
    selected: SelectedOrganization,
    Body(item): Body<ItemRequest>,
) -> Result<Json<SubscriptionUpdated>> {
    let (payer, (price_id, quantity)) = (customer.into_payer(selected.id)?, item.parse()?);
    Ok(Json(app.settings.billing.change(&payer, ChangeRequest::Add { price_id, quantity }).await?.into()))
}

/// Remove an item from the subscription
///
/// For owners. What it gave ends at once, and the rest of its period is credited. The last item cannot be removed.
#[utoipa::path(
    delete, path = "/subscriptions/items/{price_id}", tag = "Subscriptions", security(("bearer" = [])),
    params(("price_id" = String, Path), SelectedOrganization), responses((status = OK, body = SubscriptionUpdated))
)]
async fn remove_subscription_item(
    State(app): State<App>,
    As(customer): As<Customer>,
    selected: SelectedOrganization,
    Segment(price_id): Segment,
) -> Result<Json<SubscriptionUpdated>> {
    let payer = customer.into_payer(selected.id)?;
    Ok(Json(app.settings.billing.change(&payer, ChangeRequest::Remove { price_id }).await?.into()))
}

#[derive(Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct CancellationRequest {
    /// By default the subscription runs to the end of its period.
    #[serde(default)]
    immediately: bool,
}

#[derive(Serialize, ToSchema)]
struct SubscriptionCancelled {
    message: &'static str,
    /// When the subscription ended, or will.
    canceled_at: Time,
}

/// Cancel the subscription
///
/// For owners. Nothing is refunded, and changes that are scheduled at Stripe are dropped. 404
/// `SUBSCRIPTION_NOT_FOUND`; 409 `SUBSCRIPTION_SCHEDULED`; 502 `STRIPE_ERROR`.
#[utoipa::path(
    post, path = "/subscriptions/cancel", tag = "Subscriptions", security(("bearer" = [])),
    params(SelectedOrganization), request_body = CancellationRequest,
    responses((status = OK, body = SubscriptionCancelled))
)]
async fn cancel_subscription(
    State(app): State<App>,
    As(customer): As<Customer>,
    selected: SelectedOrganization,
    OptionalBody(request): OptionalBody<CancellationRequest>,
) -> Result<Json<SubscriptionCancelled>> {
    let Cancellation { has_ended, ends_at } =
        app.settings.billing.cancel(&customer.into_payer(selected.id)?, request.immediately).await?;
    let message =
        if has_ended { "Subscription canceled" } else { "Subscription will be canceled at period end" };
    Ok(Json(SubscriptionCancelled { message, canceled_at: Time(ends_at) }))
}
