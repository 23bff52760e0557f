//! What was bought through Stripe, and what staff do about it.

use axum::Json;
use axum::extract::State;
use ledger_app::Pagination;
use ledger_app::billing::{PurchaseFilter, PurchaseView};
use ledger_app::identity::{Manager, Reader};
use ledger_domain::purchase::{Bill, DisputeState, PaidItem};
use ledger_domain::{KeyId, money};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;
use uuid::Uuid;

use super::Dismissal;
use super::schemas::{Time, convert_all};
use crate::App;
use crate::error::Result;
use crate::extract::{As, Body, Query, Segment};

pub fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new()
        .routes(routes!(list_purchases))
        .routes(routes!(show_purchase))
        .routes(routes!(grant_withheld_items))
        .routes(routes!(dismiss_purchase_alerts))
}

#[derive(Serialize, ToSchema)]
pub struct Purchase {
    /// Stripe's id of the subscription, the checkout or the invoice.
    id: String,
    /// `subscription`, `checkout` or `invoice`.
    kind: &'static str,
    /// `pending` or `failed` until it is paid. Then a subscription's status at Stripe, or a sale's `paid` or `refunded`.
    status: String,
    /// `null` for a guest, and once the buyer is erased.
    stripe_customer_id: Option<String>,
    /// Its page in Stripe's dashboard.
    stripe_url: String,
    /// The organization that pays.
    organization_id: Option<Uuid>,
    license_key_id: Option<Uuid>,
    /// The licenses that it gave or added to.
    license_ids: Vec<Uuid>,
    items: Vec<PurchaseItem>,
    /// Its invoices or its checkout, oldest first.
    payments: Vec<PurchasePayment>,
    /// What needs a look from staff.
    alerts: Vec<PurchaseAlert>,
    /// When this server first heard of it.
    created_at: Time,
}

#[derive(Serialize, ToSchema)]
struct PurchaseItem {
    price_id: Option<String>,
    quantity: u32,
    is_recurring: bool,
    /// The slug of its product or bundle; `null` if it is not the brand's.
    plan: Option<String>,
    /// `licensed`, `not_ours`, `other_edition` or `withheld`.
    state: &'static str,
}

/// Amounts are in the currency's main unit, and `null` if Stripe has not told them.
#[derive(Serialize, ToSchema)]
struct PurchasePayment {
    /// Stripe's id of the invoice or the checkout.
    id: String,
    /// `pending`, `failed`, `voided`, `paid`, or `refunded` if all of it was.
    status: &'static str,
    currency: Option<String>,
    /// With tax, and after discounts.
    total: Option<f64>,
    tax: Option<f64>,
    discount: Option<f64>,
    /// Less than the total where the customer's balance at Stripe covered the rest.
    paid: Option<f64>,
    refunded: Option<f64>,
    /// `inquiry`, `open`, `won` or `lost`.
    #[schema(value_type = Option<String>)]
    dispute: Option<DisputeState>,
    /// Stripe's other ids for it: of its charges, its payment intents, and its checkout or invoice.
    payment_ids: Vec<String>,
    stripe_url: String,
    created_at: Option<Time>,
}

#[derive(Serialize, ToSchema)]
struct PurchaseAlert {
    /// Stable, for programs.
    #[schema(example = "refund_failed")]
    kind: &'static str,
    /// For people: what happened, and what to do.
    message: String,
}

impl From<PurchaseView> for Purchase {
    fn from(view: PurchaseView) -> Self {
        let item = |item: &PaidItem| PurchaseItem {
            price_id: item.price_id.clone(),
            quantity: item.quantity,
            is_recurring: item.recurring.is_some(),
            plan: item.listing.as_ref().map(|listing| listing.slug.clone()),
            state: item.state(),
        };
        Self {
            kind: view.kind(),
            status: view.status(),
            stripe_url: view.stripe_url(),
            organization_id: view.organization_id.map(Uuid::from),
            license_key_id: view.license_key_id.map(Uuid::from),
            license_ids: view.license_ids.iter().copied().map(Uuid::from).collect(),
            items: view.items.iter().map(item).collect(),
            payments: view.bills.iter().map(|bill| PurchasePayment::of(bill, &view)).collect(),
            alerts: view
                .alerts
                .iter()
                .map(|alert| PurchaseAlert { kind: alert.into(), message: alert.to_string() })
                .collect(),
            created_at: Time(view.opened_at),
            stripe_customer_id: view.stripe_customer_id,
            id: view.stripe_id,
        }
    }
}

impl PurchasePayment {
    fn of(bill: &Bill, purchase: &PurchaseView) -> Self {
        let parts = bill.amounts.as_ref().map(|amounts| {
            [amounts.total, amounts.tax, amounts.discount, amounts.paid, bill.refunded]
                .map(|part| money::in_main_unit(part, &amounts.currency))
        });
        let [total, tax, discount, paid, refunded] = parts.map_or([None; 5], |parts| parts.map(Some));
        Self {
            id: bill.id.clone(),
            status: bill.state.into(),
            currency: bill.amounts.as_ref().map(|amounts| amounts.currency.clone()),
            total,
            tax,
            discount,
            paid,
            refunded,
            dispute: bill.dispute,
            payment_ids: bill.payment_ids.clone(),
            stripe_url: purchase.stripe_url_of(bill),
            created_at: bill.created_at.map(Time),
        }
    }
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct Filter {
    license_key_id: Option<Uuid>,
    /// `true` lists only those that have an alert.
    alerts: Option<bool>,
    /// From 1 to 1,000; 100 by default.
    limit: Option<u32>,
    /// The `next_cursor` of the page before.
    cursor: Option<String>,
}

#[derive(Serialize, ToSchema)]
struct Purchases {
    purchases: Vec<Purchase>,
    next_cursor: Option<String>,
}

/// List purchases
///
/// Newest first: those that gave a license, or have an alert.
#[utoipa::path(
    get, path = "/brands/purchases", tag = "Subscriptions", security(("api_key" = [])),
    params(Filter), responses((status = OK, body = Purchases))
)]
async fn list_purchases(
    State(app): State<App>,
    As(reader): As<Reader>,
    Query(query): Query<Filter>,
) -> Result<Json<Purchases>> {
    let filter =
        PurchaseFilter { key: query.license_key_id.map(KeyId), has_open_alerts: query.alerts == Some(true) };
    let page = app
        .purchase_queries
        .list(&reader, filter, Pagination::new(query.limit, query.cursor.as_deref())?)
        .await?;
    Ok(Json(Purchases { purchases: convert_all(page.items), next_cursor: page.next_cursor }))
}

/// Show a purchase
#[utoipa::path(
    get, path = "/brands/purchases/{id}", tag = "Subscriptions", security(("api_key" = [])),
    params(("id" = String, Path, description = "Stripe's id of the purchase, or of one of its invoices or payments")),
    responses((status = OK, body = Purchase))
)]
async fn show_purchase(
    State(app): State<App>,
    As(reader): As<Reader>,
    Segment(id): Segment,
) -> Result<Json<Purchase>> {
    Ok(Json(app.purchase_queries.get(&reader, &id).await?.into()))
}

/// Grant a purchase's withheld items
///
/// Licenses what an earlier version dropped, and mails the customer. 409 `NOTHING_WITHHELD`.
#[utoipa::path(
    post, path = "/brands/purchases/{id}/grant", tag = "Subscriptions", security(("api_key" = [])),
    params(("id" = String, Path)), responses((status = OK, body = Purchase))
)]
async fn grant_withheld_items(
    State(app): State<App>,
    As(manager): As<Manager>,
    Segment(id): Segment,
) -> Result<Json<Purchase>> {
    let id = app.purchase_queries.get(&manager, &id).await?.stripe_id;
    app.purchases.grant_withheld(&manager, &id).await?;
    Ok(Json(app.purchase_queries.get(&manager, &id).await?.into()))
}

/// Dismiss a purchase's alerts
///
/// It changes no license. An alert comes back only if its cause goes and returns.
#[utoipa::path(
    post, path = "/brands/purchases/{id}/dismiss", tag = "Subscriptions", security(("api_key" = [])),
    params(("id" = String, Path)), request_body = Dismissal, responses((status = OK, body = Purchase))
)]
async fn dismiss_purchase_alerts(
    State(app): State<App>,
    As(manager): As<Manager>,
    Segment(id): Segment,
    Body(Dismissal { reason }): Body<Dismissal>,
) -> Result<Json<Purchase>> {
    let id = app.purchase_queries.get(&manager, &id).await?.stripe_id;
    app.purchases.dismiss_alerts(&manager, &id, reason).await?;
    Ok(Json(app.purchase_queries.get(&manager, &id).await?.into()))
}
