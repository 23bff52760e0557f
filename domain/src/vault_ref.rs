//! How an event refers to a value that must stay secret or erasable.

use serde::{Deserialize, Serialize};

use crate::{Digest, VaultId};

/// Points to a record in the vault. The salted digest shows whether the record was altered.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct VaultRef {
    pub id: VaultId,
    pub digest: Digest,
}
