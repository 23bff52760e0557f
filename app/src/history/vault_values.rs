//! The vault's values for a page of history. A record that is missing is shown as erased.

use std::collections::HashMap;

use ledger_domain::VaultId;
use ledger_domain::brand::Brand;
use ledger_domain::license_key::LicenseKey;
use ledger_domain::vault::{ActivationValue, DownloadValue, KeyValue};
use ledger_store::{Result, Vault};
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::History;
use crate::licensing::key_or_mask;

/// Stands for a text that the vault no longer has.
pub(super) const ERASED: &str = "[erased]";

const READ_AT_ONCE: usize = 5_000;

pub(super) struct VaultValues(HashMap<VaultId, String>);

/// The records with a key's text and its customer.
pub(super) fn owner_records(key: &LicenseKey) -> impl Iterator<Item = VaultId> + use<> {
    key.issued.into_iter().flat_map(|issued| [issued.key, issued.customer]).flatten()
}

impl History {
    pub(super) async fn vault_values(&self, ids: Vec<VaultId>) -> Result<VaultValues> {
        VaultValues::read(&self.vault, ids).await
    }
}

impl VaultValues {
    pub async fn read(vault: &Vault, ids: Vec<VaultId>) -> Result<Self> {
        let mut values = HashMap::new();
        for some in ids.chunks(READ_AT_ONCE) {
            values.extend(vault.values(some.iter().copied()).await?);
        }
        Ok(Self(values))
    }

    pub fn text(&self, id: VaultId) -> &str {
        self.get(Some(id)).unwrap_or(ERASED)
    }

    pub fn customer_email(&self, key: &LicenseKey) -> Option<String> {
        self.get(key.issued.and_then(|issued| issued.customer)).map(str::to_owned)
    }

    pub fn key_value(&self, key: &LicenseKey) -> Result<Option<KeyValue>> {
        self.parsed(key.issued.and_then(|issued| issued.key))
    }

    pub fn key_or_mask(&self, key: &LicenseKey, brand: &Brand, shows_key: bool) -> Result<String> {
        key_or_mask(self.get(key.issued.and_then(|issued| issued.key)).filter(|_| shows_key), brand)
    }

    pub fn activation(&self, id: VaultId) -> Result<Option<ActivationValue>> {
        self.parsed(Some(id))
    }

    /// That of a member of an organization, or of the staff.
    pub fn address(&self, id: VaultId) -> String {
        #[derive(Deserialize)]
        struct Person {
            email: String,
        }
        self.parsed(Some(id)).ok().flatten().map_or(ERASED.to_owned(), |person: Person| person.email)
    }

    pub fn download_address(&self, id: VaultId) -> Result<String> {
        Ok(self
            .parsed(Some(id))?
            .map_or(ERASED.to_owned(), |download: DownloadValue| download.address.to_string()))
    }

    pub fn get(&self, id: Option<VaultId>) -> Option<&str> {
        self.0.get(&id?).map(String::as_str)
    }

    pub fn parsed<T: DeserializeOwned>(&self, id: Option<VaultId>) -> Result<Option<T>> {
        Ok(self.get(id).map(serde_json::from_str).transpose()?)
    }
}
