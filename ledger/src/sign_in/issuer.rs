//! The built-in issuer of login tokens.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use jsonwebtoken::{DecodingKey, EncodingKey};
use ledger_domain::{Email, Refusal, Timestamp};
use ring::rand::SystemRandom;
use ring::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, KeyPair};
use serde::Deserialize;
use serde_json::json;

use super::Identity;
use crate::jwt::{self, Unchecked};
use crate::{Error, KeyFolder, Ledger, Manager, Result};

/// Not the public URL, so that the command line and every node agree on it.
pub const BUILT_IN_ISSUER: &str = "license-ledger";
pub const LOGIN_SECONDS: u32 = 3_600;
const AUDIENCE: &str = "license-ledger/customers";
const KEY_FILE: &str = "login.key";

pub(super) struct LoginKey {
    private: EncodingKey,
    public: DecodingKey,
}

impl LoginKey {
    pub fn read_or_create(folder: &KeyFolder) -> Result<Self> {
        let text = folder.read_or_create(KEY_FILE, || {
            let pkcs8 = EcdsaKeyPair::generate_pkcs8(&ECDSA_P256_SHA256_FIXED_SIGNING, &SystemRandom::new())
                .map_err(|_| Error::Internal("cannot make a key for logins".to_owned()))?;
            Ok(format!("{}\n", BASE64_STANDARD.encode(pkcs8)))
        })?;
        let pkcs8 = BASE64_STANDARD.decode(text.trim()).map_err(|_| folder.damaged(KEY_FILE))?;
        let pair = jwt::key_pair(&pkcs8).ok_or_else(|| folder.damaged(KEY_FILE))?;
        Ok(Self {
            private: EncodingKey::from_ec_der(&pkcs8),
            public: DecodingKey::from_ec_der(pair.public_key().as_ref()),
        })
    }
}

impl Ledger {
    /// A login token for an address that the brand vouches for.
    pub async fn vouch_for(&self, manager: &Manager, email: Email) -> Result<String> {
        let (author, identity) = (manager.author(), Identity { brand: manager.brand.clone(), email });
        let now = self.now();
        let token = self.login_token(&identity, now)?;
        if author.origin.idempotency.is_none() {
            return Ok(token);
        }
        // A token holds the address, so only its time and signature are stored; a retry brings the rest.
        let stored = (now, token.rsplit('.').next().unwrap_or_default().to_owned());
        let storing = self.write(author, Vec::new(), move |_| Ok(stored.clone()));
        let (issued_at, signature) = self.once(&author, storing).await?;
        let token = self.login_token(&identity, issued_at)?;
        Ok(format!("{}{signature}", token.trim_end_matches(|letter| letter != '.')))
    }

    pub async fn check_login(&self, token: &Unchecked<'_>) -> Result<Identity> {
        #[derive(Deserialize)]
        struct Claims {
            brand: String,
            email: Email,
        }
        let Claims { brand, email } =
            token.check(&self.0.sign_in.login()?.public, BUILT_IN_ISSUER, &[AUDIENCE])?;
        match self.brand_named(Some(&brand)).await {
            Err(Error::Refused(_)) => Err(Refusal::unauthorized("The token's brand does not exist").into()),
            brand => Ok(Identity { brand: brand?, email }),
        }
    }

    pub(super) fn login_token(
        &self,
        Identity { brand, email }: &Identity,
        issued_at: Timestamp,
    ) -> Result<String> {
        let issued_at = issued_at.micros() / 1_000_000;
        let claims = json!({
            "iss": BUILT_IN_ISSUER,
            "aud": AUDIENCE,
            "sub": email.folded(),
            "email": email,
            "brand": brand.slug,
            "iat": issued_at,
            "exp": issued_at + i64::from(LOGIN_SECONDS),
        });
        jwt::sign(&claims, &self.0.sign_in.login()?.private)
    }
}
