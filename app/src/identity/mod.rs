//! Who is asking: brands by their API keys, and customers by a proven email address. Signing in writes no event.

mod access;
mod api_keys;
mod browser;
mod codes;
mod issuer;
pub mod jwt;
mod refresh;

use std::sync::Arc;

use ledger_domain::brand::Brand;
use ledger_domain::vault::Lookup;
use ledger_domain::{BrandId, Email};
use ledger_store::{Database, Result};
use sqlx::PgConnection;

pub use access::{Access, Holder, Manager, Reader};
pub(crate) use api_keys::IssueApiKey;
pub use api_keys::{ApiKeyView, ApiKeys, IssuedApiKey, NewApiKey, ScopeName};
pub use browser::{BROWSER_SESSION, BrowserSessions, new_browser_secret};
pub use codes::{CODE_SECONDS, MailedCode, MailedCodes, Purpose};
pub use issuer::{BUILT_IN_ISSUER, LOGIN_SECONDS, Logins};
pub use refresh::Session;

/// An address that someone has proven to a brand.
#[derive(Clone)]
pub struct Identity {
    pub brand: Arc<Brand>,
    pub email: Email,
}

pub(crate) async fn sweep_sign_ins(database: &Database) -> Result<()> {
    database.sweep("live.mailed_codes", "refilled_at < now() AND expires_at < now()").await?;
    database.sweep("live.browser_sessions", "expires_at < now()").await?;
    database.sweep("live.refresh_tokens", "expires_at < now()").await
}

/// Deletes an address's codes, sessions and refresh tokens at a brand.
pub(crate) async fn erase_sign_ins(database: &Database, brand: BrandId, address: Lookup) -> Result<()> {
    let sql = "WITH codes AS (DELETE FROM live.mailed_codes WHERE address = $1 AND brand = $2), \
        sessions AS (DELETE FROM live.browser_sessions WHERE address = $1 AND brand = $2) \
        DELETE FROM live.refresh_tokens WHERE address = $1 AND brand = $2";
    let delete = sqlx::query(sql).bind(address).bind(brand.0);
    database.run("erase_sign_ins", async |db: &mut PgConnection| delete.execute(db).await).await.map(drop)
}
