//! An organization's checkouts and subscription.

use axum::Json;
use axum::extract::State;
use ledger_app::billing::{ItemView, SubscriptionView};
use ledger_app::customers::Customer;
use ledger_domain::purchase::Quantity;
use ledger_domain::{KeyText, Refusal};
use ledger_integrations::stripe::{NewCheckout, Session};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;
use uuid::Uuid;

use super::schemas::{Time, convert_all};
use crate::App;
use crate::error::{ApiError, Result};
use crate::extract::{As, Body, OptionalBody, RateLimitAddress, SelectedOrganization};

pub fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new()
        .routes(routes!(start_checkout))
        .routes(routes!(show_subscription))
        .routes(routes!(open_billing_portal))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct CheckoutRequest {
    /// A plan's `stripe_price_id`.
    price_id: Option<String>,
    /// Buys as many units as give these seats. Where the price has no `seats_per_unit`, it is the quantity.
    seats: Option<u32>,
    /// In place of `seats`, the units to buy; 1 by default.
    quantity: Option<u32>,
    /// In place of the three fields above, up to 20 prices to buy together.
    items: Option<Vec<ItemRequest>>,
    /// The key to buy onto: a trial's, your organization's, or one that was issued to your address.
    #[schema(value_type = Option<String>)]
    license_key: Option<KeyText>,
    success_url: String,
    cancel_url: Option<String>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct ItemRequest {
    /// A plan's `stripe_price_id`.
    price_id: String,
    /// As in a checkout.
    seats: Option<u32>,
    quantity: Option<u32>,
}

impl ItemRequest {
    pub fn parse(self) -> Result<(String, Quantity), Refusal> {
        Ok((self.price_id, requested_quantity(self.seats, self.quantity)?.unwrap_or(Quantity::Units(1))))
    }
}

#[derive(Serialize, ToSchema)]
struct CheckoutLink {
    checkout_url: String,
    session_id: String,
}

/// Start a checkout
///
/// For owners, and for a customer in no organization, who gets one. The licenses are issued once Stripe reports the
/// payment. 409 `SUBSCRIPTION_ALREADY_EXISTS` for a second subscription, even while the first one's payment is pending;
/// 502 `STRIPE_ERROR`; 503 `STRIPE_NOT_CONFIGURED`.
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
    let CheckoutRequest { price_id, seats, quantity, items, license_key, success_url, cancel_url } = request;
    let items = match (price_id, items) {
        (Some(price_id), None) => vec![ItemRequest { price_id, seats, quantity }.parse()?],
        (None, Some(items)) if seats.or(quantity).is_none() => {
            let parse = |(index, item): (usize, ItemRequest)| {
                item.parse().map_err(|refusal| refusal.within("items", index))
            };
            items.into_iter().enumerate().map(parse).collect::<Result<_, _>>()?
        }
        (None, None) => return Err(ApiError::invalid("price_id", "is required, unless you give items")),
        (_, Some(_)) => {
            return Err(ApiError::invalid("items", "takes the place of price_id, seats and quantity"));
        }
    };
    let key = app.look_up_key_to_buy_onto(&customer.holder(), address, license_key.as_ref()).await?;
    let (new, billing) = (NewCheckout { items, key, success_url, cancel_url }, &app.settings.billing);
    let customer = match selected.id.is_none() && customer.memberships().is_empty() {
        true => {
            billing.check_checkout(&customer, &new).await?;
            app.sign_up_budget.spend(&address.0)?;
            app.organizations.found_for(customer).await?
        }
        false => customer,
    };
    let Session { id, url } = billing.checkout(&customer.into_buyer(selected.id)?, new).await?;
    Ok(Json(CheckoutLink { checkout_url: url, session_id: id }))
}

pub(super) fn requested_quantity(
    seats: Option<u32>,
    units: Option<u32>,
) -> Result<Option<Quantity>, Refusal> {
    if seats.and(units).is_some() {
        return Err(Refusal::invalid("quantity")("contradicts seats; give only one".to_owned()));
    }
    Ok(seats.map(Quantity::Seats).or(units.map(Quantity::Units)))
}

#[derive(Serialize, ToSchema)]
struct CurrentSubscription {
    /// The product's or the bundle's slug, or `free`.
    plan: String,
    /// Stripe's, such as `active`, `past_due` or `canceled`. `pending` while the first payment is under way, and
    /// `free` if there has been no subscription.
    status: String,
    /// `null` for unlimited.
    seats_purchased: Option<u32>,
    seats_used: u32,
    current_period_end: Option<Time>,
    cancel_at_period_end: bool,
    license_id: Option<Uuid>,
    /// The fields above tell of the first of these.
    items: Vec<SubscriptionItem>,
}

#[derive(Serialize, ToSchema)]
struct SubscriptionItem {
    /// The product's or the bundle's slug.
    plan: String,
    price_id: String,
    quantity: u32,
    /// `null` for unlimited.
    seats_purchased: Option<u32>,
    current_period_end: Time,
}

impl From<ItemView> for SubscriptionItem {
    fn from(ItemView { item, plan, seats }: ItemView) -> Self {
        Self {
            plan,
            price_id: item.price_id,
            quantity: item.quantity,
            seats_purchased: seats,
            current_period_end: Time(item.period_end),
        }
    }
}

impl From<Option<SubscriptionView>> for CurrentSubscription {
    fn from(view: Option<SubscriptionView>) -> Self {
        let free = Self {
            plan: "free".to_owned(),
            status: "free".to_owned(),
            seats_purchased: Some(1),
            seats_used: 0,
            current_period_end: None,
            cancel_at_period_end: false,
            license_id: None,
            items: Vec::new(),
        };
        let Some(SubscriptionView { status, items, license, cancel_at_period_end, .. }) = view else {
            return free;
        };
        let licensed = match license {
            None => Self { status: "pending".to_owned(), ..free },
            Some(view) => Self {
                plan: view.product.slug,
                status: status.to_string(),
                seats_purchased: view.license.terms.seat_limit,
                seats_used: view.license.seats_used,
                current_period_end: view.license.expires_at.map(Time),
                cancel_at_period_end,
                license_id: Some(view.license.id.0),
                ..free
            },
        };
        let items: Vec<SubscriptionItem> = convert_all(items);
        let Some(first) = items.first() else { return licensed };
        let (plan, seats_purchased, end) =
            (first.plan.clone(), first.seats_purchased, first.current_period_end);
        Self { plan, seats_purchased, current_period_end: Some(end), items, ..licensed }
    }
}

/// Show your organization's subscription
///
/// The newest live one, else one whose first payment is pending, else the newest.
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
