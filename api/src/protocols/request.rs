//! A request's parameters, wherever a client puts them: in the query, in a form or in JSON.

use std::collections::BTreeMap;

use axum::extract::FromRequestParts;
use axum::http::header;
use axum::http::request::Parts;
use ledger_app::identity::Holder;
use ledger_domain::{Instance, Refusal};
use ledger_store::RequestContext;
use serde_json::{Map, Value};

use crate::App;
use crate::error::{ApiError, Result};
use crate::extract::{RateLimitAddress, request_context};
use crate::limits::BufferedBody;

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
    /// WordPress names its site in `User-Agent`, as in `WordPress/6.8; https://example.com`.
    pub calling_site: Option<String>,
    request_context: RequestContext,
}

impl FromRequestParts<App> for ProtocolRequest {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> Result<Self> {
        let address = RateLimitAddress::from_request_parts(parts, app).await?;
        let mut parameters = BTreeMap::from_iter(
            form_urlencoded::parse(parts.uri.query().unwrap_or_default().as_bytes()).into_owned(),
        );
        let body = parts.extensions.get::<BufferedBody>().map_or(&[][..], |body| &body.0);
        match serde_json::from_slice::<Map<String, Value>>(body) {
            Ok(object) => parameters.extend(object.into_iter().filter_map(|(name, value)| match value {
                Value::String(text) => Some((name, text)),
                Value::Number(number) => Some((name, number.to_string())),
                _ => None,
            })),
            Err(_) => parameters.extend(form_urlencoded::parse(body).into_owned()),
        }
        let agent =
            parts.headers.get(header::USER_AGENT).map(|agent| String::from_utf8_lossy(agent.as_bytes()));
        let site = agent.as_ref().and_then(|agent| agent.split(';').nth(1)).map(str::trim);
        let calling_site =
            site.filter(|site| Instance::parse(site).is_ok_and(|site| site.is_site())).map(str::to_owned);
        // These protocols have no `Idempotency-Key`, and an identical request may be meant as a new command.
        let request_context = RequestContext { idempotency: None, ..request_context(parts)? };
        Ok(Self { parameters: Parameters(parameters), address, calling_site, request_context })
    }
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
