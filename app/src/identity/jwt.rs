//! JSON Web Tokens, signed and checked on ring. jsonwebtoken's own backends would add a second crypto library.

use std::sync::Once;

use jsonwebtoken::crypto::{CryptoProvider, JwtSigner, JwtVerifier, KeyUtils};
use jsonwebtoken::errors::{Error as JwtError, ErrorKind};
use jsonwebtoken::signature::{Error as SignatureError, Signer, Verifier};
use jsonwebtoken::{
    Algorithm, AlgorithmFamily, DecodingKey, DecodingKeyKind, EncodingKey, Header, Validation,
};
use ledger_domain::Refusal;
use ledger_store::{Error, Result};
use ring::rand::SystemRandom;
use ring::signature::{
    ECDSA_P256_SHA256_FIXED, ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, RSA_PKCS1_2048_8192_SHA256,
    RsaPublicKeyComponents, UnparsedPublicKey,
};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

/// How far an issuer's clock may be ahead of ours. Expiry has no such allowance.
const CLOCK_LEAD_SECONDS_MAX: u64 = 60;

/// A token that nobody has checked. What it says serves only to choose the key to check it with.
pub struct Unchecked<'token> {
    token: &'token str,
    pub issuer: String,
    pub key_id: Option<String>,
}

impl<'token> Unchecked<'token> {
    pub fn parse(token: &'token str) -> Result<Self, Refusal> {
        #[derive(Deserialize)]
        struct Claims {
            iss: String,
        }
        let parsed = jsonwebtoken::dangerous::insecure_decode::<Claims>(token).map_err(refusal)?;
        if !matches!(parsed.header.alg, Algorithm::RS256 | Algorithm::ES256) {
            return Err(refusal(ErrorKind::InvalidAlgorithm.into()));
        }
        Ok(Self { token, issuer: parsed.claims.iss, key_id: parsed.header.kid })
    }

    /// The key decides the algorithm; the token has no say.
    pub fn check<T: DeserializeOwned>(
        &self,
        key: &DecodingKey,
        issuer: &str,
        audiences: &[impl ToString],
    ) -> Result<T, Refusal> {
        install_ring();
        let is_rsa = key.family() == AlgorithmFamily::Rsa;
        let mut rules = Validation::new(if is_rsa { Algorithm::RS256 } else { Algorithm::ES256 });
        rules.set_required_spec_claims(&["exp", "iss", "aud"]);
        rules.set_issuer(&[issuer]);
        rules.set_audience(audiences);
        rules.validate_nbf = true;
        rules.leeway = CLOCK_LEAD_SECONDS_MAX;
        rules.reject_tokens_expiring_in_less_than = CLOCK_LEAD_SECONDS_MAX;
        Ok(jsonwebtoken::decode(self.token, key, &rules).map_err(refusal)?.claims)
    }
}

pub(crate) fn sign(claims: &impl Serialize, key: &EncodingKey) -> Result<String> {
    install_ring();
    jsonwebtoken::encode(&Header::new(Algorithm::ES256), claims, key)
        .map_err(|error| Error::Internal(format!("cannot sign a token: {error}")))
}

/// Without the parser's own message, which quotes the token.
fn refusal(error: JwtError) -> Refusal {
    let problem = match error.kind() {
        ErrorKind::ExpiredSignature => "has expired",
        ErrorKind::ImmatureSignature => "is not valid yet",
        ErrorKind::InvalidSignature => "has a wrong signature",
        ErrorKind::InvalidIssuer => "is from another issuer",
        ErrorKind::InvalidAudience => "is for another audience",
        ErrorKind::InvalidAlgorithm => "must be signed with its key's algorithm, RS256 or ES256",
        ErrorKind::MissingRequiredClaim(claim) | ErrorKind::InvalidClaimFormat(claim) => {
            &format!("has no valid claim `{claim}`")
        }
        _ => "is not a signed JWT for signing in",
    };
    Refusal::unauthorized(format!("The token {problem}"))
}

fn install_ring() {
    static RING: CryptoProvider = CryptoProvider {
        signer_factory: |_, key| {
            let pair = key_pair(key.as_bytes()).ok_or(ErrorKind::InvalidEcdsaKey)?;
            Ok(Box::new(PrivateKey(pair)))
        },
        verifier_factory: |algorithm, key| Ok(Box::new(PublicKey(*algorithm, key.clone()))),
        key_utils: KeyUtils::new_unimplemented(),
    };
    static INSTALLED: Once = Once::new();
    INSTALLED.call_once(|| RING.install_default().expect("only this function installs a provider"));
}

pub(crate) fn key_pair(pkcs8: &[u8]) -> Option<EcdsaKeyPair> {
    EcdsaKeyPair::from_pkcs8(&ECDSA_P256_SHA256_FIXED_SIGNING, pkcs8, &SystemRandom::new()).ok()
}

struct PrivateKey(EcdsaKeyPair);

impl Signer<Vec<u8>> for PrivateKey {
    fn try_sign(&self, message: &[u8]) -> Result<Vec<u8>, SignatureError> {
        let signature = self.0.sign(&SystemRandom::new(), message).map_err(|_| SignatureError::new())?;
        Ok(signature.as_ref().to_vec())
    }
}

impl JwtSigner for PrivateKey {
    fn algorithm(&self) -> Algorithm {
        Algorithm::ES256
    }
}

struct PublicKey(Algorithm, DecodingKey);

impl Verifier<Vec<u8>> for PublicKey {
    fn verify(&self, message: &[u8], signature: &Vec<u8>) -> Result<(), SignatureError> {
        let verdict = match (self.0, self.1.kind()) {
            (Algorithm::ES256, DecodingKeyKind::SecretOrDer(point)) => {
                UnparsedPublicKey::new(&ECDSA_P256_SHA256_FIXED, point).verify(message, signature)
            }
            (Algorithm::RS256, DecodingKeyKind::RsaModulusExponent { n, e }) => {
                // Some providers publish the modulus with a sign byte, which ring refuses.
                let key = RsaPublicKeyComponents { n: n.strip_prefix(&[0]).unwrap_or(n), e };
                key.verify(&RSA_PKCS1_2048_8192_SHA256, message, signature)
            }
            _ => Err(ring::error::Unspecified),
        };
        verdict.map_err(|_| SignatureError::new())
    }
}

impl JwtVerifier for PublicKey {
    fn algorithm(&self) -> Algorithm {
        self.0
    }
}
