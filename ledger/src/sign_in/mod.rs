//! How a customer proves an email address. Nothing here is an event: who signed in is not the ledger's history.

mod issuer;

use std::sync::{Arc, OnceLock};

use ledger_domain::Email;
use ledger_domain::brand::Brand;

pub use issuer::{BUILT_IN_ISSUER, LOGIN_SECONDS};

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
}

impl SignInKeys {
    pub fn new(folder: KeyFolder) -> Self {
        Self { folder, login: OnceLock::new() }
    }

    /// At start-up, so that a damaged key stops the server, and a copy of the folder has them all.
    pub fn load(&self) -> Result<()> {
        self.login().map(drop)
    }

    fn login(&self) -> Result<&issuer::LoginKey> {
        loaded(&self.login, || issuer::LoginKey::read_or_create(&self.folder))
    }
}

fn loaded<T>(cell: &OnceLock<T>, load: impl FnOnce() -> Result<T>) -> Result<&T> {
    match cell.get() {
        Some(key) => Ok(key),
        None => load().map(|key| cell.get_or_init(|| key)),
    }
}
