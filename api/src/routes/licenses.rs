//! Routes that find licenses.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use ledger_app::Pagination;
use ledger_app::identity::Reader;
use ledger_app::licensing::LicenseFilter;
use ledger_domain::{Email, LicenseId, PlainDate, Refusal};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::schemas::{Activation, License, LicenseStatus, convert_all};
use super::{PaginationQuery, parse_time};
use crate::App;
use crate::error::{ApiError, Result};
use crate::extract::{As, Query, Segment};

pub fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new()
        .routes(routes!(list_licenses))
        .routes(routes!(show_license))
        .routes(routes!(search_licenses))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct Filters {
    status: Option<LicenseStatus>,
    product_slug: Option<String>,
    /// A plain date means its start.
    expires_before: Option<String>,
    limit: Option<u32>,
    cursor: Option<String>,
}

#[derive(Serialize, ToSchema)]
struct Licenses {
    licenses: Vec<License>,
    next_cursor: Option<String>,
}

/// List licenses
///
/// Oldest first.
#[utoipa::path(
    get, path = "/brands/licenses", tag = "Licenses", security(("api_key" = [])),
    params(Filters), responses((status = OK, body = Licenses))
)]
async fn list_licenses(
    State(app): State<App>,
    As(reader): As<Reader>,
    Query(filters): Query<Filters>,
) -> Result<Json<Licenses>> {
    let filter = LicenseFilter {
        status: filters.status.map(|status| status.0),
        product_slug: filters.product_slug,
        expires_before: parse_time("expires_before", filters.expires_before, PlainDate::Start)?,
    };
    let page = app
        .license_queries
        .list(&reader, filter, Pagination::new(filters.limit, filters.cursor.as_deref())?)
        .await?;
    Ok(Json(Licenses { licenses: convert_all(page.items), next_cursor: page.next_cursor }))
}

#[derive(Serialize, ToSchema)]
struct LicenseWithActivations {
    #[serde(flatten)]
    license: License,
    /// Those that hold a seat, oldest first.
    activations: Vec<Activation>,
    /// For more activations.
    next_cursor: Option<String>,
}

/// Show a license with its activations
#[utoipa::path(
    get, path = "/brands/licenses/{id}", tag = "Licenses", security(("api_key" = [])),
    params(("id" = Uuid, Path), PaginationQuery), responses((status = OK, body = LicenseWithActivations))
)]
async fn show_license(
    State(app): State<App>,
    As(reader): As<Reader>,
    id: Segment,
    Query(query): Query<PaginationQuery>,
) -> Result<Json<LicenseWithActivations>> {
    let id = LicenseId(id.id(Refusal::LicenseNotFound)?);
    let (license, page) = app.license_queries.get(&reader, id, query.pagination()?).await?;
    let (activations, next_cursor) = (convert_all(page.items), page.next_cursor);
    Ok(Json(LicenseWithActivations { license: license.into(), activations, next_cursor }))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct Search {
    #[serde(default)]
    #[param(required = true)]
    customer_email: String,
    limit: Option<u32>,
    cursor: Option<String>,
}

#[derive(Serialize, ToSchema)]
struct CustomerLicenses {
    customer_email: String,
    licenses: Vec<License>,
    next_cursor: Option<String>,
}

/// Find a customer's licenses across brands
///
/// Other brands' keys are masked. The search is recorded in this brand's log.
#[utoipa::path(
    get, path = "/brands/licenses/search", tag = "Licenses", security(("api_key" = [])),
    params(Search), responses((status = OK, body = CustomerLicenses))
)]
async fn search_licenses(
    State(app): State<App>,
    As(reader): As<Reader>,
    Query(search): Query<Search>,
) -> Result<Json<CustomerLicenses>> {
    let address = search.customer_email.trim();
    if address.is_empty() {
        return Err(ApiError::new(
            StatusCode::BAD_REQUEST,
            "MISSING_PARAMETER",
            "customer_email is required",
        ));
    }
    // An email address holds no space, so a space here was a `+` that the caller did not percent-encode.
    let customer = Email::parse(&address.replace(' ', "+")).map_err(Refusal::invalid("customer_email"))?;
    let page = app
        .email_search
        .search(&reader, &customer, Pagination::new(search.limit, search.cursor.as_deref())?)
        .await?;
    let customer_email = customer.as_str().to_owned();
    Ok(Json(CustomerLicenses {
        customer_email,
        licenses: convert_all(page.items),
        next_cursor: page.next_cursor,
    }))
}
