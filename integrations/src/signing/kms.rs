//! Signs with one key version in Google Cloud KMS, over its REST API, and trusts no answer unchecked.

use std::str::FromStr;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use crc::{CRC_32_ISCSI, Crc};
use ledger::{Error, KeyFolder, Result};
use reqwest::{RequestBuilder, Url};
use ring::digest::{SHA256, digest};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value, json};
use tokio::sync::{OnceCell, Semaphore};
use tokio::time::{Instant, sleep, timeout_at};

use super::{Credentials, Draft, PublicKey, Signed};
use crate::http::{self, Http, StatusCode};

const ALGORITHM: &str = "RSA_SIGN_PKCS1_4096_SHA256";
const CRC32C: Crc<u32> = Crc::<u32>::new(&CRC_32_ISCSI);
const IN_FLIGHT_MAX: usize = 256;
/// Before each further attempt.
const PAUSES: [Duration; 2] = [Duration::from_millis(100), Duration::from_millis(400)];
const ATTEMPT_DEADLINE: Duration = Duration::from_secs(2);
/// For a signature, with all that it needs first.
const DEADLINE: Duration = Duration::from_millis(4_500);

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
    http: Http,
    credentials: Credentials,
    public_key: OnceCell<PublicKey>,
    in_flight: Semaphore,
}

pub(super) enum Failure {
    /// Worth another attempt.
    Passing(String),
    /// Worth one with another access token.
    Unauthenticated(String),
    Lasting(String),
}

/// Protobuf's JSON leaves out what is false or empty, and writes 64-bit numbers as text.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct PublicKeyAnswer {
    name: String,
    algorithm: String,
    pem: String,
    pem_crc32c: Value,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct SignAnswer {
    name: String,
    signature: String,
    signature_crc32c: Value,
    verified_digest_crc32c: bool,
}

impl Kms {
    /// The error is about `endpoint`.
    pub fn new(
        KmsKeyName(name): KmsKeyName,
        endpoint: &str,
        credentials: Credentials,
    ) -> Result<Self, String> {
        check_private(endpoint)?;
        Ok(Self {
            url: format!("{}/v1/{name}", endpoint.trim_end_matches('/')),
            name,
            http: Http::new().map_err(|error| error.to_string())?,
            credentials,
            public_key: OnceCell::new(),
            in_flight: Semaphore::new(IN_FLIGHT_MAX),
        })
    }

    pub(super) fn key_id(&self) -> &str {
        &self.name
    }

    pub(super) async fn sign(&self, folder: &KeyFolder, payload: Map<String, Value>) -> Result<Signed> {
        let _place = self.in_flight.try_acquire().map_err(|_| super::busy())?;
        let deadline = Instant::now() + DEADLINE;
        let (key, draft) = (self.public_key(folder).await?, Draft::new(payload, &self.name)?);
        let signature = timeout_at(deadline, retry(|| self.try_sign(key, &draft.message))).await;
        Ok(draft.signed(&signature.map_err(|_| too_slow())??))
    }

    /// Fetched once, and published in `folder`.
    pub(super) async fn public_key(&self, folder: &KeyFolder) -> Result<&PublicKey> {
        let known = self.public_key.get_or_try_init(|| async {
            let (key, folder) = (retry(|| self.try_public_key()).await?, folder.clone());
            tokio::task::spawn_blocking(move || key.publish(&folder).map(|()| key)).await?
        });
        tokio::time::timeout(DEADLINE, known).await.map_err(|_| too_slow())?
    }

    async fn try_public_key(&self) -> Result<PublicKey, Failure> {
        let request = self.http.get(format!("{}/publicKey", self.url));
        let answer: PublicKeyAnswer = self.call("getPublicKey", request).await?;
        require(answer.name == self.name, "getPublicKey answered for another key")?;
        require(
            has_checksum(answer.pem.as_bytes(), &answer.pem_crc32c),
            "the public key fails its checksum",
        )?;
        if answer.algorithm != ALGORITHM {
            let problem = format!("the key's algorithm is {:.60}, and must be {ALGORITHM}", answer.algorithm);
            return Err(Failure::Lasting(problem));
        }
        PublicKey::named(&self.name, &answer.pem)
            .ok_or_else(|| Failure::Lasting("the public key is not an RSA key of 4096 bits".to_owned()))
    }

    async fn try_sign(&self, key: &PublicKey, message: &str) -> Result<Vec<u8>, Failure> {
        let digest = digest(&SHA256, message.as_bytes());
        let body = json!({
            "digest": {"sha256": BASE64_STANDARD.encode(digest)},
            "digestCrc32c": CRC32C.checksum(digest.as_ref()).to_string(),
        });
        let request = self.http.post(format!("{}:asymmetricSign", self.url)).json(&body);
        let answer: SignAnswer = self.call("asymmetricSign", request).await?;
        let signature = BASE64_STANDARD.decode(&answer.signature).unwrap_or_default();
        require(answer.name == self.name, "asymmetricSign answered for another key")?;
        require(answer.verified_digest_crc32c, "the digest's checksum was not verified")?;
        require(has_checksum(&signature, &answer.signature_crc32c), "the signature fails its checksum")?;
        require(key.verifies(message, &signature), "the signature does not match the public key")?;
        Ok(signature)
    }

    async fn call<T: DeserializeOwned>(&self, method: &str, request: RequestBuilder) -> Result<T, Failure> {
        let token = self.credentials.token(&self.http).await?;
        let answer = exchange(method, request.bearer_auth(&token)).await;
        if matches!(answer, Err(Failure::Unauthenticated(_))) {
            self.credentials.forget(&token).await;
        }
        answer
    }
}

async fn retry<T, F: Future<Output = Result<T, Failure>>>(attempt: impl Fn() -> F) -> Result<T> {
    let mut pauses = PAUSES.into_iter();
    loop {
        match (attempt().await, pauses.next()) {
            (Ok(outcome), _) => return Ok(outcome),
            (Err(Failure::Passing(cause) | Failure::Unauthenticated(cause)), Some(pause)) => {
                tracing::warn!(%cause, "trying Cloud KMS again");
                sleep(pause).await;
            }
            (Err(Failure::Passing(cause) | Failure::Unauthenticated(cause) | Failure::Lasting(cause)), _) => {
                return Err(unavailable(&cause));
            }
        }
    }
}

pub(super) async fn exchange<T: DeserializeOwned>(what: &str, request: RequestBuilder) -> Result<T, Failure> {
    let answer = http::send(request.timeout(ATTEMPT_DEADLINE)).await;
    let http::Answer { status, body, .. } =
        answer.map_err(|error| Failure::Passing(format!("{what} failed: {error}")))?;
    if status.is_success() {
        return serde_json::from_slice(&body)
            .map_err(|_| Failure::Passing(format!("{what} got a malformed answer")));
    }
    // An API names its error in `status`, and OAuth in `error`. Their messages may hold an email, so they stay out.
    let error = &serde_json::from_slice::<Value>(&body).unwrap_or_default()["error"];
    let code = error["status"].as_str().or(error.as_str()).unwrap_or_default();
    let cause = format!("{what} was answered {} {code:.60}", status.as_u16());
    let is_damaged = error["message"].as_str().is_some_and(|message| message.contains("checksum"));
    Err(match status {
        StatusCode::UNAUTHORIZED => Failure::Unauthenticated(cause),
        StatusCode::REQUEST_TIMEOUT | StatusCode::TOO_MANY_REQUESTS => Failure::Passing(cause),
        _ if status.is_server_error() || is_damaged => Failure::Passing(cause),
        _ => Failure::Lasting(cause),
    })
}

/// Credentials never cross a network in the clear.
pub(super) fn check_private(url: &str) -> Result<(), String> {
    let is_private = |url: Url| match url.scheme() {
        "http" => matches!(url.host_str(), Some("localhost" | "127.0.0.1" | "[::1]")),
        scheme => scheme == "https",
    };
    let problem = "must be an https:// URL, or an http:// one on localhost";
    if Url::parse(url).is_ok_and(is_private) { Ok(()) } else { Err(problem.to_owned()) }
}

fn has_checksum(bytes: &[u8], claimed: &Value) -> bool {
    let claimed = claimed.as_u64().or_else(|| claimed.as_str()?.parse().ok());
    claimed == Some(CRC32C.checksum(bytes).into())
}

fn require(holds: bool, otherwise: &str) -> Result<(), Failure> {
    if holds { Ok(()) } else { Err(Failure::Passing(otherwise.to_owned())) }
}

fn too_slow() -> Error {
    unavailable("no answer in time")
}

/// The cause is the operator's business, not the caller's.
fn unavailable(cause: &str) -> Error {
    tracing::error!(%cause, "Cloud KMS failed");
    Error::Unavailable("The signing service is unavailable; the server's log has the cause".to_owned())
}
