//! The client for outbound HTTP. It follows no redirect, and limits every wait and every response's size.

use std::error::Error as _;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use reqwest::dns::Resolve;
use reqwest::header::HeaderMap;
use reqwest::redirect::Policy;
use reqwest::{ClientBuilder, IntoUrl, RequestBuilder};
pub use reqwest::{StatusCode, header};
use rustls::{ClientConfig, RootCertStore};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// From connecting to the end of the body. `RequestBuilder::timeout` overrides it for one request.
const TIMEOUT: Duration = Duration::from_secs(10);
const BODY_BYTES_MAX: usize = 1 << 20;

/// Clones share their connections.
#[derive(Clone)]
pub struct HttpClient(reqwest::Client);

/// A response of any status, with its whole body.
pub struct Response {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
}

/// Never holds the URL, which may hold a secret.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct HttpError(String);

impl HttpClient {
    /// Uses the proxy that `HTTPS_PROXY` or a similar variable names, if any.
    pub fn new() -> Result<Self, HttpError> {
        Self::configured(|builder| builder)
    }

    /// For a host that a proxy cannot reach on our behalf, such as a metadata server.
    pub fn without_proxy() -> Result<Self, HttpError> {
        Self::configured(ClientBuilder::no_proxy)
    }

    /// Connects only to the addresses that `resolver` gives. It uses no proxy, since a proxy resolves names itself.
    pub fn resolving_with(resolver: impl Resolve + 'static) -> Result<Self, HttpError> {
        Self::configured(|builder| builder.no_proxy().dns_resolver(Arc::new(resolver)))
    }

    /// `configure` overrides the common settings.
    pub(crate) fn configured(
        configure: impl FnOnce(ClientBuilder) -> ClientBuilder,
    ) -> Result<Self, HttpError> {
        Ok(Self(configure(builder()?).build()?))
    }

    /// For a library that sends its own requests.
    pub(crate) fn into_inner(self) -> reqwest::Client {
        self.0
    }

    pub fn get(&self, url: impl IntoUrl) -> RequestBuilder {
        self.0.get(url)
    }

    pub fn post(&self, url: impl IntoUrl) -> RequestBuilder {
        self.0.post(url)
    }

    pub fn delete(&self, url: impl IntoUrl) -> RequestBuilder {
        self.0.delete(url)
    }
}

/// Sends a request and reads its response: `http::send(client.get(url)).await`.
pub async fn send(request: RequestBuilder) -> Result<Response, HttpError> {
    send_with_limit(request, BODY_BYTES_MAX).await
}

/// Like [`send`], for a service whose responses are larger.
pub async fn send_with_limit(request: RequestBuilder, body_bytes_max: usize) -> Result<Response, HttpError> {
    let mut response = request.send().await?;
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await? {
        if body.len() + chunk.len() > body_bytes_max {
            return Err(HttpError(format!("the answer has more than {body_bytes_max} bytes")));
        }
        body.extend_from_slice(&chunk);
    }
    Ok(Response { status: response.status(), headers: std::mem::take(response.headers_mut()), body })
}

fn builder() -> Result<ClientBuilder, HttpError> {
    Ok(reqwest::Client::builder()
        .tls_backend_preconfigured(tls().map_err(|error| HttpError(error.to_string()))?)
        .user_agent(concat!("license-ledger/", env!("CARGO_PKG_VERSION")))
        .redirect(Policy::none())
        .connect_timeout(CONNECT_TIMEOUT)
        .timeout(TIMEOUT))
}

/// Mozilla's roots, so that a bare container works, and the system's, so that a company's own CA does.
static ROOTS: LazyLock<Arc<RootCertStore>> = LazyLock::new(|| {
    let mut roots = RootCertStore { roots: webpki_roots::TLS_SERVER_ROOTS.to_vec() };
    let system = rustls_native_certs::load_native_certs();
    for error in system.errors {
        tracing::warn!(%error, "some of the system's root certificates are not used");
    }
    roots.add_parsable_certificates(system.certs);
    Arc::new(roots)
});

fn tls() -> Result<ClientConfig, rustls::Error> {
    // The provider is explicit, since the process's default may not be installed yet.
    #[allow(deprecated)]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let config = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
    Ok(config.with_root_certificates(ROOTS.clone()).with_no_client_auth())
}

impl From<reqwest::Error> for HttpError {
    /// reqwest's own message is only "error sending request"; the cause is further down.
    fn from(error: reqwest::Error) -> Self {
        let error = error.without_url();
        let causes = std::iter::successors(error.source(), |&cause| cause.source());
        Self(causes.fold(error.to_string(), |message, cause| format!("{message}: {cause}")))
    }
}
