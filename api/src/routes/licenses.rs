//! Routes that find licenses.

use axum::Json;
use axum::extract::State;
use ledger_app::Pagination;
use ledger_app::identity::Reader;
use ledger_app::licensing::{LicenseFilter, LicenseList, UpdatedSince};
use ledger_domain::license_key::Source;
use ledger_domain::{LicenseId, PlainDate, Refusal};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::schemas::{Activation, License, LicenseStatus, convert_all};
use super::{PaginationQuery, customer_in_query, parse_time};
use crate::App;
use crate::error::Result;
use crate::extract::{As, Query, Segment};

pub fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new()
        .routes(routes!(list_licenses))
        .routes(routes!(show_license))
        .routes(routes!(search_licenses))
}

#[derive(Deserialize, IntoParams, ToSchema)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
#[schema(as = LicenseFilter)]
pub(super) struct Filters {
    status: Option<LicenseStatus>,
    product_slug: Option<String>,
    /// A plain date means its start.
    expires_before: Option<String>,
    /// `sale`, `gift`, `trial`, `code` or `import`.
    #[param(value_type = Option<String>)]
    #[schema(value_type = Option<String>)]
    source: Option<Source>,
    /// In any letter case. It also takes an imported order's id, and Stripe's id of a subscription, checkout, invoice,
    /// payment or customer.
    order_ref: Option<String>,
    /// A time, or the `next_updated_since` of the last poll.
    updated_since: Option<String>,
    #[schema(ignore)]
    limit: Option<u32>,
    #[schema(ignore)]
    cursor: Option<String>,
}

impl Filters {
    fn filter(self) -> Result<LicenseFilter, Refusal> {
        let updated_since = self.updated_since.as_deref().map(UpdatedSince::parse).transpose();
        Ok(LicenseFilter {
            status: self.status.map(|status| status.0),
            product_slug: self.product_slug,
            expires_before: parse_time("expires_before", self.expires_before, PlainDate::Start)?,
            source: self.source,
            order_ref: self.order_ref,
            updated_since: updated_since.map_err(Refusal::invalid("updated_since"))?,
        })
    }

    /// For an action on all that it finds.
    pub fn without_pages(self) -> Result<LicenseFilter, Refusal> {
        match self.limit.is_some() || self.cursor.is_some() {
            true => Err(Refusal::invalid("filter")("takes no limit or cursor".to_owned())),
            false => self.filter(),
        }
    }
}

#[derive(Serialize, ToSchema)]
struct Licenses {
    licenses: Vec<License>,
    next_cursor: Option<String>,
    /// On the last page of a list with `updated_since`: what to send next time, so that no change is missed.
    #[serde(skip_serializing_if = "Option::is_none")]
    next_updated_since: Option<String>,
}

/// List licenses
///
/// Oldest first. With `updated_since`, it lists the licenses of the keys to which anything has happened since, a new
/// seat included, in the order of those changes. A page can then be short or empty: go on until `next_cursor` is `null`.
#[utoipa::path(
    get, path = "/brands/licenses", tag = "Licenses", security(("api_key" = [])),
    params(Filters), responses((status = OK, body = Licenses))
)]
async fn list_licenses(
    State(app): State<App>,
    As(reader): As<Reader>,
    Query(filters): Query<Filters>,
) -> Result<Json<Licenses>> {
    let page = Pagination::new(filters.limit, filters.cursor.as_deref())?;
    let LicenseList { page, next_updated_since } =
        app.license_queries.list(&reader, &filters.filter()?, page).await?;
    let next_updated_since = next_updated_since.map(|since| since.to_string());
    Ok(Json(Licenses {
        licenses: convert_all(page.items),
        next_cursor: page.next_cursor,
        next_updated_since,
    }))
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
    let customer = customer_in_query(&search.customer_email)?;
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
