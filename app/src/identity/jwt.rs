//! Signing and verifying JSON Web Tokens.

use jsonwebtoken::errors::{Error as JwtError, ErrorKind};
use jsonwebtoken::{Algorithm, AlgorithmFamily, DecodingKey, EncodingKey, Header, Validation};
use ledger_domain::Refusal;
use ledger_store::{Error, Result};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::ring_provider::install_ring;

/// How far an issuer's clock may be ahead of ours. Expiry has no such allowance.
const CLOCK_LEAD_SECONDS_MAX: u64 = 60;

/// A token whose signature has not been verified. Use its fields only to choose the key that verifies it.
pub struct UnverifiedToken<'token> {
    token: &'token str,
    pub issuer: String,
    pub key_id: Option<String>,
}

impl<'token> UnverifiedToken<'token> {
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

    /// Verifies the token and returns its claims. The algorithm is chosen by the key, never by the token.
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

pub(super) fn sign(claims: &impl Serialize, key: &EncodingKey) -> Result<String> {
    install_ring();
    jsonwebtoken::encode(&Header::new(Algorithm::ES256), claims, key)
        .map_err(|error| Error::Internal(format!("cannot sign a token: {error}")))
}

/// Leaves out the parser's own message, which quotes the token.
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
