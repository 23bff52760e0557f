//! Sends requests, and distinguishes the server's refusals from network and proxy failures.

use std::sync::Arc;

use serde_json::Value;
use ureq::Agent;
use ureq::http::{HeaderValue, Uri};
use ureq::tls::TlsConfig;

use crate::document::{DOCUMENT_BYTES_MAX, without_nulls};
use crate::{Config, Error};

/// Refusals about the license or the seat. Only these delete a token, since gateways send error codes too.
const VERDICTS: [&str; 9] = [
    "ERASED",
    "LICENSE_CANCELLED",
    "LICENSE_EXPIRED",
    "LICENSE_NOT_FOUND",
    "LICENSE_SUSPENDED",
    "MEMBER_REQUIRED",
    "NOT_ACTIVATED",
    "SEAT_LIMIT_REACHED",
    "VERSION_NOT_ALLOWED",
];

pub fn is_verdict(error: &Error) -> bool {
    VERDICTS.contains(&error.code())
}

pub struct Server {
    agent: Agent,
    api: String,
    api_key: Option<HeaderValue>,
}

impl Server {
    pub fn new(config: &Config) -> Result<Self, Error> {
        let api = format!("{}/api/v1", config.url.trim_end_matches('/'));
        let uri = api.parse::<Uri>().ok().filter(|uri| matches!(uri.scheme_str(), Some("http" | "https")));
        let host = uri.as_ref().and_then(Uri::host).filter(|host| !host.is_empty());
        let host =
            host.ok_or_else(|| Error::Setup("url must be an http:// or https:// address".to_owned()))?;
        // rustls deprecates ring for its lack of post-quantum key exchange; ring builds without CMake.
        #[allow(deprecated)]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let mut agent = Agent::config_builder()
            .tls_config(TlsConfig::builder().unversioned_rustls_crypto_provider(provider).build())
            .timeout_global(Some(config.timeout))
            .http_status_as_error(false)
            .max_redirects(0)
            .max_idle_connections(0)
            .user_agent(concat!("license-ledger-client/", env!("CARGO_PKG_VERSION")));
        if matches!(host, "localhost" | "127.0.0.1" | "[::1]") {
            agent = agent.proxy(None);
        }
        let api_key = config.api_key.as_deref().map(|key| header("api_key", key)).transpose()?;
        Ok(Self { agent: agent.build().into(), api, api_key })
    }

    pub fn post(
        &self,
        path: &str,
        body: &Value,
        authorization: Option<&HeaderValue>,
    ) -> Result<Value, Error> {
        let mut request = self.agent.post(format!("{}{path}", self.api)).content_type("application/json");
        for (name, value) in [("x-api-key", self.api_key.as_ref()), ("authorization", authorization)] {
            if let Some(value) = value {
                request = request.header(name, value);
            }
        }
        let unreachable = |error: ureq::Error| Error::Unreachable(error.to_string());
        let mut response = request.send(without_nulls(body).to_string()).map_err(unreachable)?;
        let bytes =
            response.body_mut().with_config().limit(DOCUMENT_BYTES_MAX).read_to_vec().map_err(unreachable)?;
        let answer: Value = serde_json::from_slice(&bytes).unwrap_or_default();
        match (response.status().as_u16(), refusal(&answer)) {
            (200 | 201, _) if answer.is_object() => Ok(answer),
            (400..=428, Some(refusal)) => Err(refusal),
            (status, _) => Err(Error::Unreachable(format!("HTTP {status} with no decision"))),
        }
    }
}

pub fn header(setting: &str, text: &str) -> Result<HeaderValue, Error> {
    let value = HeaderValue::from_str(text.trim()).ok().filter(|_| text.is_ascii());
    let mut value = value.ok_or_else(|| Error::Setup(format!("{setting} must be printable ASCII")))?;
    value.set_sensitive(true);
    Ok(value)
}

/// Product routes nest the code inside `error`, while member routes put it next to `error`.
pub fn refusal(answer: &Value) -> Option<Error> {
    let (code, message) = match &answer["error"] {
        message @ Value::String(_) => (&answer["code"], message),
        error => (&error["code"], &error["message"]),
    };
    Some(Error::Refused { code: code.as_str()?.to_owned(), message: message.as_str()?.to_owned() })
}
