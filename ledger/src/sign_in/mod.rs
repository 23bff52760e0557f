//! How a customer proves an email address. Nothing here is an event: who signed in is not the ledger's history.

mod browser;
mod codes;
mod issuer;
mod refresh;

use std::sync::{Arc, OnceLock};

use ledger_domain::brand::Brand;
use ledger_domain::{BrandId, Email};
use ring::hmac;
use sqlx::PgConnection;

pub use browser::{BROWSER_SESSION, new_browser_secret};
pub use codes::{CODE_SECONDS, MailedCode, Purpose};
pub use issuer::{BUILT_IN_ISSUER, LOGIN_SECONDS};
pub use refresh::Session;

use crate::database::Database;
use crate::vault::Lookup;
use crate::{KeyFolder, Result};

/// An address that someone has proven to a brand.
#[derive(Clone)]
pub struct Identity {
    pub brand: Arc<Brand>,
    pub email: Email,
}

/// Each is read, or made, on first need.
pub(crate) struct SignInKeys {
    folder: KeyFolder,
    login: OnceLock<issuer::LoginKey>,
    codes: OnceLock<hmac::Key>,
}

impl SignInKeys {
    pub fn new(folder: KeyFolder) -> Self {
        Self { folder, login: OnceLock::new(), codes: OnceLock::new() }
    }

    /// At start-up, so that a damaged key stops the server, and a copy of the folder has them all.
    pub fn load(&self) -> Result<()> {
        self.login()?;
        self.codes().map(drop)
    }

    fn codes(&self) -> Result<&hmac::Key> {
        loaded(&self.codes, || Ok(hmac::Key::new(hmac::HMAC_SHA256, &self.folder.secret("codes.key")?)))
    }

    fn login(&self) -> Result<&issuer::LoginKey> {
        loaded(&self.login, || issuer::LoginKey::read_or_create(&self.folder))
    }
}

pub(crate) async fn sweep(database: &Database) -> Result<()> {
    database.sweep("live.mailed_codes", "refilled_at < now() AND expires_at < now()").await?;
    database.sweep("live.browser_sessions", "expires_at < now()").await?;
    database.sweep("live.refresh_tokens", "expires_at < now()").await
}

/// Deletes an address's codes, sessions and refresh tokens at a brand.
pub(crate) async fn erase(database: &Database, brand: BrandId, address: Lookup) -> Result<()> {
    let sql = "WITH codes AS (DELETE FROM live.mailed_codes WHERE address = $1 AND brand = $2), \
        sessions AS (DELETE FROM live.browser_sessions WHERE address = $1 AND brand = $2) \
        DELETE FROM live.refresh_tokens WHERE address = $1 AND brand = $2";
    let delete = sqlx::query(sql).bind(address).bind(brand.0);
    database.run("erase_sign_ins", async |db: &mut PgConnection| delete.execute(db).await).await.map(drop)
}

pub(crate) fn loaded<T>(cell: &OnceLock<T>, load: impl FnOnce() -> Result<T>) -> Result<&T> {
    match cell.get() {
        Some(key) => Ok(key),
        None => load().map(|key| cell.get_or_init(|| key)),
    }
}
