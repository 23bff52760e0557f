//! An organization's licenses, for its members.

use axum::Json;
use axum::extract::State;
use ledger_app::Pagination;
use ledger_app::customers::{Customer, CustomerLicense, LicenseDetail, OrganizationLicenseFilter};
use ledger_app::licensing::LicenseView;
use ledger_domain::{LicenseId, Refusal, Status, license_key};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;
use uuid::Uuid;

use super::PaginationQuery;
use super::organizations::Organization;
use super::schemas::{Activation, Entitlement, Time, convert_all};
use crate::App;
use crate::error::{ApiError, Result};
use crate::extract::{As, Query, Segment, Segments, SelectedOrganization};

pub fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new()
        .routes(routes!(list_own_licenses))
        .routes(routes!(show_own_license))
        .routes(routes!(free_own_seat))
}

#[derive(Serialize, ToSchema)]
struct OwnLicense {
    id: Uuid,
    key_string: String,
    product: String,
    product_slug: String,
    /// The same as `expires_at`.
    expiry_date: Option<Time>,
    /// The status is `valid`.
    is_active: bool,
    #[serde(flatten)]
    entitlement: Entitlement,
    #[serde(flatten)]
    subscription: Subscription,
    created_at: Time,
    updated_at: Time,
}

#[derive(Clone, Default, Serialize, ToSchema)]
pub struct Subscription {
    stripe_subscription_id: Option<String>,
    stripe_price_id: Option<String>,
    auto_renew: bool,
    cancel_at_period_end: bool,
}

impl From<&license_key::Subscription> for Subscription {
    fn from(subscription: &license_key::Subscription) -> Self {
        Self {
            stripe_subscription_id: Some(subscription.stripe_subscription_id.clone()),
            stripe_price_id: Some(subscription.stripe_price_id.clone()),
            auto_renew: subscription.auto_renew,
            cancel_at_period_end: subscription.cancel_at_period_end,
        }
    }
}

impl From<LicenseView> for OwnLicense {
    fn from(view: LicenseView) -> Self {
        let validity = view.validity();
        let LicenseView { license, product, key, .. } = view;
        Self {
            id: license.id.0,
            key_string: key,
            product: product.name,
            product_slug: product.slug,
            expiry_date: license.expires_at.map(Time),
            is_active: license.status == Status::Valid,
            subscription: license.subscription.as_deref().map(Subscription::from).unwrap_or_default(),
            created_at: Time(license.created_at),
            updated_at: Time(license.updated_at),
            entitlement: Entitlement::new(license, validity),
        }
    }
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Filters {
    /// `true` or `false`.
    is_active: Option<String>,
    /// In any letter case.
    tier: Option<String>,
    limit: Option<u32>,
    cursor: Option<String>,
}

#[derive(Serialize, ToSchema)]
struct OwnLicenses {
    licenses: Vec<OwnLicense>,
    /// On all pages.
    count: u64,
    /// The newest subscription's license, else the newest usable one. Never a cancelled one.
    active_license: Option<OwnLicense>,
    next_cursor: Option<String>,
}

/// List your organization's licenses
#[utoipa::path(
    get, path = "/licenses", tag = "Customers", security(("bearer" = [])),
    params(Filters, SelectedOrganization), responses((status = OK, body = OwnLicenses))
)]
async fn list_own_licenses(
    State(app): State<App>,
    As(customer): As<Customer>,
    selected: SelectedOrganization,
    Query(filters): Query<Filters>,
) -> Result<Json<OwnLicenses>> {
    // Python writes `True`.
    let is_active = filters.is_active.map(|text| text.to_ascii_lowercase().parse()).transpose();
    let is_active = is_active.map_err(|_| ApiError::invalid("is_active", "must be true or false"))?;
    let filter = OrganizationLicenseFilter { is_active, tier: filters.tier.filter(|tier| !tier.is_empty()) };
    let page = Pagination::new(filters.limit, filters.cursor.as_deref())?;
    let listed = app.customer_licenses.of_organization(&customer, selected.id, filter, page).await?;
    Ok(Json(OwnLicenses {
        licenses: convert_all(listed.licenses.items),
        count: listed.count,
        active_license: listed.active_license.map(OwnLicense::from),
        next_cursor: listed.licenses.next_cursor,
    }))
}

#[derive(Serialize, ToSchema)]
struct OwnLicenseDetail {
    #[serde(flatten)]
    license: OwnLicense,
    #[schema(value_type = Organization)]
    organization: Option<Organization>,
    subscription: Subscription,
    usage: Usage,
    /// Those that hold a seat, oldest first.
    activations: Vec<Activation>,
    /// For more activations.
    next_cursor: Option<String>,
}

#[derive(Serialize, ToSchema)]
struct Usage {
    /// `null` for unlimited.
    seats_purchased: Option<u32>,
    seats_used: u32,
    seats_remaining: Option<u32>,
    /// Devices that got a token in the last 24 hours.
    active_sessions: u64,
    /// The same as `active_sessions`.
    active_sessions_count: u64,
}

/// Show one of your organizations' licenses
#[utoipa::path(
    get, path = "/licenses/{id}", tag = "Customers", security(("bearer" = [])),
    params(("id" = Uuid, Path), PaginationQuery), responses((status = OK, body = OwnLicenseDetail))
)]
async fn show_own_license(
    State(app): State<App>,
    As(customer): As<Customer>,
    id: Segment,
    Query(query): Query<PaginationQuery>,
) -> Result<Json<OwnLicenseDetail>> {
    let id = LicenseId(id.id(Refusal::LicenseNotFound)?);
    let LicenseDetail { license: CustomerLicense { view, organization }, activations, sessions } =
        app.customer_licenses.detail(&customer, id, query.pagination()?).await?;
    let (seats_purchased, seats_used) = (view.license.terms.seat_limit, view.license.seats_used);
    let seats_remaining = seats_purchased.map(|seats| seats.saturating_sub(seats_used));
    let license = OwnLicense::from(view);
    Ok(Json(OwnLicenseDetail {
        subscription: license.subscription.clone(),
        license,
        organization: organization.map(Organization::from),
        usage: Usage {
            seats_purchased,
            seats_used,
            seats_remaining,
            active_sessions: sessions,
            active_sessions_count: sessions,
        },
        activations: convert_all(activations.items),
        next_cursor: activations.next_cursor,
    }))
}

/// Free a seat of your organization's license
///
/// For owners.
#[utoipa::path(
    delete, path = "/licenses/{id}/activations/{activation_id}", tag = "Customers", security(("bearer" = [])),
    params(("id" = Uuid, Path), ("activation_id" = Uuid, Path)), responses((status = OK, body = Activation))
)]
async fn free_own_seat(
    State(app): State<App>,
    As(customer): As<Customer>,
    Segments(license, activation): Segments,
) -> Result<Json<Activation>> {
    let (license, activation) =
        (LicenseId(license.id(Refusal::LicenseNotFound)?), activation.id(Refusal::ActivationNotFound)?);
    Ok(Json(app.customer_licenses.free_seat(&customer, license, activation).await?.into()))
}
