//! An HTTP caller.

use reqwest::header::{HeaderMap, HeaderValue};
use reqwest::redirect::Policy;
use rustls::{ClientConfig, RootCertStore};
use serde_json::Value;

use super::answer::Answer;
use super::wait::WAIT_MAX;

#[derive(Clone)]
pub struct Client {
    http: reqwest::Client,
    base_url: String,
    headers: HeaderMap,
}

impl Client {
    pub fn new(base_url: &str) -> Client {
        let http = reqwest::Client::builder().no_proxy().redirect(Policy::none()).timeout(WAIT_MAX);
        let http = http.tls_backend_preconfigured(no_tls());
        Client { http: http.build().unwrap(), base_url: base_url.to_owned(), headers: HeaderMap::new() }
    }

    /// The same caller, with `prefix` before every path.
    pub fn under(&self, prefix: &str) -> Client {
        Client { base_url: format!("{}{prefix}", self.base_url), ..self.clone() }
    }

    pub fn with_header(&self, name: &'static str, value: &str) -> Client {
        let mut client = self.clone();
        client.headers.insert(name, HeaderValue::from_str(value).unwrap());
        client
    }

    pub fn with_api_key(&self, api_key: &str) -> Client {
        self.with_header("x-api-key", api_key)
    }

    pub fn with_token(&self, token: &str) -> Client {
        self.with_header("authorization", &format!("Bearer {token}"))
    }

    pub fn with_idempotency_key(&self, key: &str) -> Client {
        self.with_header("idempotency-key", key)
    }

    pub async fn get(&self, path: &str) -> Answer {
        self.send("GET", path, None).await
    }

    pub async fn post(&self, path: &str, body: Value) -> Answer {
        self.send("POST", path, Some(body.to_string().into())).await
    }

    pub async fn patch(&self, path: &str, body: Value) -> Answer {
        self.send("PATCH", path, Some(body.to_string().into())).await
    }

    pub async fn delete(&self, path: &str) -> Answer {
        self.send("DELETE", path, None).await
    }

    /// Posts `multipart/form-data`.
    pub async fn upload(&self, path: &str, fields: &[(&str, &str)], files: &[(&str, &[u8])]) -> Answer {
        self.upload_named(path, fields, files, "upload").await
    }

    pub async fn upload_named(
        &self,
        path: &str,
        fields: &[(&str, &str)],
        files: &[(&str, &[u8])],
        file_name: &str,
    ) -> Answer {
        const BOUNDARY: &str = "a-boundary-that-no-part-holds";
        let part = |name: &str, more: &str, content: &[u8]| {
            let head =
                format!("--{BOUNDARY}\r\nContent-Disposition: form-data; name=\"{name}\"{more}\r\n\r\n");
            [head.as_bytes(), content, b"\r\n"].concat()
        };
        let texts = fields.iter().map(|(name, text)| part(name, "", text.as_bytes()));
        let parts = texts.chain(
            files.iter().map(|(name, content)| part(name, &format!("; filename=\"{file_name}\""), content)),
        );
        let body = Vec::from_iter(parts.chain([format!("--{BOUNDARY}--\r\n").into_bytes()])).concat();
        self.with_header("content-type", &format!("multipart/form-data; boundary={BOUNDARY}"))
            .send("POST", path, Some(body))
            .await
    }

    /// Labels `body` as JSON, whatever it holds, unless this caller has a `content-type`.
    pub async fn send(&self, method: &str, path: &str, body: Option<Vec<u8>>) -> Answer {
        self.try_send(method, path, body).await.unwrap_or_else(|error| panic!("{method} {path}: {error:?}"))
    }

    /// Like [`Client::send`], but a node that is gone gives an error instead of a panic.
    pub async fn try_send(&self, method: &str, path: &str, body: Option<Vec<u8>>) -> reqwest::Result<Answer> {
        let url = format!("{}{path}", self.base_url);
        let mut request = self.http.request(method.parse().unwrap(), url).headers(self.headers.clone());
        let mut shown = format!("{method} {path:.200}");
        if let Some(body) = body {
            shown += &format!(" {:.300}", String::from_utf8_lossy(&body));
            if !self.headers.contains_key("content-type") {
                request = request.header("content-type", "application/json");
            }
            request = request.body(body);
        }
        let response = request.send().await?;
        let (status, headers) = (response.status().as_u16(), response.headers().clone());
        let path = response.url().path().to_owned();
        let bytes = response.bytes().await?.to_vec();
        Ok(Answer {
            request: shown,
            path,
            status,
            headers,
            text: String::from_utf8_lossy(&bytes).into(),
            bytes,
        })
    }
}

/// reqwest wants a TLS set-up even for plain HTTP, and is built without a default one.
#[allow(deprecated)]
fn no_tls() -> ClientConfig {
    let config = ClientConfig::builder_with_provider(rustls::crypto::ring::default_provider().into());
    let config = config.with_safe_default_protocol_versions().unwrap();
    config.with_root_certificates(RootCertStore::empty()).with_no_client_auth()
}

/// Percent-encodes a path segment or a query value.
pub fn encode(text: &str) -> String {
    url::form_urlencoded::byte_serialize(text.as_bytes()).collect::<String>().replace('+', "%20")
}
