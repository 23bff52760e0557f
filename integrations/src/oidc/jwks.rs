//! Fetches a provider's key set (JWKS), and the discovery document that points to it.

use std::time::{Duration, Instant};

use jsonwebtoken::DecodingKey;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use url::Url;

use crate::http::{self, HttpClient, header};

/// For discovery and keys together, since a request waits for them.
const TIMEOUT: Duration = Duration::from_secs(4);
/// Bounds how long a withdrawn key is still accepted.
const FRESH_SECONDS_MAX: u64 = 600;

pub struct JwksSource {
    pub http: HttpClient,
    pub issuer: String,
    pub jwks_url: Option<Url>,
}

pub struct KeySet {
    keys: Vec<(Option<String>, DecodingKey)>,
    pub fetched_at: Instant,
    pub fresh_for: Duration,
}

impl KeySet {
    /// A token without a key id matches only if the provider has exactly one key.
    pub fn key(&self, id: Option<&str>) -> Option<&DecodingKey> {
        let fits = |own: Option<&str>| if id.is_some() { own == id } else { self.keys.len() == 1 };
        self.keys.iter().find(|(own, _)| fits(own.as_deref())).map(|(_, key)| key)
    }
}

impl JwksSource {
    pub async fn fetch(&self) -> Result<KeySet, String> {
        #[derive(Deserialize)]
        struct Jwks {
            keys: Vec<Value>,
        }
        let fetch = async { self.get::<Jwks>("the key set", self.jwks_url().await?.as_str()).await };
        let (jwks, headers) = tokio::time::timeout(TIMEOUT, fetch)
            .await
            .map_err(|_| "the provider did not answer in time")??;
        let with_id = |jwk: &Value| Some((jwk["kid"].as_str().map(str::to_owned), signing_key(jwk)?));
        let keys: Vec<_> = jwks.keys.iter().filter_map(with_id).collect();
        if keys.is_empty() {
            return Err("the key set has no key for RS256 or ES256".to_owned());
        }
        let fresh_seconds = max_age(&headers).unwrap_or(u64::MAX).min(FRESH_SECONDS_MAX);
        Ok(KeySet { keys, fetched_at: Instant::now(), fresh_for: Duration::from_secs(fresh_seconds) })
    }

    async fn jwks_url(&self) -> Result<Url, String> {
        #[derive(Deserialize)]
        struct Discovery {
            issuer: String,
            jwks_uri: String,
        }
        if let Some(url) = &self.jwks_url {
            return Ok(url.clone());
        }
        let url = format!("{}/.well-known/openid-configuration", self.issuer.trim_end_matches('/'));
        let (Discovery { issuer, jwks_uri }, _) = self.get("the discovery document", &url).await?;
        if issuer != self.issuer {
            return Err(format!(
                "the provider calls itself {issuer:?}, which LEDGER_OIDC_ISSUER must match exactly"
            ));
        }
        let is_as_secure = |url: &Url| url.scheme() == "https" || issuer.starts_with("http://");
        Url::parse(&jwks_uri)
            .ok()
            .filter(is_as_secure)
            .ok_or_else(|| "the provider's jwks_uri is not an https URL".to_owned())
    }

    async fn get<T: DeserializeOwned>(
        &self,
        what: &str,
        url: &str,
    ) -> Result<(T, header::HeaderMap), String> {
        let response =
            http::send(self.http.get(url)).await.map_err(|error| format!("cannot get {what}: {error}"))?;
        if !response.status.is_success() {
            return Err(format!("cannot get {what}: the provider answered {}", response.status));
        }
        let document =
            serde_json::from_slice(&response.body).map_err(|error| format!("cannot read {what}: {error}"))?;
        Ok((document, response.headers))
    }
}

/// `None` unless this is a signing key for RS256 or ES256. A set may hold other keys too.
fn signing_key(jwk: &Value) -> Option<DecodingKey> {
    let text = |name: &str| jwk[name].as_str();
    let (algorithm, key) = match (text("kty")?, text("crv")) {
        ("RSA", _) => ("RS256", DecodingKey::from_rsa_components(text("n")?, text("e")?)),
        ("EC", Some("P-256")) => ("ES256", DecodingKey::from_ec_components(text("x")?, text("y")?)),
        _ => return None,
    };
    let allows = |name, wanted| text(name).is_none_or(|value| value == wanted);
    key.ok().filter(|_| allows("use", "sig") && allows("alg", algorithm))
}

fn max_age(headers: &header::HeaderMap) -> Option<u64> {
    let mut directives = headers.get(header::CACHE_CONTROL)?.to_str().ok()?.split(',');
    directives.find_map(|directive| directive.trim().strip_prefix("max-age=")?.parse().ok())
}
