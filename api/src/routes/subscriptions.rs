//! An organization's checkouts and subscription.

use axum::Json;
use axum::extract::State;
use ledger_app::billing::SubscriptionView;
use ledger_app::customers::Customer;
use ledger_domain::KeyText;
use ledger_domain::purchase::Quantity;
use ledger_integrations::stripe::{Cancellation, NewCheckout, Session, Update};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;
use uuid::Uuid;

use super::schemas::Time;
use crate::App;
use crate::error::{ApiError, Result};
use crate::extract::{As, Body, OptionalBody, RateLimitAddress, SelectedOrganization};

pub fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new()
        .routes(routes!(start_checkout))
        .routes(routes!(show_subscription))
        .routes(routes!(update_subscription))
        .routes(routes!(cancel_subscription))
        .routes(routes!(open_billing_portal))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct CheckoutRequest {
    /// A plan's `stripe_price_id`.
    price_id: String,
    /// Buys as many units as give these seats. Where the price has no `seats_per_unit`, it is the quantity.
    seats: Option<u32>,
    /// In place of `seats`, the units to buy; 1 by default.
    quantity: Option<u32>,
    /// The key of a trial, which the purchase then converts.
    #[schema(value_type = Option<String>)]
    license_key: Option<KeyText>,
    success_url: String,
    cancel_url: Option<String>,
}

#[derive(Serialize, ToSchema)]
struct CheckoutLink {
    checkout_url: String,
    session_id: String,
}

/// Start a checkout
///
/// For owners. The license is issued once Stripe reports the payment. 409 `SUBSCRIPTION_ALREADY_EXISTS` for a second
/// subscription; 502 `STRIPE_ERROR`; 503 `STRIPE_NOT_CONFIGURED`.
#[utoipa::path(
    post, path = "/subscriptions/checkout", tag = "Subscriptions", security(("bearer" = [])),
    params(SelectedOrganization), request_body = CheckoutRequest, responses((status = OK, body = CheckoutLink))
)]
async fn start_checkout(
    State(app): State<App>,
    As(customer): As<Customer>,
    selected: SelectedOrganization,
    address: RateLimitAddress,
    Body(request): Body<CheckoutRequest>,
) -> Result<Json<CheckoutLink>> {
    let CheckoutRequest { price_id, seats, quantity, license_key, success_url, cancel_url } = request;
    let quantity = requested_quantity(seats, quantity)?.unwrap_or(Quantity::Units(1));
    let (holder, payer) = (customer.holder(), customer.into_buyer(selected.id)?);
    let trial_key = app.look_up_trial_key(&holder, address, license_key.as_ref()).await?;
    let new = NewCheckout { price_id, quantity, trial_key, success_url, cancel_url };
    let Session { id, url } = app.settings.billing.checkout(&payer, new).await?;
    Ok(Json(CheckoutLink { checkout_url: url, session_id: id }))
}

fn requested_quantity(seats: Option<u32>, units: Option<u32>) -> Result<Option<Quantity>> {
    if seats.and(units).is_some() {
        return Err(ApiError::invalid("quantity", "contradicts seats; give only one"));
    }
    Ok(seats.map(Quantity::Seats).or(units.map(Quantity::Units)))
}

#[derive(Serialize, ToSchema)]
struct CurrentSubscription {
    /// The product's or the bundle's slug, or `free`.
    plan: String,
    /// Stripe's, such as `active`, `past_due` or `canceled`; `free` if there has been no subscription.
    status: String,
    /// `null` for unlimited.
    seats_purchased: Option<u32>,
    seats_used: u32,
    current_period_end: Option<Time>,
    cancel_at_period_end: bool,
    license_id: Option<Uuid>,
}

impl From<Option<SubscriptionView>> for CurrentSubscription {
    fn from(view: Option<SubscriptionView>) -> Self {
        let Some(SubscriptionView { status, item, plan, seats, license: view, .. }) = view else {
            return Self {
                plan: "free".to_owned(),
                status: "free".to_owned(),
                seats_purchased: Some(1),
                seats_used: 0,
                current_period_end: None,
                cancel_at_period_end: false,
                license_id: None,
            };
        };
        let license = view.license;
        Self {
            plan,
            status: status.to_string(),
            seats_purchased: seats,
            seats_used: license.seats_used,
            current_period_end: item.map(|item| item.period_end).or(license.expires_at).map(Time),
            cancel_at_period_end: license.subscription.is_some_and(|terms| terms.cancel_at_period_end),
            license_id: Some(license.id.0),
        }
    }
}

/// Show your organization's subscription
///
/// The newest live one, else the newest.
#[utoipa::path(
    get, path = "/subscriptions/current", tag = "Subscriptions", security(("bearer" = [])),
    params(SelectedOrganization), responses((status = OK, body = CurrentSubscription))
)]
async fn show_subscription(
    State(app): State<App>,
    As(customer): As<Customer>,
    selected: SelectedOrganization,
) -> Result<Json<CurrentSubscription>> {
    Ok(Json(app.subscriptions.current(&customer, selected.id).await?.into()))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct SubscriptionChange {
    /// As in a checkout.
    seats: Option<u32>,
    quantity: Option<u32>,
    /// Another plan's `stripe_price_id`.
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

/// Change the seats or the plan
///
/// For owners. The difference is charged at once; 402 `PAYMENT_FAILED`, and no change, if that fails. 404
/// `SUBSCRIPTION_NOT_FOUND`; 502 `STRIPE_ERROR`.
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
    let Update { product_slug: plan, seats: new_seats, prorated_amount, currency } = app
        .settings
        .billing
        .update(&payer, change.price_id, requested_quantity(change.seats, change.quantity)?)
        .await?;
    Ok(Json(SubscriptionUpdated {
        message: "Subscription updated",
        plan,
        new_seats,
        prorated_amount,
        currency,
    }))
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
/// For owners. Nothing is refunded. 404 `SUBSCRIPTION_NOT_FOUND`; 502 `STRIPE_ERROR`.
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

#[derive(Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct PortalRequest {
    /// By default, the one in the portal's settings at Stripe.
    return_url: Option<String>,
}

#[derive(Serialize, ToSchema)]
struct PortalLink {
    /// It expires within minutes.
    portal_url: String,
}

/// Get a link to Stripe's billing portal
///
/// For owners. 404 `SUBSCRIPTION_NOT_FOUND` if the organization has bought nothing; 502 `STRIPE_ERROR`.
#[utoipa::path(
    post, path = "/subscriptions/portal", tag = "Subscriptions", security(("bearer" = [])),
    params(SelectedOrganization), request_body = PortalRequest, responses((status = OK, body = PortalLink))
)]
async fn open_billing_portal(
    State(app): State<App>,
    As(customer): As<Customer>,
    selected: SelectedOrganization,
    OptionalBody(request): OptionalBody<PortalRequest>,
) -> Result<Json<PortalLink>> {
    let session = app.settings.billing.portal(&customer.into_payer(selected.id)?, request.return_url).await?;
    Ok(Json(PortalLink { portal_url: session.url }))
}
