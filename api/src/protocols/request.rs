//! A request's parameters, wherever a client puts them: in the query, in a form of either encoding or in JSON.

use std::collections::BTreeMap;
use std::convert::Infallible;

use axum::body::Bytes;
use axum::extract::FromRequestParts;
use axum::http::header;
use axum::http::request::Parts;
use ledger_app::identity::Holder;
use ledger_domain::Refusal;
use ledger_store::RequestContext;
use serde_json::{Map, Value};

use crate::App;
use crate::error::{ApiError, Result};
use crate::extract::{RateLimitAddress, request_context};
use crate::limits::BufferedBody;

/// As many as PHP reads.
const MULTIPART_FIELDS_MAX: usize = 1_000;

#[derive(Default)]
pub struct Parameters(pub BTreeMap<String, String>);

impl Parameters {
    /// `None` if it is absent or blank.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(|value| value.trim()).filter(|value| !value.is_empty())
    }
}

/// A request from a client of another license server.
pub struct ProtocolRequest {
    pub parameters: Parameters,
    pub address: RateLimitAddress,
    /// WordPress names its site in `User-Agent`, as in `WordPress/6.8; https://example.com`. Other clients have any
    /// text in that place.
    pub calling_site: Option<String>,
    pub request_context: RequestContext,
}

impl FromRequestParts<App> for ProtocolRequest {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> Result<Self> {
        let address = RateLimitAddress::from_request_parts(parts, app).await?;
        let mut parameters = BTreeMap::from_iter(
            form_urlencoded::parse(parts.uri.query().unwrap_or_default().as_bytes()).into_owned(),
        );
        let body = parts.extensions.get::<BufferedBody>().map(|body| body.0.clone()).unwrap_or_default();
        let content_type = parts.headers.get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok());
        if let Some(boundary) = content_type.and_then(|value| multer::parse_boundary(value).ok()) {
            let unreadable = |error| ApiError::invalid("body", format!("is not a multipart form: {error}"));
            parameters.extend(multipart_fields(body, boundary).await.map_err(unreadable)?);
        } else if let Ok(object) = serde_json::from_slice::<Map<String, Value>>(&body) {
            parameters.extend(object.into_iter().filter_map(|(name, value)| match value {
                Value::String(text) => Some((name, text)),
                Value::Number(number) => Some((name, number.to_string())),
                _ => None,
            }));
        } else {
            parameters.extend(form_urlencoded::parse(&body).into_owned());
        }
        let agent =
            parts.headers.get(header::USER_AGENT).map(|agent| String::from_utf8_lossy(agent.as_bytes()));
        let calling_site =
            agent.as_ref().and_then(|agent| agent.split(';').nth(1)).map(|site| site.trim().to_owned());
        // These protocols have no `Idempotency-Key`, and an identical request may be meant as a new command.
        let request_context = RequestContext { idempotency: None, ..request_context(parts)? };
        Ok(Self { parameters: Parameters(parameters), address, calling_site, request_context })
    }
}

/// PHP's curl sends an array of fields this way.
async fn multipart_fields(body: Bytes, boundary: String) -> multer::Result<Vec<(String, String)>> {
    let mut form = multer::Multipart::new(futures::stream::iter([Ok::<_, Infallible>(body)]), boundary);
    let mut fields = Vec::new();
    while fields.len() < MULTIPART_FIELDS_MAX
        && let Some(field) = form.next_field().await?
    {
        fields.push((field.name().unwrap_or_default().to_owned(), field.text().await?));
    }
    Ok(fields)
}

impl ProtocolRequest {
    pub fn holder(&self) -> Holder {
        Holder::anonymous(self.request_context)
    }
}

/// Separates a refusal (the inner error) from a failure (the outer one). Clients must see a failure as an outage, and
/// never as an invalid license.
pub fn split_refusal<T>(outcome: ledger_store::Result<T>) -> Result<Result<T, Refusal>> {
    match outcome {
        Ok(value) => Ok(Ok(value)),
        Err(ledger_store::Error::Refused(refusal)) => Ok(Err(refusal)),
        Err(failure) => Err(failure.into()),
    }
}
