//! A key as it was at any instant.

use axum::Json;
use axum::extract::State;
use ledger_app::Pagination;
use ledger_app::history::PastKeyFilter;
use ledger_app::identity::Reader;
use ledger_domain::{Instance, PlainDate};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;
use uuid::Uuid;

use super::parse_time;
use super::schemas::{Activation, Time, convert_all};
use super::status::HeldLicense;
use crate::App;
use crate::error::Result;
use crate::extract::{As, Query, RateLimitAddress, Segment};

pub fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new().routes(routes!(replay_key))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct PastKeyQuery {
    /// Now by default. A plain date means its end.
    at: Option<String>,
    /// Lists this product's license only.
    product_slug: Option<String>,
    /// Adds `activated` to each license.
    #[param(value_type = Option<String>)]
    instance_identifier: Option<Instance>,
    /// Of the activations: from 1 to 1,000; 100 by default.
    limit: Option<u32>,
    cursor: Option<String>,
}

#[derive(Serialize, ToSchema)]
struct PastKey {
    at: Time,
    license_key_id: Uuid,
    /// `BRAND-****` for an auditor, and once it is erased.
    license_key: String,
    customer_email: Option<String>,
    /// One of the listed licenses was usable.
    valid: bool,
    licenses: Vec<PastLicense>,
    /// For more activations; send this answer's `at` with it.
    next_cursor: Option<String>,
}

#[derive(Serialize, ToSchema)]
struct PastLicense {
    #[serde(flatten)]
    license: HeldLicense,
    /// Those that held a seat, oldest first.
    activations: Vec<Activation>,
}

impl From<ledger_app::history::PastLicense> for PastLicense {
    fn from(past: ledger_app::history::PastLicense) -> Self {
        Self { license: past.status.into(), activations: convert_all(past.activations) }
    }
}

/// Show a key as it was
///
/// The status answer at an instant, replayed from the log. It is 404 before the key was issued.
#[utoipa::path(
    get, path = "/audit/license-keys/{key}", tag = "Audit", security(("api_key" = [])),
    params(("key" = String, Path, description = "The key or its id"), PastKeyQuery),
    responses((status = OK, body = PastKey))
)]
async fn replay_key(
    State(app): State<App>,
    As(reader): As<Reader>,
    address: RateLimitAddress,
    Segment(key): Segment,
    Query(question): Query<PastKeyQuery>,
) -> Result<Json<PastKey>> {
    let question = PastKeyFilter {
        at: parse_time("at", question.at, PlainDate::End)?,
        product_slug: question.product_slug,
        instance: question.instance_identifier,
        lists_only_the_instance: false,
        page: Pagination::new(question.limit, question.cursor.as_deref())?,
    };
    let id = app.resolve_key_id(&reader, address, &key).await?;
    let past = app.history.key_at(&reader, id, question).await?;
    Ok(Json(PastKey {
        at: Time(past.at),
        license_key_id: id.0,
        valid: past.is_valid(),
        license_key: past.key,
        customer_email: past.customer_email,
        licenses: convert_all(past.licenses),
        next_cursor: past.next_cursor,
    }))
}
