//! Sessions of the console and the portal. A session is checked against the ledger on every request.

use std::time::Duration;

use ledger_domain::brand::Brand;
use ledger_domain::vault::{StaffValue, email_lookup};
use ledger_domain::{Actor, ApiKeyId, BrandId, Digest, Email, Refusal, VaultId};
use ledger_store::{Database, Error, Result, Store, Vault};
use sqlx::PgConnection;
use uuid::Uuid;

use super::access::{Access, Reader};
use super::{ApiKeys, Identity, Workplace};
use crate::catalog::Brands;

pub const BROWSER_SESSION_LIFETIME: Duration = Duration::from_secs(12 * 3_600);

/// A new secret for a browser's cookie. Only its hash is stored.
pub fn new_browser_secret() -> String {
    hex::encode(rand::random::<[u8; 32]>())
}

/// Who is signed in to the console.
pub struct ConsoleLogin {
    pub access: Access,
    /// `None` for an API key.
    pub person: Option<StaffLogin>,
}

/// An address that someone has proven to the console.
#[derive(Clone)]
pub struct StaffLogin {
    pub email: Email,
    /// The identity provider that vouched for it; `None` for a mailed code.
    pub issuer: Option<String>,
}

/// A row of `live.browser_sessions`, which is for one of `api_key`, `staff` and `email`.
#[derive(Default)]
struct Session {
    brand: BrandId,
    api_key: Option<Uuid>,
    staff: Option<Uuid>,
    issuer: Option<String>,
    email: Option<String>,
}

/// Opens, checks and closes the sessions of browsers.
#[derive(Clone)]
pub struct BrowserSessions {
    database: Database,
    vault: Vault,
    brands: Brands,
    api_keys: ApiKeys,
}

impl BrowserSessions {
    pub(crate) fn new(store: &Store, brands: &Brands, api_keys: &ApiKeys) -> Self {
        Self {
            database: store.database.clone(),
            vault: store.vault.clone(),
            brands: brands.clone(),
            api_keys: api_keys.clone(),
        }
    }

    /// Returns the new session's secret, which grants the access of the reader's API key.
    pub async fn open_with_api_key(&self, reader: &Reader) -> Result<String> {
        self.open(Session { brand: reader.brand.id, api_key: Some(reader.caller_id()), ..Session::default() })
            .await
    }

    pub async fn open_for_staff(&self, workplace: &Workplace, issuer: Option<String>) -> Result<String> {
        self.open(Session {
            brand: workplace.brand.id,
            staff: Some(workplace.staff_id.0),
            issuer,
            ..Session::default()
        })
        .await
    }

    pub async fn open_portal(&self, Identity { brand, email }: &Identity) -> Result<String> {
        self.open(Session { brand: brand.id, email: Some(email.as_str().to_owned()), ..Session::default() })
            .await
    }

    /// With `is_exact`, the brand has every change so far. Otherwise it may be a second old.
    pub async fn console(&self, secret: &str, is_exact: bool) -> Result<ConsoleLogin> {
        let Session { brand, api_key, staff, issuer, .. } = self.find(secret).await?;
        let (api_key, staff) = (api_key.map(ApiKeyId), staff.map(VaultId));
        let has_caller = |brand: &Brand| {
            api_key.is_some_and(|id| brand.api_keys.contains_key(&id))
                || staff.is_some_and(|id| brand.role_of(id).is_ok())
        };
        let brand = match is_exact {
            true => self.brands.current(brand).await?,
            false => self.brands.get_satisfying(brand, has_caller).await?,
        };
        let Some(id) = staff else {
            let access = self.api_keys.access_of(brand, api_key.ok_or_else(not_signed_in)?)?;
            return Ok(ConsoleLogin { access, person: None });
        };
        let scope = brand.role_of(id).map_err(|_| not_signed_in())?.scope();
        let StaffValue { email, .. } =
            serde_json::from_str(&self.vault.value(Some(id)).await?.ok_or_else(not_signed_in)?)?;
        Ok(ConsoleLogin {
            access: Access { brand, scope, actor: Actor::Staff(id) },
            person: Some(StaffLogin { email, issuer }),
        })
    }

    pub async fn portal(&self, secret: &str) -> Result<Identity> {
        let Session { brand, email, .. } = self.find(secret).await?;
        let email = Email::parse(&email.ok_or_else(not_signed_in)?)
            .map_err(|_| Error::Internal("a stored address is damaged".to_owned()))?;
        Ok(Identity { brand: self.brands.get(brand).await?, email })
    }

    pub async fn close(&self, secret: &str) -> Result<()> {
        let close = sqlx::query("DELETE FROM live.browser_sessions WHERE id = $1").bind(session_id(secret));
        let closed = async |db: &mut PgConnection| close.execute(db).await;
        self.database.run("browser_session", closed).await.map(drop)
    }

    async fn open(&self, Session { brand, api_key, staff, issuer, email }: Session) -> Result<String> {
        let (secret, address) = (new_browser_secret(), email.as_deref().map(email_lookup));
        let sql = "INSERT INTO live.browser_sessions (id, brand, api_key, staff, issuer, address, email, expires_at) \
            VALUES ($1, $2, $3, $4, $5, $6, $7, now() + $8)";
        let open = sqlx::query(sql).bind(session_id(&secret)).bind(brand.0).bind(api_key).bind(staff);
        let open = open.bind(issuer).bind(address).bind(email).bind(BROWSER_SESSION_LIFETIME);
        self.database.run("browser_session", async |db: &mut PgConnection| open.execute(db).await).await?;
        Ok(secret)
    }

    async fn find(&self, secret: &str) -> Result<Session> {
        let sql = "SELECT brand, api_key, staff, issuer, email FROM live.browser_sessions WHERE id = $1 AND expires_at > now()";
        let read = sqlx::query_as(sql).bind(session_id(secret));
        let read = async |db: &mut PgConnection| read.fetch_optional(db).await;
        let (brand, api_key, staff, issuer, email) =
            self.database.run("browser_session", read).await?.ok_or_else(not_signed_in)?;
        Ok(Session { brand: BrandId(brand), api_key, staff, issuer, email })
    }
}

fn session_id(secret: &str) -> [u8; 32] {
    Digest::sha256(&[secret.as_bytes()]).0
}

fn not_signed_in() -> Refusal {
    Refusal::unauthorized("You are not signed in")
}
