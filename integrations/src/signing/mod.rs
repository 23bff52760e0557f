//! Signs device tokens and license files with RSA-4096, using a key in the data folder or in Google Cloud KMS.

mod breaker;
mod canonical;
mod google_auth;
mod kms;
mod local;
mod pool;
mod public_key;
mod turns;

use std::num::NonZeroUsize;
use std::thread::available_parallelism;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD, Engine};
use ledger_store::{Error, KeyFolder, Result};
use serde::Serialize;
use serde_json::{Map, Value, json};

pub use canonical::canonical_json;
pub use google_auth::Credentials;
pub use kms::{Kms, KmsKeyName};
pub use local::{prepare_next_key, rotate_key};
use pool::ThreadPool;
pub use public_key::PublicKey;
pub use turns::Requester;

pub struct Signer {
    folder: KeyFolder,
    source: Source,
    /// Reads the published keys. It is separate from the signing threads, so that neither waits for the other.
    listing: ThreadPool,
}

enum Source {
    Local(local::LocalKey),
    Kms(Box<Kms>),
}

pub struct Signed {
    /// The caller's payload, with `key_id` added.
    pub payload: Map<String, Value>,
    pub key_id: String,
    /// Base64, over the payload's [`canonical_json`].
    pub signature: String,
}

pub struct KeySet {
    /// The id of the key that signs now.
    pub current: String,
    /// The current key first.
    pub keys: Vec<PublicKey>,
}

impl Signer {
    /// Reads or creates no key until one is needed.
    pub fn new(folder: KeyFolder, kms: Option<Kms>) -> Result<Self> {
        let source = match kms {
            Some(kms) => Source::Kms(Box::new(kms)),
            None => {
                let threads = available_parallelism().unwrap_or(NonZeroUsize::MIN);
                Source::Local(local::LocalKey::start(folder.clone(), threads)?)
            }
        };
        Ok(Self { folder, source, listing: ThreadPool::start("key-listing", NonZeroUsize::MIN)? })
    }

    pub async fn sign(&self, requester: Requester, payload: &impl Serialize) -> Result<Signed> {
        let payload = object(payload)?;
        let Signature { key_id, bytes, .. } = self.sign_as(requester, payload.clone(), json_message).await?;
        Ok(Signed {
            payload: with_key_id(payload, &key_id),
            key_id,
            signature: BASE64_STANDARD.encode(bytes),
        })
    }

    /// A JSON Web Token with these claims, signed with RS256.
    pub async fn sign_jwt(&self, requester: Requester, claims: &impl Serialize) -> Result<String> {
        let Signature { message, bytes, .. } = self.sign_as(requester, object(claims)?, jwt_message).await?;
        Ok(format!("{message}.{}", BASE64_URL_SAFE_NO_PAD.encode(bytes)))
    }

    async fn sign_as(
        &self,
        requester: Requester,
        payload: Map<String, Value>,
        encode: Encode,
    ) -> Result<Signature> {
        match &self.source {
            Source::Local(local) => local.sign(requester, payload, encode).await,
            Source::Kms(kms) => kms.sign(&self.folder, requester, payload, encode).await,
        }
    }

    /// How much longer Cloud KMS is left alone after its failures.
    pub fn paused_for(&self) -> Option<Duration> {
        match &self.source {
            Source::Local(_) => None,
            Source::Kms(kms) => kms.paused_for(),
        }
    }

    /// Every key that has signed or is about to, so that nothing signed ever stops verifying.
    pub async fn keys(&self) -> Result<KeySet> {
        let folder = self.folder.clone();
        let list = move || public_key::published(&folder);
        let current = match &self.source {
            Source::Local(local) => local.key_id().await?,
            Source::Kms(kms) => {
                // A key that is already known is listed while KMS is down, too.
                if !self.listing.run(list.clone()).await?.iter().any(|key| key.id() == kms.key_id()) {
                    kms.public_key(&self.folder).await?;
                }
                kms.key_id().to_owned()
            }
        };
        let mut keys = self.listing.run(list).await?;
        keys.sort_by_key(|key| (key.id() != current, key.id().to_owned()));
        Ok(KeySet { current, keys })
    }
}

/// Makes the text to sign from a payload and the id of the key that will sign it. One kind begins with `{`, and the
/// other with base64url, so a signature on one never verifies as the other.
type Encode = fn(Map<String, Value>, &str) -> Result<String>;

struct Signature {
    key_id: String,
    message: String,
    bytes: Vec<u8>,
}

fn json_message(payload: Map<String, Value>, key_id: &str) -> Result<String> {
    canonical_json(&with_key_id(payload, key_id))
}

/// `typ` is the plain `JWT`, since some libraries refuse any other by default.
fn jwt_message(claims: Map<String, Value>, key_id: &str) -> Result<String> {
    let parts = [json!({"alg": "RS256", "typ": "JWT", "kid": key_id}), claims.into()];
    Ok(parts.map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string())).join("."))
}

fn with_key_id(mut payload: Map<String, Value>, key_id: &str) -> Map<String, Value> {
    payload.insert("key_id".to_owned(), key_id.into());
    payload
}

fn object(payload: &impl Serialize) -> Result<Map<String, Value>> {
    match serde_json::to_value(payload)? {
        Value::Object(payload) => Ok(payload),
        _ => Err(Error::Internal("only an object can be signed".to_owned())),
    }
}

fn busy() -> Error {
    Error::Unavailable("Too many requests are waiting for a signature; try again".to_owned())
}
