//! Outside identity providers, whose ID tokens sign customers and staff in.

mod discovery;
mod issuer;
mod jwks;
mod key_cache;
mod staff;

use std::sync::Arc;

use ledger_app::identity::UnverifiedToken;
use ledger_domain::{Email, Refusal};
use serde::Deserialize;
use serde_json::Value;
use url::Url;

pub use issuer::Issuer;
pub use staff::{Challenge, StaffProvider, StaffProviders};

use crate::http::HttpClient;

pub struct IdentityProvider {
    issuer: Issuer,
    audiences: Vec<String>,
    keys: Arc<key_cache::KeyCache>,
}

#[derive(Deserialize)]
struct Claims {
    #[serde(default)]
    sub: Value,
    email: Option<String>,
    nonce: Option<String>,
    #[serde(default)]
    email_verified: Value,
    /// Entra's "email domain owner verified".
    #[serde(default)]
    xms_edov: Value,
}

impl IdentityProvider {
    /// Fetches nothing yet. Without `jwks_url`, that URL comes from the issuer's discovery document.
    pub fn new(http: HttpClient, issuer: Issuer, audiences: Vec<String>, jwks_url: Option<Url>) -> Self {
        let keys =
            key_cache::KeyCache::new(jwks::JwksSource { http, issuer: issuer.as_str().to_owned(), jwks_url });
        Self { issuer, audiences, keys: Arc::new(keys) }
    }

    /// Whether the token claims to be from this provider.
    pub fn is_named_by(&self, token: &UnverifiedToken<'_>) -> bool {
        Issuer::new(&token.issuer) == self.issuer
    }

    /// Verifies the token, and returns its verified email address.
    pub async fn check(&self, token: &UnverifiedToken<'_>) -> ledger_store::Result<Email> {
        self.verified_email(self.claims(token).await?)
    }

    async fn claims(&self, token: &UnverifiedToken<'_>) -> ledger_store::Result<Claims> {
        let key = self.keys.find(token.key_id.as_deref()).await?;
        let issuer = if self.is_named_by(token) { &token.issuer } else { self.issuer.as_str() };
        Ok(token.check(&key, issuer, &self.audiences)?)
    }

    fn verified_email(
        &self,
        Claims { email, email_verified, xms_edov, .. }: Claims,
    ) -> ledger_store::Result<Email> {
        // Some providers send a flag as a string. Only Entra's `xms_edov` counts: elsewhere, users may be able to set it.
        let (claim, is_verified) = if self.issuer.is_entra() && email_verified.is_null() {
            ("xms_edov", xms_edov == true || xms_edov == "true" || xms_edov == "1")
        } else {
            ("email_verified", email_verified == true || email_verified == "true")
        };
        if !is_verified {
            let message = format!("The token's email address is not verified: `{claim}` is not true");
            return Err(Refusal::unauthorized(message).into());
        }
        let email = email.and_then(|email| Email::parse(&email).ok());
        Ok(email.ok_or_else(|| Refusal::unauthorized("The token has no valid claim `email`"))?)
    }
}
