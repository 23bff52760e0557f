use std::collections::BTreeMap;

use rpds::RedBlackTreeMapSync;
use serde::{Deserialize, Serialize};

use super::{Billing, Cause};
use crate::{Digest, LicenseId, ProductId, Standing, Status, Terms, Timestamp, VaultId};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct License {
    pub id: LicenseId,
    pub product_id: ProductId,
    /// `None` for lifetime.
    pub expires_at: Option<Timestamp>,
    pub terms: Terms,
    /// `None` unless a subscription pays for it.
    pub billing: Option<Box<Billing>>,
    /// Each cause holds a license on its own, so that lifting one hold leaves the others.
    pub holds: BTreeMap<Cause, Status>,
    /// The active instances. A persistent map, so that a tentative copy costs the same at any size.
    pub activations: RedBlackTreeMapSync<Digest, Activation>,
    pub created_at: Timestamp,
    /// The last change of status or terms.
    pub updated_at: Timestamp,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Activation {
    pub id: VaultId,
    pub at: Timestamp,
}

impl License {
    pub fn status(&self) -> Status {
        self.holds.values().copied().max().unwrap_or(Status::Valid)
    }

    pub fn standing(&self) -> Standing {
        Standing { status: self.status(), expires_at: self.expires_at, grace_days: self.terms.grace_days }
    }

    pub fn seats_used(&self) -> u32 {
        u32::try_from(self.activations.size()).unwrap_or(u32::MAX)
    }

    pub(super) fn size_bytes(&self) -> usize {
        const TREE_NODE_BYTES: usize = 144;
        let texts = self.terms.features.iter().chain(&self.terms.allowed_versions);
        size_of::<Self>()
            + texts.map(|text| size_of::<String>() + text.len()).sum::<usize>()
            + self.activations.size() * TREE_NODE_BYTES
    }
}
