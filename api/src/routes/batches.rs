//! Batches of codes, and their redemption.

use axum::Json;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use ledger_app::identity::{Holder, Manager, Reader};
use ledger_app::licensing::{self, BatchView, CodeStatus, LicenseStatus};
use ledger_domain::key_batch::CodeTerms;
use ledger_domain::{BatchId, Email, KeyText, Refusal};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;
use uuid::Uuid;

use super::limits::Seats;
use super::schemas::{Time, convert_all};
use super::status::HeldLicense;
use super::{Created, Format, PaginationQuery, created};
use crate::error::Result;
use crate::extract::{As, Body, Query, RateLimitAddress, Segment};
use crate::key_lookup::PresentedKey;
use crate::{App, csv_file};

pub fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new()
        .routes(routes!(create_batch, list_batches))
        .routes(routes!(show_batch))
        .routes(routes!(list_batch_keys))
        .routes(routes!(withdraw_batch))
        .routes(routes!(redeem_code))
}

#[derive(Serialize, ToSchema)]
pub struct Batch {
    id: Uuid,
    name: String,
    product_slug: String,
    count: u32,
    /// Less than `count` only while the batch is being made, or if that was cut short.
    issued: u32,
    redeemed: u32,
    /// `null` for the product's.
    seat_limit: Option<Seats>,
    lifetime: bool,
    created_at: Time,
    withdrawn_at: Option<Time>,
}

impl From<BatchView> for Batch {
    fn from(BatchView { batch, product }: BatchView) -> Self {
        Self {
            id: batch.id.0,
            name: batch.name,
            product_slug: product.slug,
            count: batch.count,
            issued: batch.issued,
            redeemed: batch.redeemed,
            seat_limit: batch.terms.seats.map(Seats),
            lifetime: batch.terms.is_lifetime,
            created_at: Time(batch.created_at),
            withdrawn_at: batch.withdrawn_at.map(Time),
        }
    }
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(example = json!({"product_slug": "seo-pro", "count": 500, "name": "Spring deal"}))]
struct NewBatch {
    product_slug: String,
    /// From 1 to 100,000.
    count: u32,
    name: String,
    /// The product's by default.
    seat_limit: Option<Seats>,
    /// The licenses do not expire, whatever the product's duration.
    lifetime: Option<bool>,
}

#[derive(Serialize, ToSchema)]
struct CreatedBatch {
    #[serde(flatten)]
    batch: Batch,
    keys: Vec<String>,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct FormatQuery {
    /// `Accept: text/csv` also asks for CSV, which has the columns `license_key` and `status`.
    #[param(inline)]
    format: Option<Format>,
}

impl FormatQuery {
    fn format(&self, headers: &HeaderMap) -> Format {
        let accepts_csv =
            headers.get(header::ACCEPT).is_some_and(|types| types.as_bytes().starts_with(b"text/csv"));
        self.format.unwrap_or(if accepts_csv { Format::Csv } else { Format::Json })
    }
}

/// Make a batch of codes
///
/// Each is a key without a customer. Send an `Idempotency-Key`: a retry then completes a batch that was cut short.
#[utoipa::path(
    post, path = "/brands/batches", tag = "Codes", security(("api_key" = [])), params(FormatQuery),
    request_body = NewBatch,
    responses((status = CREATED, content((CreatedBatch = "application/json"), (String = "text/csv"))))
)]
async fn create_batch(
    State(app): State<App>,
    As(manager): As<Manager>,
    Query(query): Query<FormatQuery>,
    headers: HeaderMap,
    Body(NewBatch { product_slug, count, name, seat_limit, lifetime }): Body<NewBatch>,
) -> Result<impl IntoResponse> {
    let terms = CodeTerms { seats: seat_limit.map(|seats| seats.0), is_lifetime: lifetime.unwrap_or(false) };
    let view = app.batches.create(&manager, licensing::NewBatch { product_slug, name, count, terms }).await?;
    let (id, codes) = (view.batch.id, app.batches.codes(&manager, view.batch.id).await?);
    let body = match query.format(&headers) {
        Format::Csv => codes_as_csv(id, codes)?,
        Format::Json => {
            Json(CreatedBatch { batch: view.into(), keys: codes.into_iter().map(|(key, _)| key).collect() })
                .into_response()
        }
    };
    Ok((StatusCode::CREATED, [(header::LOCATION, format!("/api/v1/brands/batches/{id}"))], body))
}

pub fn codes_as_csv(id: BatchId, codes: Vec<(String, CodeStatus)>) -> Result<Response> {
    let rows = codes.into_iter().map(|(key, status)| [key.into(), json!(status)]);
    let file = csv_file::lines([["license_key", "status"].map(Value::from)].into_iter().chain(rows))?;
    let headers = [
        (header::CONTENT_TYPE, csv_file::CONTENT_TYPE.to_owned()),
        (header::CONTENT_DISPOSITION, format!("attachment; filename=\"codes-{id}.csv\"")),
    ];
    Ok((headers, file).into_response())
}

#[derive(Serialize, ToSchema)]
struct Batches {
    batches: Vec<Batch>,
    next_cursor: Option<String>,
}

/// List batches
#[utoipa::path(
    get, path = "/brands/batches", tag = "Codes", security(("api_key" = [])),
    params(PaginationQuery), responses((status = OK, body = Batches))
)]
async fn list_batches(
    State(app): State<App>,
    As(reader): As<Reader>,
    Query(query): Query<PaginationQuery>,
) -> Result<Json<Batches>> {
    let page = app.batches.list(&reader, query.pagination()?).await?;
    Ok(Json(Batches { batches: convert_all(page.items), next_cursor: page.next_cursor }))
}

/// Show a batch
#[utoipa::path(
    get, path = "/brands/batches/{id}", tag = "Codes", security(("api_key" = [])),
    params(("id" = Uuid, Path)), responses((status = OK, body = Batch))
)]
async fn show_batch(State(app): State<App>, As(reader): As<Reader>, id: Segment) -> Result<Json<Batch>> {
    Ok(Json(app.batches.get(&reader, BatchId(id.id(Refusal::BatchNotFound)?)).await?.into()))
}

#[derive(Serialize, ToSchema)]
struct BatchKeys {
    #[schema(inline)]
    keys: Vec<BatchKey>,
}

#[derive(Serialize, ToSchema)]
struct BatchKey {
    license_key: String,
    /// `unredeemed`, `redeemed` or `withdrawn`.
    #[schema(value_type = String)]
    status: CodeStatus,
}

/// List all of a batch's codes
///
/// A key that was replaced has its new text, and one whose customer was erased is left out.
#[utoipa::path(
    get, path = "/brands/batches/{id}/keys", tag = "Codes", security(("api_key" = [])),
    params(("id" = Uuid, Path), FormatQuery),
    responses((status = OK, content((BatchKeys = "application/json"), (String = "text/csv"))))
)]
async fn list_batch_keys(
    State(app): State<App>,
    As(manager): As<Manager>,
    id: Segment,
    Query(query): Query<FormatQuery>,
    headers: HeaderMap,
) -> Result<Response> {
    let id = BatchId(id.id(Refusal::BatchNotFound)?);
    let codes = app.batches.codes(&manager, id).await?;
    match query.format(&headers) {
        Format::Csv => codes_as_csv(id, codes),
        Format::Json => {
            let keys =
                codes.into_iter().map(|(license_key, status)| BatchKey { license_key, status }).collect();
            Ok(Json(BatchKeys { keys }).into_response())
        }
    }
}

/// Withdraw a batch's unredeemed codes
///
/// It cannot be undone. The licenses of the codes that were redeemed stay.
#[utoipa::path(
    post, path = "/brands/batches/{id}/withdraw", tag = "Codes", security(("api_key" = [])),
    params(("id" = Uuid, Path)), responses((status = OK, body = Batch))
)]
async fn withdraw_batch(
    State(app): State<App>,
    As(manager): As<Manager>,
    id: Segment,
) -> Result<Json<Batch>> {
    Ok(Json(app.batches.withdraw(&manager, BatchId(id.id(Refusal::BatchNotFound)?)).await?.into()))
}

#[derive(Deserialize, ToSchema)]
struct RedemptionRequest {
    #[schema(value_type = String)]
    license_key: KeyText,
    #[schema(value_type = String, example = "buyer@example.com")]
    customer_email: Email,
    /// Keeps a code for other software from being spent here.
    product_slug: Option<String>,
}

#[derive(Serialize, ToSchema)]
struct Redemption {
    license_key: String,
    customer_email: Option<String>,
    #[serde(flatten)]
    license: HeldLicense,
}

/// Redeem a code
///
/// The code becomes the customer's license key, and its term starts now. 404 `LICENSE_NOT_FOUND`; 403
/// `CODE_WITHDRAWN`; 409 `CODE_ALREADY_REDEEMED`.
#[utoipa::path(
    post, path = "/products/redemptions", tag = "Codes", security((), ("api_key" = [])),
    request_body = RedemptionRequest, responses((status = CREATED, body = Redemption))
)]
async fn redeem_code(
    State(app): State<App>,
    As(holder): As<Holder>,
    address: RateLimitAddress,
    Body(RedemptionRequest { license_key, customer_email, product_slug }): Body<RedemptionRequest>,
) -> Result<Created<Redemption>> {
    let key =
        app.look_up_key(PresentedKey { holder: &holder, address, key: &license_key, instance: None }).await?;
    let view = app.batches.redeem(&holder, key, customer_email, product_slug).await?;
    let status = LicenseStatus {
        validity: view.validity(),
        license: view.license,
        product: view.product,
        activated: None,
    };
    Ok(created(Redemption {
        license_key: view.key,
        customer_email: view.customer_email,
        license: status.into(),
    }))
}
