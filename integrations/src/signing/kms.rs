//! Signs with one key version in Google Cloud KMS, over its REST API, and verifies every response.

use std::str::FromStr;
use std::time::{Duration, Instant};

use backon::{ExponentialBuilder, Retryable};
use base64::prelude::{BASE64_STANDARD, Engine};
use chrono::{DateTime, Utc};
use crc::{CRC_32_ISCSI, Crc};
use ledger_store::{Error, KeyFolder, Result};
use reqwest::{RequestBuilder, Url};
use ring::digest::{SHA256, digest};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value, json};
use tokio::sync::OnceCell;
use tokio::time::timeout;

use super::breaker::{Breaker, Outcome};
use super::turns::{Requester, Turns};
use super::{Credentials, Encode, PublicKey, Signature};
use crate::http::{self, HttpClient, StatusCode, header};

const ALGORITHM: &str = "RSA_SIGN_PKCS1_4096_SHA256";
const CRC32C: Crc<u32> = Crc::<u32>::new(&CRC_32_ISCSI);
const IN_FLIGHT_MAX: usize = 64;
const WAITING_MAX: usize = 256;
/// Two retries, after 100 ms and 400 ms.
const BACKOFF: ExponentialBuilder =
    ExponentialBuilder::new().with_min_delay(Duration::from_millis(100)).with_factor(4.0).with_max_times(2);
const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(2);
/// For a signature or the public key, including the retries and the access token.
const TIMEOUT: Duration = Duration::from_millis(4_500);

/// The resource name of a key version.
#[derive(Clone)]
pub struct KmsKeyName(String);

impl FromStr for KmsKeyName {
    type Err = &'static str;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        const COLLECTIONS: [&str; 5] =
            ["projects", "locations", "keyRings", "cryptoKeys", "cryptoKeyVersions"];
        let is_id = |id: &&str| {
            !id.is_empty()
                && !id.starts_with('.')
                && id.chars().all(|c| c.is_ascii_alphanumeric() || "-_.:".contains(c))
        };
        let parts = Vec::from_iter(name.split('/'));
        let is_version = parts.len() == 2 * COLLECTIONS.len()
            && parts.iter().step_by(2).eq(&COLLECTIONS)
            && parts.iter().all(is_id);
        is_version.then(|| Self(name.to_owned())).ok_or(
            "LEDGER_KMS_KEY_NAME must name a key version: \
            projects/PROJECT/locations/LOCATION/keyRings/RING/cryptoKeys/KEY/cryptoKeyVersions/N",
        )
    }
}

pub struct Kms {
    name: String,
    url: String,
    http: HttpClient,
    credentials: Credentials,
    public_key: OnceCell<PublicKey>,
    turns: Turns,
    breaker: Breaker,
}

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(super) enum KmsError {
    /// A retry may succeed.
    Transient(String),
    /// A retry with a new access token may succeed.
    Unauthenticated(String),
    /// A retry must wait, and so must every other call. Holds the `Retry-After`, or zero.
    Throttled(String, Duration),
    Permanent(String),
    /// No call was made.
    #[error("calls are paused")]
    Paused,
}

/// Protobuf's JSON leaves out what is false or empty, and writes 64-bit numbers as text.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct PublicKeyResponse {
    name: String,
    algorithm: String,
    pem: String,
    pem_crc32c: Value,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct SignResponse {
    name: String,
    signature: String,
    signature_crc32c: Value,
    verified_digest_crc32c: bool,
}

impl Kms {
    /// An error describes what is wrong with `endpoint`.
    pub fn new(
        KmsKeyName(name): KmsKeyName,
        endpoint: &str,
        credentials: Credentials,
    ) -> Result<Self, String> {
        require_secure_url(endpoint)?;
        Ok(Self {
            url: format!("{}/v1/{name}", endpoint.trim_end_matches('/')),
            name,
            http: HttpClient::new().map_err(|error| error.to_string())?,
            credentials,
            public_key: OnceCell::new(),
            turns: Turns::new(IN_FLIGHT_MAX, WAITING_MAX),
            breaker: Breaker::default(),
        })
    }

    pub(super) fn key_id(&self) -> &str {
        &self.name
    }

    pub(super) fn paused_for(&self) -> Option<Duration> {
        self.breaker.paused_for(Instant::now())
    }

    pub(super) async fn sign(
        &self,
        folder: &KeyFolder,
        requester: Requester,
        payload: Map<String, Value>,
        encode: Encode,
    ) -> Result<Signature> {
        let _turn = self.turns.take(requester).await?;
        let (key, message) = (self.public_key(folder).await?, encode(payload, &self.name)?);
        let bytes = self.retry(|| self.try_sign(key, &message)).await?;
        Ok(Signature { key_id: self.name.clone(), message, bytes })
    }

    /// Fetched once, and published in `folder`.
    pub(super) async fn public_key(&self, folder: &KeyFolder) -> Result<&PublicKey> {
        let known = self.public_key.get_or_try_init(|| async {
            let (key, folder) = (self.retry(|| self.try_public_key()).await?, folder.clone());
            tokio::task::spawn_blocking(move || key.publish(&folder).map(|()| key)).await?
        });
        // Callers take turns to fetch it. One whose turn comes at once has time for all its attempts.
        timeout(2 * TIMEOUT, known).await.map_err(|_| super::busy())?
    }

    /// Logs the cause of a failure for the operator, and keeps it out of the caller's error.
    async fn retry<T, F: Future<Output = Result<T, KmsError>>>(&self, attempt: impl Fn() -> F) -> Result<T> {
        let _probe = timeout(TIMEOUT, self.breaker.wait_for_probe()).await.map_err(|_| super::busy())?;
        let attempts = attempt
            .retry(BACKOFF)
            .when(|failure| matches!(failure, KmsError::Transient(_) | KmsError::Unauthenticated(_)))
            .notify(|cause, _| tracing::warn!(%cause, "trying Cloud KMS again"));
        let timed_out = |_| Err(KmsError::Transient("no answer in time".to_owned()));
        let result = timeout(TIMEOUT, attempts).await.unwrap_or_else(timed_out);
        let outcome = match &result {
            Ok(_) => Outcome::Success,
            Err(KmsError::Paused) => return Err(unavailable()),
            Err(KmsError::Throttled(_, retry_after)) => Outcome::Throttled(*retry_after),
            Err(_) => Outcome::Failure,
        };
        self.breaker.record(outcome, Instant::now());
        result.map_err(|cause| {
            let paused_for = self.paused_for().map(tracing::field::debug);
            tracing::error!(%cause, paused_for, "Cloud KMS failed");
            unavailable()
        })
    }

    async fn try_public_key(&self) -> Result<PublicKey, KmsError> {
        let request = self.http.get(format!("{}/publicKey", self.url));
        let response: PublicKeyResponse = self.call("getPublicKey", request).await?;
        require(response.name == self.name, "getPublicKey answered for another key")?;
        require(
            has_checksum(response.pem.as_bytes(), &response.pem_crc32c),
            "the public key fails its checksum",
        )?;
        if response.algorithm != ALGORITHM {
            let problem =
                format!("the key's algorithm is {:.60}, and must be {ALGORITHM}", response.algorithm);
            return Err(KmsError::Permanent(problem));
        }
        PublicKey::named(&self.name, &response.pem)
            .ok_or_else(|| KmsError::Permanent("the public key is not an RSA key of 4096 bits".to_owned()))
    }

    async fn try_sign(&self, key: &PublicKey, message: &str) -> Result<Vec<u8>, KmsError> {
        let digest = digest(&SHA256, message.as_bytes());
        let body = json!({
            "digest": {"sha256": BASE64_STANDARD.encode(digest)},
            "digestCrc32c": CRC32C.checksum(digest.as_ref()).to_string(),
        });
        let request = self.http.post(format!("{}:asymmetricSign", self.url)).json(&body);
        let response: SignResponse = self.call("asymmetricSign", request).await?;
        let signature = BASE64_STANDARD.decode(&response.signature).unwrap_or_default();
        require(response.name == self.name, "asymmetricSign answered for another key")?;
        require(response.verified_digest_crc32c, "the digest's checksum was not verified")?;
        require(has_checksum(&signature, &response.signature_crc32c), "the signature fails its checksum")?;
        require(key.verifies(message, &signature), "the signature does not match the public key")?;
        Ok(signature)
    }

    async fn call<T: DeserializeOwned>(&self, method: &str, request: RequestBuilder) -> Result<T, KmsError> {
        if self.paused_for().is_some() {
            return Err(KmsError::Paused);
        }
        let token = self.credentials.token(&self.http).await?;
        let response = request_json(method, request.bearer_auth(&token)).await;
        if matches!(response, Err(KmsError::Unauthenticated(_))) {
            self.credentials.invalidate(&token).await;
        }
        response
    }
}

pub(super) async fn request_json<T: DeserializeOwned>(
    what: &str,
    request: RequestBuilder,
) -> Result<T, KmsError> {
    let response = http::send(request.timeout(ATTEMPT_TIMEOUT)).await;
    let http::Response { status, headers, body } =
        response.map_err(|error| KmsError::Transient(format!("{what} failed: {error}")))?;
    if status.is_success() {
        return serde_json::from_slice(&body)
            .map_err(|_| KmsError::Transient(format!("{what} got a malformed answer")));
    }
    // An API names its error in `status`, and OAuth in `error`. Their messages may hold an email, so they stay out.
    let error = &serde_json::from_slice::<Value>(&body).unwrap_or_default()["error"];
    let code = error["status"].as_str().or(error.as_str()).unwrap_or_default();
    let cause = format!("{what} was answered {} {code:.60}", status.as_u16());
    let is_corrupted_in_transit =
        error["message"].as_str().is_some_and(|message| message.contains("checksum"));
    let retry_after =
        headers.get(header::RETRY_AFTER).and_then(|value| parse_retry_after(value.to_str().ok()?));
    Err(match status {
        _ if status == StatusCode::TOO_MANY_REQUESTS || retry_after.is_some() => {
            KmsError::Throttled(cause, retry_after.unwrap_or_default())
        }
        StatusCode::UNAUTHORIZED => KmsError::Unauthenticated(cause),
        StatusCode::REQUEST_TIMEOUT => KmsError::Transient(cause),
        _ if status.is_server_error() || is_corrupted_in_transit => KmsError::Transient(cause),
        _ => KmsError::Permanent(cause),
    })
}

/// Seconds, or a date that has not passed (RFC 9110).
fn parse_retry_after(text: &str) -> Option<Duration> {
    let until_date = || (DateTime::parse_from_rfc2822(text).ok()?.to_utc() - Utc::now()).to_std().ok();
    text.parse().ok().map(Duration::from_secs).or_else(until_date)
}

/// Requires HTTPS except on localhost, so that credentials never cross a network unencrypted.
pub(super) fn require_secure_url(url: &str) -> Result<(), String> {
    let is_secure = |url: Url| match url.scheme() {
        "http" => matches!(url.host_str(), Some("localhost" | "127.0.0.1" | "[::1]")),
        scheme => scheme == "https",
    };
    let problem = "must be an https:// URL, or an http:// one on localhost";
    if Url::parse(url).is_ok_and(is_secure) { Ok(()) } else { Err(problem.to_owned()) }
}

fn has_checksum(bytes: &[u8], claimed: &Value) -> bool {
    let claimed = claimed.as_u64().or_else(|| claimed.as_str()?.parse().ok());
    claimed == Some(CRC32C.checksum(bytes).into())
}

fn require(holds: bool, otherwise: &str) -> Result<(), KmsError> {
    if holds { Ok(()) } else { Err(KmsError::Transient(otherwise.to_owned())) }
}

fn unavailable() -> Error {
    Error::Unavailable("The signing service is unavailable; the server's log has the cause".to_owned())
}
