//! What the data folder holds for checkpoints: the signing key, and the last checkpoint seen of each log.

use ledger_domain::BrandId;
use ledger_store::{KeyFolder, LazyKey, Result};

use super::last_seen::LastSeen;
use super::note;
use super::note::{SigningKey, VerifierKey};

pub(super) const KEY_FILE: &str = "checkpoint.key";

#[derive(Clone)]
pub(crate) struct CheckpointKeys {
    pub last_seen: LastSeen,
    folder: KeyFolder,
    signing: LazyKey<SigningKey>,
}

impl CheckpointKeys {
    pub fn new(folder: &KeyFolder) -> Self {
        let signing = LazyKey::new(folder, |folder| Ok(SigningKey::from_seed(&folder.secret(KEY_FILE)?)));
        Self { last_seen: LastSeen(folder.clone()), folder: folder.clone(), signing }
    }

    /// Creates the key if the data folder has none.
    pub(super) fn signing_key(&self) -> Result<&SigningKey> {
        self.signing.get()
    }

    /// The public key for a brand's log; `None` if this data folder has no signing key.
    pub fn verifier_key(&self, brand: BrandId) -> Result<Option<VerifierKey>> {
        let exists = self.signing.is_loaded() || self.folder.read(KEY_FILE)?.is_some();
        exists.then(|| Ok(self.signing.get()?.verifier(note::origin(brand)))).transpose()
    }
}
