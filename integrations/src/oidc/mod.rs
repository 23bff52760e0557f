//! An outside identity provider, whose ID tokens sign customers in.

mod jwks;
mod key_cache;

use std::sync::Arc;

use ledger_app::identity::UnverifiedToken;
use ledger_domain::{Email, Refusal};
use serde::Deserialize;
use serde_json::Value;
use url::Url;

use crate::http::HttpClient;

pub struct IdentityProvider {
    issuer: String,
    audiences: Vec<String>,
    keys: Arc<key_cache::KeyCache>,
}

#[derive(Deserialize)]
struct Claims {
    email: Option<String>,
    #[serde(default)]
    email_verified: Value,
}

impl IdentityProvider {
    /// Fetches nothing yet. Without `jwks_url`, that URL comes from the issuer's discovery document.
    pub fn new(http: HttpClient, issuer: String, audiences: Vec<String>, jwks_url: Option<Url>) -> Self {
        let keys = key_cache::KeyCache::new(jwks::JwksSource { http, issuer: issuer.clone(), jwks_url });
        Self { issuer, audiences, keys: Arc::new(keys) }
    }

    pub fn issuer(&self) -> &str {
        &self.issuer
    }

    /// Verifies the token, and returns its verified email address.
    pub async fn check(&self, token: &UnverifiedToken<'_>) -> ledger_store::Result<Email> {
        let key = self.keys.find(token.key_id.as_deref()).await?;
        let Claims { email, email_verified } = token.check(&key, &self.issuer, &self.audiences)?;
        // Some providers send the flag as a string.
        if email_verified != true && email_verified != "true" {
            return Err(Refusal::unauthorized("The token's email address is not verified").into());
        }
        let email = email.and_then(|email| Email::parse(&email).ok());
        Ok(email.ok_or_else(|| Refusal::unauthorized("The token has no valid claim `email`"))?)
    }
}
