//! Health, readiness and metrics, for load balancers and monitoring.

use axum::Json;
use axum::extract::State;
use axum::http::{HeaderMap, header};
use axum::response::IntoResponse;
use ledger_domain::Refusal;
use serde::Serialize;
use subtle::ConstantTimeEq;
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use crate::App;
use crate::error::Result;

pub fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new().routes(routes!(health)).routes(routes!(readiness)).routes(routes!(metrics))
}

#[derive(Serialize, ToSchema)]
struct Health {
    #[schema(example = "ok")]
    status: &'static str,
}

/// Check that the process lives
#[utoipa::path(get, path = "/healthz", tag = "Operations", responses((status = OK, body = Health)))]
async fn health() -> Json<Health> {
    Json(Health { status: "ok" })
}

/// Check that this node can serve
///
/// 503 unless the database answers and its clock is within two seconds of this node's.
#[utoipa::path(get, path = "/readyz", tag = "Operations", responses((status = OK, body = Health)))]
async fn readiness(State(app): State<App>) -> Result<Json<Health>> {
    app.health.check_ready().await?;
    Ok(health().await)
}

/// Read the metrics
///
/// In Prometheus's text format. With `LEDGER_METRICS_TOKEN` set, send it as a bearer token.
#[utoipa::path(get, path = "/metrics", tag = "Operations", responses((status = OK, body = String)))]
async fn metrics(State(app): State<App>, headers: HeaderMap) -> Result<impl IntoResponse> {
    if let Some(token) = &app.settings.metrics_token {
        let presented =
            headers.get(header::AUTHORIZATION).and_then(|value| value.as_bytes().strip_prefix(b"Bearer "));
        if presented.unwrap_or_default().ct_ne(token.as_bytes()).into() {
            return Err(Refusal::unauthorized("The metrics need their bearer token").into());
        }
    }
    Ok(([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], app.metrics.render()))
}
