//! Calls the signer for the routes.

use ledger_app::LicenseRow;
use ledger_integrations::signing::{KeySet, Requester, Signed};
use ledger_store::Error;
use serde::Serialize;

use crate::AppState;
use crate::error::{ApiError, Result};

pub fn requester_of(license: &LicenseRow) -> Requester {
    Requester { brand: license.brand, key: license.license_key_id }
}

impl AppState {
    pub async fn sign(&self, requester: Requester, payload: &impl Serialize) -> Result<Signed> {
        self.signer.sign(requester, payload).await.map_err(|error| self.signing_error(error))
    }

    pub async fn sign_jwt(&self, requester: Requester, claims: &impl Serialize) -> Result<String> {
        self.signer.sign_jwt(requester, claims).await.map_err(|error| self.signing_error(error))
    }

    pub async fn signing_keys(&self) -> Result<KeySet> {
        self.signer.keys().await.map_err(|error| self.signing_error(error))
    }

    fn signing_error(&self, error: Error) -> ApiError {
        match (&error, self.signer.paused_for()) {
            (Error::Unavailable(_), Some(pause)) => ApiError::from(error).with_retry_after(pause),
            _ => error.into(),
        }
    }
}
