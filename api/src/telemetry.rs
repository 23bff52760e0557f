//! Request ids, the access log and metrics. They name a route's pattern, never its path, which can hold a key.

use std::time::{Duration, Instant};

use axum::extract::{MatchedPath, Request, State};
use axum::http::{HeaderName, HeaderValue, Method, header};
use axum::middleware::Next;
use axum::response::Response;
use ledger_store::RequestContext;
use metrics::{
    Histogram, SharedString, Unit, counter, describe_counter, describe_gauge, describe_histogram, histogram,
};
use metrics_exporter_prometheus::{BuildError, PrometheusBuilder, PrometheusHandle};
use tracing::{Instrument, Level, Span};
use uuid::Uuid;

use crate::error::{ErrorCode, ErrorFormat};
use crate::extract::country;
use crate::{App, cors, pages};

const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");
const SECONDS_BUCKETS: [f64; 15] =
    [0.000_1, 0.000_25, 0.000_5, 0.001, 0.002_5, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0];
const UPKEEP_INTERVAL: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub struct Metrics(PrometheusHandle);

impl Metrics {
    /// Installs the global recorder. Call it once in a process.
    pub fn install() -> Result<Self, BuildError> {
        let handle = PrometheusBuilder::new().set_buckets(&SECONDS_BUCKETS)?.install_recorder()?;
        describe_histogram!(
            "ledger_http_request_duration_seconds",
            Unit::Seconds,
            "Time to answer, by route"
        );
        describe_counter!("ledger_http_errors_total", "Error answers, by route and code");
        describe_histogram!("ledger_db_query_duration_seconds", Unit::Seconds, "Time of each SQL statement");
        describe_counter!("ledger_cache_requests_total", "Cache lookups, by cache and result");
        describe_counter!("ledger_seat_limit_refusals_total", "Activations refused because no seat was free");
        describe_counter!(
            "ledger_validation_failures_total",
            "Checks that found no usable license, by reason"
        );
        describe_counter!(
            "ledger_write_conflicts_total",
            "Batches decided again because another node wrote first"
        );
        describe_counter!("ledger_mails_total", "Tries to send a mail, by result");
        describe_counter!("ledger_webhook_attempts_total", "Tries to deliver a webhook, by result");
        describe_counter!("ledger_replica_reads_total", "Reads meant for the replica, by who served them");
        describe_gauge!("ledger_on_duty", "1 on the node that is the leader for a job");
        describe_gauge!("ledger_sealing_halted", "1 while this node refuses to sign a brand's checkpoints");
        describe_gauge!("ledger_unsealed_entries", "Entries that no checkpoint covers yet, by brand");
        describe_gauge!("ledger_stripe_events_waiting", "Stripe's events that are not applied, by state");
        describe_gauge!("ledger_purchases_with_alerts", "Purchases that have an alert for staff");
        // An alert on a rate needs the series before its first increment.
        counter!("ledger_seat_limit_refusals_total").increment(0);
        counter!("ledger_write_conflicts_total").increment(0);
        counter!("ledger_validation_failures_total", "reason" => "LICENSE_NOT_FOUND").increment(0);
        Ok(Self(handle))
    }

    pub(crate) fn render(&self) -> String {
        self.0.render()
    }

    /// Folds samples into their buckets; without this they pile up until the next scrape.
    pub(crate) async fn run_upkeep(&self) {
        loop {
            tokio::time::sleep(UPKEEP_INTERVAL).await;
            self.0.run_upkeep();
        }
    }
}

pub async fn observe(State(app): State<App>, request: Request, next: Next) -> Response {
    let route = request.extensions().get::<MatchedPath>().map_or("unmatched", MatchedPath::as_str).to_owned();
    let observation = Observation::begin(&request, route.into());
    let error_format = ErrorFormat::for_path(request.uri().path());
    let request_context = RequestContext {
        country: country(&request, &app),
        ..RequestContext::with_id(observation.request_id)
    };
    let is_product_route = cors::is_product_route(request.uri().path());
    let handled = async {
        if is_product_route && let Some(preflight) = cors::preflight(&request) {
            return preflight;
        }
        let uri = request.uri().clone();
        match app.body_limiter.buffer_body(request, request_context).await {
            Ok((request, _permit)) => next.run(request).await,
            Err(error) => pages::refuse_body(error, &uri),
        }
    };
    let mut response = handled.instrument(observation.span()).await;
    error_format.apply(&mut response);
    if is_product_route {
        cors::allow_any_origin(&mut response);
    }
    let latency = latency(observation.method, observation.route.clone());
    observation.finish(response, &latency)
}

pub fn latency(method: &'static str, route: SharedString) -> Histogram {
    histogram!("ledger_http_request_duration_seconds", "method" => method, "route" => route)
}

/// One request, from its arrival to its answer.
pub struct Observation {
    pub request_id: Uuid,
    started: Instant,
    method: &'static str,
    route: SharedString,
}

impl Observation {
    pub fn begin<B>(request: &Request<B>, route: SharedString) -> Self {
        // The id is stored in the event log for good, so the caller's is used only if it is a UUID, which holds no
        // personal data.
        let caller_id =
            request.headers().get(REQUEST_ID).and_then(|id| Uuid::try_parse_ascii(id.as_bytes()).ok());
        let request_id = caller_id.unwrap_or_else(Uuid::new_v4);
        Self { request_id, started: Instant::now(), method: method_label(request.method()), route }
    }

    pub fn span(&self) -> Span {
        tracing::info_span!("request", request_id = %self.request_id, method = self.method, route = &*self.route)
    }

    pub fn finish(self, mut response: Response, latency: &Histogram) -> Response {
        let (elapsed, status) = (self.started.elapsed(), response.status().as_u16());
        let code = response.extensions().get::<ErrorCode>().map(|code| code.0);
        let elapsed_ms = elapsed.as_secs_f64() * 1e3;
        if status >= 500 {
            self.span().in_scope(|| tracing::warn!(target: "access", status, code, elapsed_ms, "answered"));
        } else if tracing::event_enabled!(target: "access", Level::DEBUG) {
            self.span().in_scope(|| tracing::debug!(target: "access", status, code, elapsed_ms, "answered"));
        }
        if let Some(code) = code {
            counter!("ledger_http_errors_total", "method" => self.method, "route" => self.route, "code" => code).increment(1);
        }
        latency.record(elapsed);

        let headers = response.headers_mut();
        let id_text =
            HeaderValue::from_str(self.request_id.hyphenated().encode_lower(&mut Uuid::encode_buffer()));
        headers.insert(REQUEST_ID, id_text.expect("a UUID is a valid header"));
        headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
        headers.entry(header::CACHE_CONTROL).or_insert(HeaderValue::from_static("no-store"));
        response
    }
}

/// Maps unknown methods to one label, so that callers cannot create new metric series.
fn method_label(method: &Method) -> &'static str {
    let known = ["GET", "POST", "PATCH", "DELETE", "PUT", "HEAD", "OPTIONS"];
    known.into_iter().find(|known| method == *known).unwrap_or("OTHER")
}
