//! Fetches a provider's key set (JWKS).

use std::time::{Duration, Instant};

use jsonwebtoken::DecodingKey;
use serde::Deserialize;
use serde_json::Value;
use url::Url;

use super::discovery::{Discovery, get};
use crate::http::{HttpClient, header};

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
        let fetch = async { get::<Jwks>(&self.http, "the key set", self.jwks_url().await?.as_str()).await };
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
        match &self.jwks_url {
            Some(url) => Ok(url.clone()),
            None => Discovery::fetch(&self.http, &self.issuer).await?.url("jwks_uri"),
        }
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
