//! Refresh tokens. Each works once: a second use means that two parties hold it, and signs both out.

use ledger_domain::vault::email_lookup;
use ledger_domain::{BrandId, Digest, Email, Refusal};
use ledger_store::{Error, Result};
use sqlx::PgConnection;

use super::Identity;
use super::logins::Logins;

const PREFIX: &str = "refresh_";
const FAMILY_BYTES: usize = 16;
const IDLE_DAYS_MAX: i32 = 30;

pub struct Session {
    pub token: String,
    pub refresh_token: String,
}

/// Random bytes. The first `FAMILY_BYTES` are shared by all tokens of one sign-in, its family, so one row is enough
/// to recognize every spent token.
struct RefreshToken([u8; FAMILY_BYTES + 32]);

impl RefreshToken {
    fn parse(text: &str) -> Option<Self> {
        hex::FromHex::from_hex(text.trim().strip_prefix(PREFIX)?).ok().map(Self)
    }

    fn successor(&self) -> Self {
        let mut next = Self(rand::random());
        next.0[..FAMILY_BYTES].copy_from_slice(&self.0[..FAMILY_BYTES]);
        next
    }

    fn family(&self) -> [u8; 32] {
        Digest::sha256(&[&self.0[..FAMILY_BYTES]]).0
    }

    fn hash(&self) -> [u8; 32] {
        Digest::sha256(&[&self.0]).0
    }
}

impl Logins {
    pub async fn start_session(&self, identity: &Identity) -> Result<Session> {
        let first = RefreshToken(rand::random());
        let sql = "INSERT INTO live.refresh_tokens (family, newest, brand, address, email, expires_at) \
            VALUES ($1, $2, $3, $4, $5, now() + make_interval(days => $6))";
        let store = sqlx::query(sql)
            .bind(first.family())
            .bind(first.hash())
            .bind(identity.brand.id.0)
            .bind(email_lookup(identity.email.as_str()))
            .bind(identity.email.as_str())
            .bind(IDLE_DAYS_MAX);
        self.database.run("start_session", async |db: &mut PgConnection| store.execute(db).await).await?;
        self.session(identity, &first)
    }

    pub async fn refresh_session(&self, refresh_token: &str) -> Result<Session> {
        let refused =
            || Refusal::unauthorized("The refresh token is wrong, used, expired or revoked; sign in again");
        let spent = RefreshToken::parse(refresh_token).ok_or_else(refused)?;
        let next = spent.successor();
        let sql = "UPDATE live.refresh_tokens SET newest = $3, expires_at = now() + make_interval(days => $4) \
            WHERE family = $1 AND newest = $2 AND expires_at > now() RETURNING brand, email";
        let rotate =
            sqlx::query_as(sql).bind(spent.family()).bind(spent.hash()).bind(next.hash()).bind(IDLE_DAYS_MAX);
        let rotated = self
            .database
            .run("refresh_session", async |db: &mut PgConnection| rotate.fetch_optional(db).await);
        let Some((brand, email)): Option<(_, String)> = rotated.await? else {
            self.end_session(refresh_token).await?;
            return Err(refused().into());
        };
        let email =
            Email::parse(&email).map_err(|_| Error::Internal("a stored address is damaged".to_owned()))?;
        self.session(&Identity { brand: self.brands.get(BrandId(brand)).await?, email }, &next)
    }

    /// Revokes the token's whole family. An unknown token is not an error.
    pub async fn end_session(&self, refresh_token: &str) -> Result<()> {
        let Some(token) = RefreshToken::parse(refresh_token) else { return Ok(()) };
        let revoke = sqlx::query("DELETE FROM live.refresh_tokens WHERE family = $1").bind(token.family());
        self.database
            .run("end_session", async |db: &mut PgConnection| revoke.execute(db).await)
            .await
            .map(drop)
    }

    fn session(&self, identity: &Identity, refresh_token: &RefreshToken) -> Result<Session> {
        let token = self.login_token(identity, self.clock.now())?;
        Ok(Session { token, refresh_token: format!("{PREFIX}{}", hex::encode(refresh_token.0)) })
    }
}
