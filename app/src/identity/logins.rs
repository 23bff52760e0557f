//! Issuing and checking customers' login tokens: the built-in issuer.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use jsonwebtoken::{DecodingKey, EncodingKey};
use ledger_domain::{Email, Refusal, Timestamp};
use ledger_store::{Clock, Database, Error, KeyFolder, LazyKey, Result, Store, Writer};
use ring::rand::SystemRandom;
use ring::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, KeyPair};
use serde::Deserialize;
use serde_json::json;

use super::access::Manager;
use super::jwt::UnverifiedToken;
use super::{Identity, jwt, ring_provider};
use crate::catalog::Brands;

/// The `iss` claim. It is a constant rather than the public URL, so that the command line and every node agree on
/// it.
pub const BUILT_IN_ISSUER: &str = "license-ledger";
pub const LOGIN_SECONDS: u32 = 3_600;
const AUDIENCE: &str = "license-ledger/customers";
const KEY_FILE: &str = "login.key";

struct LoginKey {
    private: EncodingKey,
    public: DecodingKey,
}

impl LoginKey {
    fn read_or_create(folder: &KeyFolder) -> Result<Self> {
        let text = folder.read_or_create(KEY_FILE, || {
            let pkcs8 = EcdsaKeyPair::generate_pkcs8(&ECDSA_P256_SHA256_FIXED_SIGNING, &SystemRandom::new())
                .map_err(|_| Error::Internal("cannot make a key for logins".to_owned()))?;
            Ok(format!("{}\n", BASE64_STANDARD.encode(pkcs8)))
        })?;
        let pkcs8 = BASE64_STANDARD.decode(text.trim()).map_err(|_| folder.damaged(KEY_FILE))?;
        let pair = ring_provider::key_pair(&pkcs8).ok_or_else(|| folder.damaged(KEY_FILE))?;
        Ok(Self {
            private: EncodingKey::from_ec_der(&pkcs8),
            public: DecodingKey::from_ec_der(pair.public_key().as_ref()),
        })
    }
}

/// Issues and checks customers' login tokens, and the refresh tokens that renew them.
#[derive(Clone)]
pub struct Logins {
    pub(super) database: Database,
    writer: Writer,
    pub(super) clock: Clock,
    pub(super) brands: Brands,
    key: LazyKey<LoginKey>,
}

impl Logins {
    pub(crate) fn new(store: &Store, brands: &Brands) -> Self {
        Self {
            database: store.database.clone(),
            writer: store.writer.clone(),
            clock: store.clock.clone(),
            brands: brands.clone(),
            key: LazyKey::new(&store.keys, LoginKey::read_or_create),
        }
    }

    /// Issues a login token for an address that the brand has verified itself.
    pub async fn issue_token(&self, manager: &Manager, email: Email) -> Result<String> {
        let (context, identity) = (manager.write_context(), Identity { brand: manager.brand.clone(), email });
        let now = self.clock.now();
        let token = self.login_token(&identity, now)?;
        if context.request.idempotency.is_none() {
            return Ok(token);
        }
        // A token contains the address, so the idempotency record stores only its time and signature. The rest is
        // rebuilt from the retried request.
        let stored = (now, token.rsplit('.').next().unwrap_or_default().to_owned());
        let storing = self.writer.store_outcome(context, Ok(stored));
        let (issued_at, signature) = self.writer.idempotent(&context, storing).await?;
        let token = self.login_token(&identity, issued_at)?;
        Ok(format!("{}{signature}", token.trim_end_matches(|letter| letter != '.')))
    }

    pub async fn check(&self, token: &UnverifiedToken<'_>) -> Result<Identity> {
        #[derive(Deserialize)]
        struct Claims {
            brand: String,
            email: Email,
        }
        let Claims { brand, email } = token.check(&self.key.get()?.public, BUILT_IN_ISSUER, &[AUDIENCE])?;
        match self.brands.named(Some(&brand)).await {
            Err(Error::Refused(_)) => Err(Refusal::unauthorized("The token's brand does not exist").into()),
            brand => Ok(Identity { brand: brand?, email }),
        }
    }

    pub(crate) fn load_key(&self) -> Result<()> {
        self.key.get().map(drop)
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
        jwt::sign(&claims, &self.key.get()?.private)
    }
}
