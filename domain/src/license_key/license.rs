use std::collections::BTreeMap;

use rpds::RedBlackTreeMapSync;
use serde::{Deserialize, Serialize};

use super::{Billing, Cause, Provenance, Seat};
use crate::{Digest, Fingerprint, LicenseId, ProductId, Standing, Status, Terms, Timestamp, VaultId};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct License {
    pub id: LicenseId,
    pub product_id: ProductId,
    /// `None` for lifetime.
    pub expires_at: Option<Timestamp>,
    pub terms: Terms,
    /// `None` unless a subscription pays for it.
    pub billing: Option<Box<Billing>>,
    pub imported: Option<Box<Provenance>>,
    /// Each cause holds a license on its own, so that lifting one hold leaves the others.
    pub holds: BTreeMap<Cause, Status>,
    /// The active instances. A persistent map, so that a tentative copy costs the same at any size.
    pub activations: RedBlackTreeMapSync<Digest, Activation>,
    /// How many of them take no seat.
    pub staging_sites: u32,
    /// Of those that sent components.
    pub fingerprints: RedBlackTreeMapSync<Digest, Fingerprint>,
    pub created_at: Timestamp,
    /// The last change of status or terms.
    pub updated_at: Timestamp,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Activation {
    pub id: VaultId,
    pub at: Timestamp,
    pub seat: Seat,
}

impl License {
    pub fn status(&self) -> Status {
        self.holds.values().copied().max().unwrap_or(Status::Valid)
    }

    pub fn standing(&self) -> Standing {
        Standing { status: self.status(), expires_at: self.expires_at, grace_days: self.terms.grace_days }
    }

    pub fn seats_used(&self) -> u32 {
        u32::try_from(self.activations.size()).unwrap_or(u32::MAX) - self.staging_sites
    }

    /// The instance's activation, if it is this one and not a later one.
    pub fn held_by(&self, instance: &Digest, activation_id: VaultId) -> Option<&Activation> {
        self.activations.get(instance).filter(|active| active.id == activation_id)
    }

    /// The instance that has this activation now. `last_seen` is where to look first.
    pub fn instance_of(&self, activation_id: VaultId, last_seen: Digest) -> Option<Digest> {
        let mut candidates = [&last_seen].into_iter().chain(self.fingerprints.keys());
        candidates.find(|instance| self.held_by(instance, activation_id).is_some()).copied()
    }

    pub(super) fn admit(&mut self, instance: Digest, activation: Activation, components: Fingerprint) {
        self.release(&instance);
        self.staging_sites += u32::from(activation.seat.is_staging());
        self.activations.insert_mut(instance, activation);
        if !components.is_empty() {
            self.fingerprints.insert_mut(instance, components);
        }
    }

    pub(super) fn release(&mut self, instance: &Digest) -> Option<Activation> {
        let activation = *self.activations.get(instance)?;
        self.staging_sites -= u32::from(activation.seat.is_staging());
        self.activations.remove_mut(instance);
        self.fingerprints.remove_mut(instance);
        Some(activation)
    }

    pub(super) fn size_bytes(&self) -> usize {
        const TREE_NODE_BYTES: usize = 144;
        const FINGERPRINT_BYTES: usize = 400;
        let texts = self.terms.features.iter().chain(&self.terms.allowed_versions);
        size_of::<Self>()
            + texts.map(|text| size_of::<String>() + text.len()).sum::<usize>()
            + self.activations.size() * TREE_NODE_BYTES
            + self.fingerprints.size() * FINGERPRINT_BYTES
    }
}
