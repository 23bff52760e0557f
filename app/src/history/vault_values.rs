//! The vault's values for a page of history. A record that is missing is shown as erased.

use std::collections::HashMap;

use ledger_domain::VaultId;
use ledger_domain::brand::Brand;
use ledger_domain::license_key::LicenseKey;
use ledger_domain::vault::{ActivationValue, DownloadValue, KeyValue, MemberValue};
use ledger_store::Result;
use serde::de::DeserializeOwned;

use super::History;
use crate::licensing::key_or_mask;

/// Stands for a text that the vault no longer has.
pub(super) const ERASED: &str = "[erased]";

pub(super) struct VaultValues(HashMap<VaultId, String>);

/// The records with a key's text and its customer.
pub(super) fn owner_records(key: &LicenseKey) -> impl Iterator<Item = VaultId> + use<> {
    key.issued.into_iter().flat_map(|issued| [issued.key, issued.customer]).flatten()
}

impl History {
    pub(super) async fn vault_values(&self, ids: Vec<VaultId>) -> Result<VaultValues> {
        self.vault.values(ids).await.map(VaultValues)
    }
}

impl VaultValues {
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

    pub fn member(&self, id: VaultId) -> String {
        self.parsed(Some(id)).ok().flatten().map_or(ERASED.to_owned(), |member: MemberValue| member.email)
    }

    pub fn download_address(&self, id: VaultId) -> Result<String> {
        Ok(self
            .parsed(Some(id))?
            .map_or(ERASED.to_owned(), |download: DownloadValue| download.address.to_string()))
    }

    fn get(&self, id: Option<VaultId>) -> Option<&str> {
        self.0.get(&id?).map(String::as_str)
    }

    fn parsed<T: DeserializeOwned>(&self, id: Option<VaultId>) -> Result<Option<T>> {
        Ok(self.get(id).map(serde_json::from_str).transpose()?)
    }
}
