//! Routes that change many licenses at once.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use ledger_app::identity::{Manager, Reader};
use ledger_app::licensing::{BulkPreview, LicenseView};
use ledger_app::{BulkJobRow, LicenseRow};
use ledger_domain::bulk::{BulkAction, BulkFilter, BulkTerms};
use ledger_domain::{BulkJobId, Period, Refusal, SeatCount};
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::{Value, json};
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;
use uuid::Uuid;

use super::PaginationQuery;
use super::licenses::Filters;
use super::limits::Seats;
use super::schemas::{Entitlement, License, Time, convert_all};
use crate::App;
use crate::error::{ApiError, Result};
use crate::extract::{As, Body, Query, Segment, present};

pub fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new()
        .routes(routes!(change_in_bulk, list_bulk_jobs))
        .routes(routes!(show_bulk_job))
        .routes(routes!(stop_bulk_job))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(example = json!({"filter": {"product_slug": "seo-pro"}, "action": {"renew": {"days": 7}}, "reason": "Outage", "dry_run": true}))]
struct BulkRequest {
    /// `{}` for every license.
    filter: Filters,
    #[serde(deserialize_with = "name_or_object")]
    action: Action,
    /// Kept with each license's history.
    reason: Option<String>,
    #[serde(default)]
    dry_run: bool,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
#[schema(as = BulkAction)]
enum Action {
    /// Moves the expiry of the licenses that are usable now. Give one of the three.
    Renew { days: Option<u32>, months: Option<u32>, years: Option<u32> },
    /// Leaves out those that are cancelled.
    Suspend {},
    /// Lifts the brand's own suspensions, and no cancellation.
    Resume {},
    /// An absent term is unchanged.
    Terms {
        /// `null` for unlimited, as in a license's `PATCH`.
        #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
        seat_limit: Option<Option<Seats>>,
        grace_days: Option<u32>,
        tier: Option<String>,
        features: Option<Vec<String>>,
        allowed_versions: Option<Vec<String>>,
    },
}

/// Takes `"suspend"` for `{"suspend": {}}`.
fn name_or_object<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Action, D::Error> {
    let action = match Value::deserialize(deserializer)? {
        Value::String(name) => json!({ name: {} }),
        object => object,
    };
    serde_path_to_error::deserialize(action).map_err(serde::de::Error::custom)
}

impl TryFrom<Action> for BulkAction {
    type Error = ApiError;

    fn try_from(action: Action) -> Result<Self> {
        Ok(match action {
            Action::Renew { days, months, years } => {
                let missing = || ApiError::invalid("days", "is required, unless you give months or years");
                Self::Renew(Period::from_fields("", [days, months, years])?.ok_or_else(missing)?)
            }
            Action::Suspend {} => Self::Suspend,
            Action::Resume {} => Self::Resume,
            Action::Terms { seat_limit, grace_days, tier, features, allowed_versions } => {
                let seats = seat_limit.map(|seats| seats.map_or(SeatCount::Unlimited, |seats| seats.0));
                Self::Terms(BulkTerms { seats, grace_days, tier, features, allowed_versions })
            }
        })
    }
}

impl From<BulkAction> for Action {
    fn from(action: BulkAction) -> Self {
        match action {
            BulkAction::Renew(period) => {
                let [days, months, years] = Period::to_fields(Some(period));
                Self::Renew { days, months, years }
            }
            BulkAction::Suspend => Self::Suspend {},
            BulkAction::Resume => Self::Resume {},
            BulkAction::Terms(BulkTerms { seats, grace_days, tier, features, allowed_versions }) => {
                Self::Terms {
                    seat_limit: seats.map(|seats| Some(Seats(seats))),
                    grace_days,
                    tier,
                    features,
                    allowed_versions,
                }
            }
        }
    }
}

/// What the job's request had. A part that it lacked is `null`.
#[derive(Serialize, ToSchema)]
struct BulkJobFilter {
    status: Option<String>,
    product_slug: Option<String>,
    source: Option<String>,
    expires_before: Option<Time>,
    /// The reference itself may be personal, and so is not kept.
    has_order_ref: bool,
    updated_since: Option<String>,
}

impl From<BulkFilter> for BulkJobFilter {
    fn from(filter: BulkFilter) -> Self {
        let BulkFilter { status, product_slug, source, expires_before, has_order_ref, updated_since, .. } =
            filter;
        Self {
            status: status.map(|status| status.to_string()),
            product_slug,
            source: source.map(|source| source.to_string()),
            expires_before: expires_before.map(Time),
            has_order_ref,
            updated_since,
        }
    }
}

#[derive(Serialize, ToSchema)]
pub struct BulkJob {
    id: Uuid,
    /// `running`, `done` or `stopped`.
    state: &'static str,
    filter: BulkJobFilter,
    action: Action,
    /// How many licenses it is to change.
    count: u32,
    changed: u32,
    /// Those that the action no longer applied to when their turn came.
    skipped: u32,
    started_at: Time,
    ended_at: Option<Time>,
}

impl From<BulkJobRow> for BulkJob {
    fn from(job: BulkJobRow) -> Self {
        let BulkJobRow { id, count, changed, skipped, started_at, ended_at, .. } = job;
        let (started_at, ended_at) = (Time(started_at), ended_at.map(Time));
        Self {
            id: id.0,
            state: job.state(),
            filter: job.filter.into(),
            action: job.action.into(),
            count,
            changed,
            skipped,
            started_at,
            ended_at,
        }
    }
}

#[derive(Serialize, ToSchema)]
struct BulkDryRun {
    /// Always `true`.
    dry_run: bool,
    /// How many licenses the filter finds.
    matched: usize,
    /// How many of those the action would change.
    count: usize,
    /// How many of those a subscription goes on billing. A renewal moves no date at Stripe, so their next invoice
    /// takes up the added time.
    subscribed: usize,
    /// The first ten of those.
    sample: Vec<SampledLicense>,
}

#[derive(Serialize, ToSchema)]
struct SampledLicense {
    #[serde(flatten)]
    license: License,
    /// As the action would leave it.
    after: Entitlement,
}

impl From<(LicenseView, LicenseRow)> for SampledLicense {
    fn from((view, after): (LicenseView, LicenseRow)) -> Self {
        let validity = after.standing().at(view.as_of);
        Self { license: view.into(), after: Entitlement::new(after, validity) }
    }
}

#[derive(Serialize, ToSchema)]
#[serde(untagged)]
enum BulkAnswer {
    Job(Box<BulkJob>),
    DryRun(BulkDryRun),
}

/// Change licenses in bulk
///
/// A dry run counts and writes nothing. A job of up to 1,000 licenses is done when it is answered, with 200. A larger
/// one answers 202 and goes on, also after a restart. Either acts once on each license that the filter found at its start.
#[utoipa::path(
    post, path = "/brands/licenses/bulk", tag = "Licenses", security(("api_key" = [])), request_body = BulkRequest,
    responses((status = OK, body = BulkAnswer), (status = ACCEPTED, body = BulkJob))
)]
async fn change_in_bulk(
    State(app): State<App>,
    As(manager): As<Manager>,
    Body(BulkRequest { filter, action, reason, dry_run }): Body<BulkRequest>,
) -> Result<Response> {
    let (filter, action) = (filter.without_pages()?, action.try_into()?);
    if dry_run {
        let BulkPreview { matched, count, subscribed, sample } =
            app.bulk_jobs.preview(&manager, &filter, &action).await?;
        return Ok(Json(BulkAnswer::DryRun(BulkDryRun {
            dry_run,
            matched,
            count,
            subscribed,
            sample: convert_all(sample),
        }))
        .into_response());
    }
    let job = app.bulk_jobs.start(&manager, &filter, &action, reason.as_deref()).await?;
    let status = if job.ended_at.is_some() { StatusCode::OK } else { StatusCode::ACCEPTED };
    Ok((status, Json(BulkAnswer::Job(Box::new(job.into())))).into_response())
}

#[derive(Serialize, ToSchema)]
struct BulkJobs {
    jobs: Vec<BulkJob>,
    next_cursor: Option<String>,
}

/// List bulk jobs
///
/// Newest first.
#[utoipa::path(
    get, path = "/brands/licenses/bulk", tag = "Licenses", security(("api_key" = [])),
    params(PaginationQuery), responses((status = OK, body = BulkJobs))
)]
async fn list_bulk_jobs(
    State(app): State<App>,
    As(reader): As<Reader>,
    Query(query): Query<PaginationQuery>,
) -> Result<Json<BulkJobs>> {
    let page = app.bulk_jobs.list(&reader, query.pagination()?).await?;
    Ok(Json(BulkJobs { jobs: convert_all(page.items), next_cursor: page.next_cursor }))
}

/// Show a bulk job's progress
#[utoipa::path(
    get, path = "/brands/licenses/bulk/{id}", tag = "Licenses", security(("api_key" = [])),
    params(("id" = Uuid, Path)), responses((status = OK, body = BulkJob))
)]
async fn show_bulk_job(State(app): State<App>, As(reader): As<Reader>, id: Segment) -> Result<Json<BulkJob>> {
    Ok(Json(app.bulk_jobs.get(&reader, BulkJobId(id.id(Refusal::BulkJobNotFound)?)).await?.into()))
}

/// Stop a bulk job
///
/// The licenses that it has changed stay changed.
#[utoipa::path(
    post, path = "/brands/licenses/bulk/{id}/stop", tag = "Licenses", security(("api_key" = [])),
    params(("id" = Uuid, Path)), responses((status = OK, body = BulkJob))
)]
async fn stop_bulk_job(
    State(app): State<App>,
    As(manager): As<Manager>,
    id: Segment,
) -> Result<Json<BulkJob>> {
    Ok(Json(app.bulk_jobs.stop(&manager, BulkJobId(id.id(Refusal::BulkJobNotFound)?)).await?.into()))
}
