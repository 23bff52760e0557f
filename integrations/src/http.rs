//! The one client for outbound HTTP: it follows no redirect, and bounds every wait and every answer.

use std::error::Error as _;
use std::sync::Arc;
use std::time::Duration;

use reqwest::dns::Resolve;
use reqwest::header::HeaderMap;
use reqwest::redirect::Policy;
use reqwest::{ClientBuilder, IntoUrl, RequestBuilder};
pub use reqwest::{StatusCode, header};
use rustls::{ClientConfig, RootCertStore};

const CONNECT_DEADLINE: Duration = Duration::from_secs(3);
/// For a whole exchange. `RequestBuilder::timeout` sets another for one request.
const DEADLINE: Duration = Duration::from_secs(10);
const BODY_BYTES_MAX: usize = 1 << 20;

/// Clones share their connections.
#[derive(Clone)]
pub struct Http(reqwest::Client);

/// An answer of any status, read whole.
pub struct Answer {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
}

/// Never holds the URL, which may hold a secret.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct HttpError(String);

impl Http {
    /// Goes through the proxy that `HTTPS_PROXY` and its kin name, if any.
    pub fn new() -> Result<Self, HttpError> {
        Ok(Self(builder()?.build()?))
    }

    /// For an address that means something else to a proxy.
    pub fn without_proxy() -> Result<Self, HttpError> {
        Ok(Self(builder()?.no_proxy().build()?))
    }

    /// Connects only to what `resolver` gives, so it uses no proxy, which would resolve names itself.
    pub fn resolving_with(resolver: impl Resolve + 'static) -> Result<Self, HttpError> {
        Ok(Self(builder()?.no_proxy().dns_resolver(Arc::new(resolver)).build()?))
    }

    pub fn get(&self, url: impl IntoUrl) -> RequestBuilder {
        self.0.get(url)
    }

    pub fn post(&self, url: impl IntoUrl) -> RequestBuilder {
        self.0.post(url)
    }
}

/// Sends a request that [`Http`] began: `http::send(http.get(url)).await`.
pub async fn send(request: RequestBuilder) -> Result<Answer, HttpError> {
    let mut response = request.send().await?;
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await? {
        if body.len() + chunk.len() > BODY_BYTES_MAX {
            return Err(HttpError(format!("the answer has more than {BODY_BYTES_MAX} bytes")));
        }
        body.extend_from_slice(&chunk);
    }
    Ok(Answer { status: response.status(), headers: std::mem::take(response.headers_mut()), body })
}

fn builder() -> Result<ClientBuilder, HttpError> {
    Ok(reqwest::Client::builder()
        .tls_backend_preconfigured(tls().map_err(|error| HttpError(error.to_string()))?)
        .user_agent(concat!("license-ledger/", env!("CARGO_PKG_VERSION")))
        .redirect(Policy::none())
        .connect_timeout(CONNECT_DEADLINE)
        .timeout(DEADLINE))
}

/// Trusts Mozilla's roots, so that a bare container works, and the system's, so that a company's own CA does.
fn tls() -> Result<ClientConfig, rustls::Error> {
    let mut roots = RootCertStore { roots: webpki_roots::TLS_SERVER_ROOTS.to_vec() };
    let system = rustls_native_certs::load_native_certs();
    for error in system.errors {
        tracing::warn!(%error, "some of the system's root certificates are not used");
    }
    roots.add_parsable_certificates(system.certs);
    // Named here, so that it does not matter whether the process has installed a provider yet.
    #[allow(deprecated)]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let config = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
    Ok(config.with_root_certificates(roots).with_no_client_auth())
}

impl From<reqwest::Error> for HttpError {
    /// reqwest's own message is only "error sending request"; the cause is further down.
    fn from(error: reqwest::Error) -> Self {
        let error = error.without_url();
        let causes = std::iter::successors(error.source(), |&cause| cause.source());
        Self(causes.fold(error.to_string(), |message, cause| format!("{message}: {cause}")))
    }
}
