//! Calls to Stripe's API. async-stripe builds the requests, and [`super::parse`] parses the responses, since
//! async-stripe's own types reject an object that lacks any field.

use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use backon::{ExponentialBuilder, Retryable};
use ledger_app::billing::StripeNotice;
use ledger_domain::{Refusal, Timestamp};
use ledger_store::Error;
use serde::Deserialize;
use serde_json::Value;
use stripe_client_core::{IdempotencyKey, RequestBuilder, StripeMethod, StripeRequest, VERSION};
use uuid::Uuid;

use super::parse::{Parsed, parse_object};
use super::{Account, Secret};
use crate::http::{self, HttpClient, HttpError, header};

const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(10);
/// Two retries, after 250 ms and 1 s.
const BACKOFF: ExponentialBuilder =
    ExponentialBuilder::new().with_min_delay(Duration::from_millis(250)).with_factor(4.0).with_max_times(2);
/// A request is not retried after this long, since a customer may be waiting.
const RETRY_WINDOW: Duration = Duration::from_secs(15);
/// A page of 100 expanded invoices can have several MiB.
const RESPONSE_BYTES_MAX: usize = 128 << 20;
const PAGE_SIZE: &str = "100";
/// An invoice has at most 250 lines, and a checkout 100.
const SHORT_LIST_PAGES_MAX: usize = 10;

pub(super) struct Client {
    http: HttpClient,
    api_base: String,
    secret_key: Secret,
    requests_sent: AtomicU32,
}

pub(super) enum StripeError {
    /// The request may or may not have taken effect.
    NoResponse(String),
    Refused {
        status: u16,
        error: ApiError,
    },
}

/// The `error` of a response. Its `message` is not read: it can quote an address or a part of the secret key.
#[derive(Deserialize)]
pub(super) struct ApiError {
    #[serde(rename = "type")]
    kind: String,
    code: Option<String>,
    decline_code: Option<String>,
    param: Option<String>,
}

pub(super) struct Page {
    pub objects: Vec<Value>,
    /// What the next page starts after; `None` on the last.
    pub next: Option<String>,
}

/// The HTTP client that all accounts share. Each attempt opens its own connection, so none is lost on a stale one.
pub(super) fn http_client() -> Result<HttpClient, HttpError> {
    HttpClient::configured(|builder| {
        builder.no_proxy().pool_max_idle_per_host(0).connect_timeout(ATTEMPT_TIMEOUT).timeout(ATTEMPT_TIMEOUT)
    })
}

impl Client {
    /// `None` for an account without a secret key.
    pub fn new(http: &HttpClient, account: &Account) -> Option<Self> {
        let secret_key = account.secret_key.clone()?;
        Some(Self {
            http: http.clone(),
            api_base: account.api_base.clone(),
            secret_key,
            requests_sent: AtomicU32::new(0),
        })
    }

    /// Retries count too, as they do against Stripe's allowance.
    pub fn requests_sent(&self) -> u32 {
        self.requests_sent.load(Ordering::Relaxed)
    }

    /// Every attempt carries the idempotency key `key`, so Stripe acts at most once.
    pub async fn change(
        &self,
        request: &(impl StripeRequest + Sync),
        key: &str,
    ) -> Result<Value, StripeError> {
        let key = IdempotencyKey::new(key).map_err(|error| StripeError::NoResponse(error.to_string()))?;
        self.send_with_retries(&request.build(), Some(&key)).await
    }

    /// Sends a POST that lacks what Stripe needs to act, and so only shows whether the key may make it.
    pub async fn probe(&self, path: &str) -> Result<Value, StripeError> {
        let key = IdempotencyKey::new(Uuid::now_v7().to_string())
            .map_err(|error| StripeError::NoResponse(error.to_string()))?;
        self.send_with_retries(&RequestBuilder::new(StripeMethod::Post, path), Some(&key)).await
    }

    /// Takes a plain path, since async-stripe's typed requests for our reads would add three large crates. It is below
    /// `/v1`, unless it begins with `/v2/`.
    pub async fn get(&self, path: &str, query: &[(&str, &str)]) -> Result<Value, StripeError> {
        let query = form_urlencoded::Serializer::new(String::new()).extend_pairs(query).finish();
        let query = Some(query).filter(|query| !query.is_empty());
        let request = RequestBuilder { query, ..RequestBuilder::new(StripeMethod::Get, path) };
        self.send_with_retries(&request, None).await
    }

    pub async fn page(&self, path: &str, query: &[(&str, &str)], after: Option<&str>) -> Result<Page, Error> {
        let mut query = [query, &[("limit", PAGE_SIZE)]].concat();
        query.extend(after.map(|id| ("starting_after", id)));
        let mut list = self.get(path, &query).await?;
        let Some(Value::Array(objects)) = list.get_mut("data").map(Value::take) else {
            return Err(unreadable("data is not a list"));
        };
        if list["has_more"] != true {
            return Ok(Page { objects, next: None });
        }
        let last = objects.last().and_then(|object| object["id"].as_str()).filter(|id| Some(*id) != after);
        let next = Some(last.ok_or_else(|| unreadable("the list does not advance"))?.to_owned());
        Ok(Page { objects, next })
    }

    /// All of a short list, such as an invoice's lines.
    pub async fn list_all(&self, path: &str, query: &[(&str, &str)]) -> Result<Vec<Value>, Error> {
        let (mut parts, mut after) = (Vec::new(), None::<String>);
        for _ in 0..SHORT_LIST_PAGES_MAX {
            let Page { objects, next } = self.page(path, query, after.as_deref()).await?;
            parts.extend(objects);
            if next.is_none() {
                return Ok(parts);
            }
            after = next;
        }
        Err(unreadable("the list is too long"))
    }

    async fn send_with_retries(
        &self,
        request: &RequestBuilder,
        key: Option<&IdempotencyKey>,
    ) -> Result<Value, StripeError> {
        let started = Instant::now();
        let attempt = || self.send_once(request, key);
        attempt
            .retry(BACKOFF)
            .when(|failure| failure.is_transient() && started.elapsed() < RETRY_WINDOW)
            .await
    }

    async fn send_once(
        &self,
        request: &RequestBuilder,
        key: Option<&IdempotencyKey>,
    ) -> Result<Value, StripeError> {
        #[derive(Deserialize)]
        struct ErrorBody {
            error: ApiError,
        }
        self.requests_sent.fetch_add(1, Ordering::Relaxed);
        let sent = http::send_with_limit(self.http_request(request, key), RESPONSE_BYTES_MAX).await;
        let http::Response { status, body, .. } = sent.map_err(|error| {
            tracing::warn!(%error, "a request to Stripe failed");
            StripeError::NoResponse(error.to_string())
        })?;
        let malformed =
            |_| StripeError::NoResponse(format!("it answered {} with a malformed body", status.as_u16()));
        if status.is_success() {
            return serde_json::from_slice(&body).map_err(malformed);
        }
        tracing::warn!(%status, "Stripe answered with an error");
        let ErrorBody { error } = serde_json::from_slice(&body).map_err(malformed)?;
        Err(StripeError::Refused { status: status.as_u16(), error })
    }

    fn http_request(
        &self,
        request: &RequestBuilder,
        key: Option<&IdempotencyKey>,
    ) -> reqwest::RequestBuilder {
        let RequestBuilder { method, path, query, body } = request;
        let path = if path.starts_with("/v2/") { path[1..].to_owned() } else { format!("v1{path}") };
        let url = match query {
            Some(query) => format!("{}{path}?{query}", self.api_base),
            None => format!("{}{path}", self.api_base),
        };
        let mut builder = match method {
            StripeMethod::Get => self.http.get(url),
            StripeMethod::Post => self.http.post(url),
            StripeMethod::Delete => self.http.delete(url),
        };
        if let Some(key) = key {
            builder = builder.header("idempotency-key", key.as_str());
        }
        if let Some(body) = body {
            builder =
                builder.header(header::CONTENT_TYPE, "application/x-www-form-urlencoded").body(body.clone());
        }
        builder.bearer_auth(self.secret_key.expose()).header("stripe-version", VERSION.as_str())
    }
}

impl StripeError {
    fn is_transient(&self) -> bool {
        matches!(self, Self::NoResponse(_) | Self::Refused { status: 409 | 424 | 429 | 500.., .. })
    }

    pub fn is_refusal(&self) -> bool {
        !self.is_transient()
    }

    /// `None` if Stripe did not answer.
    pub fn status(&self) -> Option<u16> {
        if let Self::Refused { status, .. } = self { Some(*status) } else { None }
    }

    /// Whether Stripe has no object with the id that was sent in this parameter.
    pub fn is_missing(&self, parameter: &str) -> bool {
        matches!(self, Self::Refused { error, .. }
            if error.code() == "resource_missing" && error.param.as_deref() == Some(parameter))
    }
}

impl ApiError {
    fn code(&self) -> &str {
        self.code.as_deref().unwrap_or(&self.kind)
    }
}

impl From<StripeError> for Error {
    fn from(failure: StripeError) -> Self {
        let is_transient = failure.is_transient();
        let (status, error) = match failure {
            StripeError::NoResponse(cause) => {
                return stripe_failed(format!("Stripe is unavailable: {cause}"));
            }
            StripeError::Refused { status, error } => (status, error),
        };
        stripe_failed(match status {
            _ if is_transient => format!("Stripe is unavailable: it answered {status}"),
            _ if error.kind == "idempotency_error" => return Self::IdempotencyKeyReused,
            401 | 403 => format!("Stripe refused this server's secret key: it answered {status}"),
            402 => {
                let reason = error.decline_code.as_deref().unwrap_or(error.code());
                return Refusal::PaymentFailed { message: format!("The payment was declined ({reason})") }
                    .into();
            }
            _ => {
                let place = error.param.as_ref().map(|param| format!(" in {param}")).unwrap_or_default();
                format!("Stripe refused the request ({}{place}): it answered {status}", error.code())
            }
        })
    }
}

pub(super) fn unreadable(problem: impl std::fmt::Display) -> Error {
    stripe_failed(format!("Stripe's answer cannot be read: {problem}"))
}

pub(super) fn notices_in(object: &Value, fetched_at: Timestamp) -> Result<Vec<StripeNotice>, Error> {
    match parse_object(object, fetched_at) {
        Parsed::Notices(notices) => Ok(notices),
        Parsed::Ignored(_) | Parsed::Thin(_) => Ok(Vec::new()),
        Parsed::Unreadable(problem) => Err(unreadable(problem)),
    }
}

pub(super) fn stripe_failed(message: String) -> Error {
    Error::UpstreamFailed { code: "STRIPE_ERROR", message }
}
