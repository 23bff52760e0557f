//! The state of every license at an instant, as a JSON or CSV file.

use axum::extract::State;
use axum::response::Response;
use ledger_app::history::{Report, ReportedLicense};
use ledger_app::identity::Reader;
use ledger_domain::PlainDate;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;
use uuid::Uuid;

use super::schemas::Time;
use super::status::HeldLicense;
use super::{Format, parse_time};
use crate::download::{Attachment, ChunkSender};
use crate::error::Result;
use crate::extract::{As, Query};
use crate::{App, csv_file};

/// The fields of a [`ReportRow`], in the order of the CSV. New ones go last, for programs that read by position.
const COLUMNS: [&str; 21] = [
    "license_id",
    "license_key_id",
    "license_key",
    "customer_email",
    "product_slug",
    "product",
    "status",
    "is_valid",
    "is_expired",
    "in_grace",
    "expires_at",
    "grace_days",
    "seats_used",
    "seats_total",
    "tier",
    "features",
    "allowed_versions",
    "created_at",
    "edition_of",
    "is_trial",
    "updates_until",
];

pub fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new().routes(routes!(report))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct ReportQuery {
    /// Now by default. A plain date means its end.
    at: Option<String>,
    #[serde(default)]
    #[param(inline, required = false)]
    format: Format,
}

#[derive(Serialize, ToSchema)]
#[schema(as = Report)]
struct Document {
    at: Time,
    /// The number of entries that it was replayed from.
    log_size: u64,
    /// Last, since it is streamed.
    licenses: Vec<ReportRow>,
}

#[derive(Serialize, ToSchema)]
struct ReportRow {
    license_key_id: Uuid,
    /// `BRAND-****` for an auditor, and once it is erased.
    license_key: String,
    customer_email: Option<String>,
    created_at: Time,
    #[serde(flatten)]
    license: HeldLicense,
}

impl From<ReportedLicense> for ReportRow {
    fn from(ReportedLicense { status, key, customer_email, .. }: ReportedLicense) -> Self {
        Self {
            license_key_id: status.license.license_key_id.0,
            license_key: key,
            customer_email,
            created_at: Time(status.license.created_at),
            license: status.into(),
        }
    }
}

/// Report every license at an instant
///
/// Replayed from the log and streamed. If it fails half-way, the connection breaks before the body's end.
#[utoipa::path(
    get, path = "/audit/report", tag = "Audit", security(("api_key" = [])),
    params(ReportQuery), responses((status = OK, content((Document = "application/json"), (String = "text/csv"))))
)]
pub async fn report(
    State(app): State<App>,
    As(reader): As<Reader>,
    Query(query): Query<ReportQuery>,
) -> Result<Response> {
    let at = parse_time("at", query.at, PlainDate::End)?;
    let (content_type, extension) = match query.format {
        Format::Json => ("application/json", "json"),
        Format::Csv => (csv_file::CONTENT_TYPE, "csv"),
    };
    let (history, when) = (app.history.clone(), at.unwrap_or_else(|| app.clock.now()).whole_seconds());
    let name = format!("{}-licenses-{when}.{extension}", reader.brand().slug);
    let produce = async move |chunks| {
        let report = history.report(&reader, at).await?;
        match query.format {
            Format::Json => send_json(report, chunks).await,
            Format::Csv => send_csv(report, chunks).await,
        }
    };
    app.log_downloads.start(Attachment { content_type, name }, produce).await
}

async fn send_json(mut report: Report, chunks: ChunkSender) -> ledger_store::Result<()> {
    const ENDING: &str = "]}";
    let empty = Document { at: Time(report.at), log_size: report.log_size, licenses: Vec::new() };
    chunks.send(serde_json::to_string(&empty)?.trim_end_matches(ENDING).to_owned()).await?;
    let mut separator = "\n";
    while let Some(page) = report.next_page().await? {
        let mut chunk = Vec::new();
        for license in page {
            chunk.extend(std::mem::replace(&mut separator, ",\n").as_bytes());
            serde_json::to_writer(&mut chunk, &ReportRow::from(license))?;
        }
        chunks.send(chunk).await?;
    }
    chunks.send(format!("\n{ENDING}\n")).await
}

async fn send_csv(mut report: Report, chunks: ChunkSender) -> ledger_store::Result<()> {
    chunks.send(csv_file::lines([COLUMNS.map(Value::from)])?).await?;
    while let Some(page) = report.next_page().await? {
        let mut rows = Vec::with_capacity(page.len());
        for license in page {
            let mut fields = serde_json::to_value(ReportRow::from(license))?;
            rows.push(COLUMNS.map(|column| fields[column].take()));
        }
        chunks.send(csv_file::lines(rows)?).await?;
    }
    Ok(())
}
