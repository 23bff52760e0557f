//! Sessions of the console and the portal. A session is checked against the ledger on every request.

use std::time::Duration;

use ledger_domain::{ApiKeyId, BrandId, Email, Refusal};
use sqlx::PgConnection;
use uuid::Uuid;

use super::Identity;
use crate::access::Actor;
use crate::vault::{email_lookup, sha256};
use crate::{Access, Error, Ledger, Reader, Result};

pub const BROWSER_SESSION: Duration = Duration::from_secs(12 * 3_600);

/// What a browser keeps in its cookie. Only a hash of it is stored.
pub fn new_browser_secret() -> String {
    hex::encode(rand::random::<[u8; 32]>())
}

impl Ledger {
    /// Gives the session's secret. It stands for the reader's API key.
    pub async fn open_console_session(&self, reader: &Reader) -> Result<String> {
        self.open_browser_session(reader.brand.id, Some(reader.caller_id()), None).await
    }

    pub async fn open_portal_session(&self, identity: &Identity) -> Result<String> {
        self.open_browser_session(identity.brand.id, None, Some(&identity.email)).await
    }

    pub async fn console_session(&self, secret: &str) -> Result<Access> {
        let (brand, api_key, _) = self.browser_session(secret).await?;
        let id = ApiKeyId(api_key.ok_or_else(ended)?);
        let brand = self.brand_that(brand, |brand| brand.api_keys.contains_key(&id)).await?;
        let api_key = brand.api_keys.get(&id).filter(|key| key.revoked_at.is_none()).ok_or_else(ended)?;
        Ok(Access { scope: api_key.scope, actor: Actor::ApiKey(id), brand })
    }

    pub async fn portal_session(&self, secret: &str) -> Result<Identity> {
        let (brand, _, email) = self.browser_session(secret).await?;
        let email = Email::parse(&email.ok_or_else(ended)?)
            .map_err(|_| Error::Internal("a stored address is damaged".to_owned()))?;
        Ok(Identity { brand: self.brand_with_id(brand).await?, email })
    }

    pub async fn close_browser_session(&self, secret: &str) -> Result<()> {
        let close = sqlx::query("DELETE FROM live.browser_sessions WHERE id = $1").bind(id(secret));
        let closed = async |db: &mut PgConnection| close.execute(db).await;
        self.0.database.run("browser_session", closed).await.map(drop)
    }

    async fn open_browser_session(
        &self,
        brand: BrandId,
        api_key: Option<Uuid>,
        email: Option<&Email>,
    ) -> Result<String> {
        let (secret, email) = (new_browser_secret(), email.map(Email::as_str));
        let sql = "INSERT INTO live.browser_sessions (id, brand, api_key, address, email, expires_at) \
            VALUES ($1, $2, $3, $4, $5, now() + $6)";
        let open = sqlx::query(sql).bind(id(&secret)).bind(brand.0).bind(api_key);
        let open = open.bind(email.map(email_lookup)).bind(email).bind(BROWSER_SESSION);
        self.0.database.run("browser_session", async |db: &mut PgConnection| open.execute(db).await).await?;
        Ok(secret)
    }

    async fn browser_session(&self, secret: &str) -> Result<(BrandId, Option<Uuid>, Option<String>)> {
        let sql =
            "SELECT brand, api_key, email FROM live.browser_sessions WHERE id = $1 AND expires_at > now()";
        let read = sqlx::query_as(sql).bind(id(secret));
        let read = async |db: &mut PgConnection| read.fetch_optional(db).await;
        let (brand, api_key, email) =
            self.0.database.run("browser_session", read).await?.ok_or_else(ended)?;
        Ok((BrandId(brand), api_key, email))
    }
}

fn id(secret: &str) -> [u8; 32] {
    sha256(&[secret.as_bytes()]).0
}

fn ended() -> Refusal {
    Refusal::unauthorized("You are not signed in")
}
