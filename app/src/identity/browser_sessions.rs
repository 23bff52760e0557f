//! Sessions of the console and the portal. A session is checked against the ledger on every request.

use std::time::Duration;

use ledger_domain::vault::email_lookup;
use ledger_domain::{Actor, ApiKeyId, BrandId, Digest, Email, Refusal};
use ledger_store::{Database, Error, Result, Store};
use sqlx::PgConnection;
use uuid::Uuid;

use super::Identity;
use super::access::{Access, Reader};
use crate::catalog::Brands;

pub const BROWSER_SESSION_LIFETIME: Duration = Duration::from_secs(12 * 3_600);

/// A new secret for a browser's cookie. Only its hash is stored.
pub fn new_browser_secret() -> String {
    hex::encode(rand::random::<[u8; 32]>())
}

/// Opens, checks and closes the sessions of browsers.
#[derive(Clone)]
pub struct BrowserSessions {
    database: Database,
    brands: Brands,
}

impl BrowserSessions {
    pub(crate) fn new(store: &Store, brands: &Brands) -> Self {
        Self { database: store.database.clone(), brands: brands.clone() }
    }

    /// Returns the new session's secret, which grants the access of the reader's API key.
    pub async fn open_console(&self, reader: &Reader) -> Result<String> {
        self.open(reader.brand.id, Some(reader.caller_id()), None).await
    }

    pub async fn open_portal(&self, identity: &Identity) -> Result<String> {
        self.open(identity.brand.id, None, Some(&identity.email)).await
    }

    pub async fn console(&self, secret: &str) -> Result<Access> {
        let (brand, api_key, _) = self.find(secret).await?;
        let id = ApiKeyId(api_key.ok_or_else(not_signed_in)?);
        let brand = self.brands.get_satisfying(brand, |brand| brand.api_keys.contains_key(&id)).await?;
        let api_key =
            brand.api_keys.get(&id).filter(|key| key.revoked_at.is_none()).ok_or_else(not_signed_in)?;
        Ok(Access { scope: api_key.scope, actor: Actor::ApiKey(id), brand })
    }

    pub async fn portal(&self, secret: &str) -> Result<Identity> {
        let (brand, _, email) = self.find(secret).await?;
        let email = Email::parse(&email.ok_or_else(not_signed_in)?)
            .map_err(|_| Error::Internal("a stored address is damaged".to_owned()))?;
        Ok(Identity { brand: self.brands.get(brand).await?, email })
    }

    pub async fn close(&self, secret: &str) -> Result<()> {
        let close = sqlx::query("DELETE FROM live.browser_sessions WHERE id = $1").bind(session_id(secret));
        let closed = async |db: &mut PgConnection| close.execute(db).await;
        self.database.run("browser_session", closed).await.map(drop)
    }

    async fn open(&self, brand: BrandId, api_key: Option<Uuid>, email: Option<&Email>) -> Result<String> {
        let (secret, email) = (new_browser_secret(), email.map(Email::as_str));
        let sql = "INSERT INTO live.browser_sessions (id, brand, api_key, address, email, expires_at) \
            VALUES ($1, $2, $3, $4, $5, now() + $6)";
        let open = sqlx::query(sql).bind(session_id(&secret)).bind(brand.0).bind(api_key);
        let open = open.bind(email.map(email_lookup)).bind(email).bind(BROWSER_SESSION_LIFETIME);
        self.database.run("browser_session", async |db: &mut PgConnection| open.execute(db).await).await?;
        Ok(secret)
    }

    async fn find(&self, secret: &str) -> Result<(BrandId, Option<Uuid>, Option<String>)> {
        let sql =
            "SELECT brand, api_key, email FROM live.browser_sessions WHERE id = $1 AND expires_at > now()";
        let read = sqlx::query_as(sql).bind(session_id(secret));
        let read = async |db: &mut PgConnection| read.fetch_optional(db).await;
        let (brand, api_key, email) =
            self.database.run("browser_session", read).await?.ok_or_else(not_signed_in)?;
        Ok((BrandId(brand), api_key, email))
    }
}

fn session_id(secret: &str) -> [u8; 32] {
    Digest::sha256(&[secret.as_bytes()]).0
}

fn not_signed_in() -> Refusal {
    Refusal::unauthorized("You are not signed in")
}
