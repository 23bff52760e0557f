//! The pinned public keys.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use ring::signature::{RSA_PKCS1_2048_8192_SHA256, UnparsedPublicKey};
use serde::Deserialize;
use serde_json::Value;
use spki::der::DecodePem;
use spki::{ObjectIdentifier, SubjectPublicKeyInfoOwned};

use crate::canonical::canonical;
use crate::{Error, Flaw};

const RSA: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.113549.1.1.1");
const PEM_END: &str = "-----END PUBLIC KEY-----";

pub struct PinnedKeys(Vec<UnparsedPublicKey<Vec<u8>>>);

#[derive(Deserialize)]
struct KeySet {
    keys: Vec<PublishedKey>,
}

#[derive(Deserialize)]
struct PublishedKey {
    pem: String,
}

impl PinnedKeys {
    pub fn parse(text: &str) -> Result<Self, Error> {
        let pems = match serde_json::from_str::<KeySet>(text) {
            Ok(set) => set.keys.into_iter().map(|key| key.pem).collect(),
            Err(_) => text.to_owned(),
        };
        let keys: Option<Vec<_>> = pems.trim().split_inclusive(PEM_END).map(rsa_key).collect();
        keys.filter(|keys| !keys.is_empty()).map(Self).ok_or_else(|| {
            Error::Setup("public_keys must be license-keys.json, or RSA public keys in PEM".to_owned())
        })
    }

    pub fn verify(&self, payload: &Value, signature: &Value) -> Result<(), Flaw> {
        let signature =
            signature.as_str().and_then(|text| STANDARD.decode(text).ok()).ok_or(Flaw::Malformed)?;
        let signed = canonical(payload);
        Flaw::BadSignature.unless(self.0.iter().any(|key| key.verify(signed.as_bytes(), &signature).is_ok()))
    }
}

fn rsa_key(pem: &str) -> Option<UnparsedPublicKey<Vec<u8>>> {
    let info =
        SubjectPublicKeyInfoOwned::from_pem(pem.trim()).ok().filter(|info| info.algorithm.oid == RSA)?;
    Some(UnparsedPublicKey::new(&RSA_PKCS1_2048_8192_SHA256, info.subject_public_key.as_bytes()?.to_vec()))
}
