//! The routes under `/api/v1`. Each handler's doc comment is its entry in the reference.
//!
//! Routes for brands refuse unknown fields, so that a misspelt `expires_at` cannot give away a lifetime license. Routes
//! for installed products ignore them, so that a newer client works with an older server.

mod activations;
mod amendments;
mod analytics;
pub mod api_keys;
pub mod batches;
pub mod bulk;
pub mod bundles;
pub mod customer_export;
mod customer_licenses;
mod customers;
pub mod device_tokens;
pub mod export;
mod feeds;
pub mod history;
mod history_disclosure;
mod history_state;
pub mod license_files;
mod license_keys;
mod licenses;
mod limits;
mod notes;
pub mod offline;
mod orders;
mod organizations;
mod plans;
mod prices;
pub mod products;
mod proofs;
pub mod purchases;
pub mod releases;
pub mod report;
pub mod schemas;
mod settings;
mod sign_in;
pub mod staff;
pub mod status;
mod stripe_check;
pub mod stripe_events;
mod subscription_changes;
mod subscriptions;
mod trials;
mod updates;
mod validation;
pub mod webhooks;

use axum::Json;
use axum::http::StatusCode;
use ledger_app::Pagination;
use ledger_domain::{Email, PlainDate, Refusal, Timestamp};
use serde::Deserialize;
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::router::OpenApiRouter;

use crate::App;
use crate::error::{ApiError, Result};

pub fn all() -> OpenApiRouter<App> {
    OpenApiRouter::new()
        .merge(products::routes())
        .merge(settings::routes())
        .merge(api_keys::routes())
        .merge(staff::routes())
        .merge(releases::routes())
        .merge(updates::routes())
        .merge(feeds::routes())
        .merge(bundles::routes())
        .merge(license_keys::routes())
        .merge(notes::routes())
        .merge(orders::routes())
        .merge(amendments::routes())
        .merge(bulk::routes())
        .merge(batches::routes())
        .merge(licenses::routes())
        .merge(analytics::routes())
        .merge(customers::routes())
        .merge(customer_export::routes())
        .merge(activations::routes())
        .merge(trials::routes())
        .merge(sign_in::routes())
        .merge(organizations::routes())
        .merge(customer_licenses::routes())
        .merge(plans::routes())
        .merge(subscriptions::routes())
        .merge(subscription_changes::routes())
        .merge(validation::routes())
        .merge(status::routes())
        .merge(device_tokens::routes())
        .merge(offline::routes())
        .merge(license_files::routes())
        .merge(stripe_events::routes())
        .merge(stripe_check::routes())
        .merge(purchases::routes())
        .merge(webhooks::routes())
        .merge(proofs::routes())
        .merge(export::routes())
        .merge(history::routes())
        .merge(history_state::routes())
        .merge(history_disclosure::routes())
        .merge(report::routes())
}

type Created<T> = (StatusCode, Json<T>);

fn created<T>(body: impl Into<T>) -> Created<T> {
    (StatusCode::CREATED, Json(body.into()))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Dismissal {
    /// Why nothing more needs doing.
    reason: String,
}

#[derive(Clone, Copy, Default, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
enum Format {
    #[default]
    Json,
    Csv,
}

/// Parses a time in a query string. `plain_date` says which instant of the day a date without a time means.
fn parse_time(
    field: &str,
    text: Option<String>,
    plain_date: PlainDate,
) -> Result<Option<Timestamp>, Refusal> {
    text.map(|text| Timestamp::parse(&text, plain_date)).transpose().map_err(Refusal::invalid(field))
}

/// Parses the parameter `customer_email`.
fn customer_in_query(address: &str) -> Result<Email> {
    let address = address.trim();
    if address.is_empty() {
        return Err(ApiError::new(
            StatusCode::BAD_REQUEST,
            "MISSING_PARAMETER",
            "customer_email is required",
        ));
    }
    // An email address holds no space, so a space here was a `+` that the caller did not percent-encode.
    Ok(Email::parse(&address.replace(' ', "+")).map_err(Refusal::invalid("customer_email"))?)
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct PaginationQuery {
    /// From 1 to 1,000; 100 by default.
    limit: Option<u32>,
    /// The `next_cursor` of the page before.
    cursor: Option<String>,
}

impl PaginationQuery {
    fn pagination(&self) -> Result<Pagination, Refusal> {
        Pagination::new(self.limit, self.cursor.as_deref())
    }
}
