//! Access tokens for Google's APIs, from the source that the operator configured. No other source is tried.

use std::time::{Duration, Instant, SystemTime};

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use ring::signature::RsaKeyPair;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::sync::Mutex;

use super::kms::{KmsError, request_json, require_secure_url};
use super::local::{parse_private, rs256};
use crate::http::HttpClient;

const SCOPE: &str = "https://www.googleapis.com/auth/cloudkms";
const METADATA_PATH: &str = "/computeMetadata/v1/instance/service-accounts/default/token";
const ASSERTION_SECONDS: u64 = 3_600;
const RENEWED_BEFORE_EXPIRY: Duration = Duration::from_secs(60);

pub struct Credentials {
    source: Source,
    /// The last token, and when it was fetched.
    cached: Mutex<Option<(Instant, Token)>>,
}

enum Source {
    Fixed(String),
    ServiceAccount(Box<(Account, RsaKeyPair)>),
    MetadataServer { url: String, http: HttpClient },
}

#[derive(Deserialize)]
struct Account {
    client_email: String,
    private_key_id: String,
    private_key: String,
    token_uri: String,
}

#[derive(Deserialize)]
struct Token {
    access_token: String,
    expires_in: u64,
}

impl Credentials {
    pub fn access_token(token: &str) -> Self {
        Self::of(Source::Fixed(token.trim().to_owned()))
    }

    /// From the text of a service account's key file. The error never quotes it.
    pub fn service_account(json: &str) -> Result<Self, String> {
        let account: Account = serde_json::from_str(json).map_err(|_| {
            "must be a service account's JSON key, with client_email, private_key_id, private_key and token_uri"
        })?;
        require_secure_url(&account.token_uri).map_err(|problem| format!("its token_uri {problem}"))?;
        let (key, _) =
            parse_private(&account.private_key).ok_or("its private_key is not an RSA key in PEM")?;
        Ok(Self::of(Source::ServiceAccount(Box::new((account, key)))))
    }

    pub fn metadata_server(url: &str) -> Result<Self, String> {
        if !reqwest::Url::parse(url).is_ok_and(|url| matches!(url.scheme(), "http" | "https")) {
            return Err("must be an http:// URL".to_owned());
        }
        let http = HttpClient::without_proxy().map_err(|error| error.to_string())?;
        Ok(Self::of(Source::MetadataServer {
            url: format!("{}{METADATA_PATH}", url.trim_end_matches('/')),
            http,
        }))
    }

    fn of(source: Source) -> Self {
        Self { source, cached: Mutex::default() }
    }

    pub(super) async fn token(&self, http: &HttpClient) -> Result<String, KmsError> {
        let mut cached = self.cached.lock().await;
        if let Some((fetched_at, token)) = &*cached
            && fetched_at.elapsed() + RENEWED_BEFORE_EXPIRY < Duration::from_secs(token.expires_in)
        {
            return Ok(token.access_token.clone());
        }
        let request = match &self.source {
            Source::Fixed(token) => return Ok(token.clone()),
            Source::MetadataServer { url, http } => http.get(url).header("Metadata-Flavor", "Google"),
            Source::ServiceAccount(service_account) => {
                let (account, key) = &**service_account;
                http.post(&account.token_uri).form(&[
                    ("grant_type", "urn:ietf:params:oauth:grant-type:jwt-bearer"),
                    ("assertion", &assertion(account, key)?),
                ])
            }
        };
        let token = request_json("the request for an access token", request).await?;
        Ok(cached.insert((Instant::now(), token)).1.access_token.clone())
    }

    pub(super) async fn invalidate(&self, refused: &str) {
        self.cached.lock().await.take_if(|(_, token)| token.access_token == refused);
    }
}

/// The JWT that a service account trades for an access token (RFC 7523).
fn assertion(account: &Account, key: &RsaKeyPair) -> Result<String, KmsError> {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
    let header = json!({"alg": "RS256", "typ": "JWT", "kid": account.private_key_id});
    let claims = json!({
        "iss": account.client_email, "scope": SCOPE, "aud": account.token_uri,
        "iat": now, "exp": now + ASSERTION_SECONDS,
    });
    let encode = |part: Value| BASE64_URL_SAFE_NO_PAD.encode(part.to_string());
    let message = format!("{}.{}", encode(header), encode(claims));
    let signature = rs256(key, &message).map_err(|error| KmsError::Permanent(error.to_string()))?;
    Ok(format!("{message}.{}", BASE64_URL_SAFE_NO_PAD.encode(signature)))
}
