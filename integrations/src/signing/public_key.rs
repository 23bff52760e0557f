//! Public keys. Each is written to the key folder before its private key first signs, and is never removed.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use ledger_store::{Error, KeyFolder, Result};
use ring::digest::{SHA256, digest};
use ring::signature::{RSA_PKCS1_2048_8192_SHA256, RsaPublicKeyComponents};
use rsa::RsaPublicKey;
use rsa::pkcs8::{DecodePublicKey, EncodePublicKey, LineEnding};
use rsa::traits::PublicKeyParts;
use serde::{Deserialize, Serialize};

pub(super) const KEY_BITS: usize = 4096;
const FILE_PREFIX: &str = "license-public-";
const FILE_SUFFIX: &str = ".json";

/// Serializes as a JWK that also has `pem`.
#[derive(Clone, Serialize)]
pub struct PublicKey {
    kid: String,
    kty: &'static str,
    alg: &'static str,
    #[serde(rename = "use")]
    purpose: &'static str,
    n: String,
    e: String,
    pem: String,
    #[serde(skip)]
    components: RsaPublicKeyComponents<Vec<u8>>,
}

#[derive(Serialize, Deserialize)]
struct Stored {
    kid: String,
    pem: String,
}

impl PublicKey {
    /// Its id is its JWK thumbprint (RFC 7638). `None` unless the key is of our size.
    pub(super) fn of(key: &RsaPublicKey) -> Option<Self> {
        let pem = key.to_public_key_pem(LineEnding::LF).ok().filter(|_| key.n().bits() == KEY_BITS)?;
        let components = RsaPublicKeyComponents { n: key.n().to_bytes_be(), e: key.e().to_bytes_be() };
        let [n, e] = [&components.n, &components.e].map(|number| BASE64_URL_SAFE_NO_PAD.encode(number));
        let thumbprint = digest(&SHA256, format!(r#"{{"e":"{e}","kty":"RSA","n":"{n}"}}"#).as_bytes());
        let kid = BASE64_URL_SAFE_NO_PAD.encode(thumbprint);
        Some(Self { kid, kty: "RSA", alg: "RS256", purpose: "sig", n, e, pem, components })
    }

    pub(super) fn named(kid: &str, pem: &str) -> Option<Self> {
        Some(Self { kid: kid.to_owned(), ..Self::of(&RsaPublicKey::from_public_key_pem(pem).ok()?)? })
    }

    pub fn id(&self) -> &str {
        &self.kid
    }

    pub fn pem(&self) -> &str {
        &self.pem
    }

    pub(super) fn verifies(&self, message: &str, signature: &[u8]) -> bool {
        self.components.verify(&RSA_PKCS1_2048_8192_SHA256, message.as_bytes(), signature).is_ok()
    }

    pub(super) fn publish(&self, folder: &KeyFolder) -> Result<()> {
        let hash = hex::encode(&digest(&SHA256, self.kid.as_bytes()).as_ref()[..16]);
        let name = format!("{FILE_PREFIX}{hash}{FILE_SUFFIX}");
        let stored = Stored { kid: self.kid.clone(), pem: self.pem.clone() };
        let text = folder.read_or_create(&name, || Ok(serde_json::to_string(&stored)?))?;
        if parse(&text).ok_or_else(|| folder.damaged(&name))?.pem != self.pem {
            return Err(Error::Internal(format!("keys/{name} holds another key under the id {}", self.kid)));
        }
        Ok(())
    }
}

pub(super) fn published(folder: &KeyFolder) -> Result<Vec<PublicKey>> {
    let mut keys = Vec::new();
    for name in folder.names()? {
        if name.starts_with(FILE_PREFIX)
            && name.ends_with(FILE_SUFFIX)
            && let Some(text) = folder.read(&name)?
        {
            keys.push(parse(&text).ok_or_else(|| folder.damaged(&name))?);
        }
    }
    Ok(keys)
}

fn parse(text: &str) -> Option<PublicKey> {
    let Stored { kid, pem } = serde_json::from_str(text).ok()?;
    PublicKey::named(&kid, &pem)
}
