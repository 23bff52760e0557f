//! Finds one of a license's many devices by its activation or its components, without looking at the others.

use rpds::{RedBlackTreeMapSync, RedBlackTreeSetSync};
use uuid::Uuid;

use crate::{Digest, Fingerprint, VaultId};

/// Up to this many devices, a license has no index and looks at them all.
pub(super) const UNINDEXED_DEVICES_MAX: usize = 32;

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct DeviceIndex {
    instances: RedBlackTreeMapSync<VaultId, Digest>,
    /// Each device's activation, under the [`term`] of each of its components.
    holders: RedBlackTreeSetSync<(u64, VaultId)>,
}

impl DeviceIndex {
    pub fn insert(&mut self, activation: VaultId, instance: Digest, fingerprint: &Fingerprint) {
        self.instances.insert_mut(activation, instance);
        for term in terms(fingerprint, fingerprint.components().len()) {
            self.holders.insert_mut((term, activation));
        }
    }

    pub fn remove(&mut self, activation: VaultId, fingerprint: &Fingerprint) {
        self.instances.remove_mut(&activation);
        for term in terms(fingerprint, fingerprint.components().len()) {
            self.holders.remove_mut(&(term, activation));
        }
    }

    pub fn instance_of(&self, activation: VaultId) -> Option<Digest> {
        self.instances.get(&activation).copied()
    }

    /// Includes every device that shares a majority with `wanted`, some of them more than once.
    ///
    /// A device that lacks at most `n` of the components has one of any `n + 1`. Taking the rarest leaves out those
    /// that a whole fleet shares.
    pub fn candidates(&self, wanted: &Fingerprint) -> Vec<Digest> {
        let (own_size, mut found) = (wanted.components().len(), Vec::new());
        for size in own_size / 2 + 1..2 * own_size {
            let lacking_max = own_size - Fingerprint::majority(own_size, size);
            for term in self.rarest(&Vec::from_iter(terms(wanted, size)), lacking_max + 1) {
                found.extend(self.holders_of(term).filter_map(|activation| self.instance_of(activation)));
            }
        }
        found
    }

    /// The bound doubles, so a common term's holders are counted only as far as it takes to pass it over.
    fn rarest(&self, terms: &[u64], count: usize) -> Vec<u64> {
        let mut holders_max = 0;
        loop {
            let is_rare = |term: &u64| self.holders_of(*term).nth(holders_max).is_none();
            let rare = Vec::from_iter(terms.iter().copied().filter(is_rare).take(count));
            if rare.len() == count {
                return rare;
            }
            holders_max = 2 * holders_max + 1;
        }
    }

    fn holders_of(&self, term: u64) -> impl Iterator<Item = VaultId> {
        let all = (term, VaultId(Uuid::nil()))..=(term, VaultId(Uuid::max()));
        self.holders.range(all).map(|(_, activation)| *activation)
    }

    pub fn size_bytes(&self) -> usize {
        self.instances.size() * 128 + self.holders.size() * 96
    }
}

fn terms(fingerprint: &Fingerprint, size: usize) -> impl Iterator<Item = u64> {
    fingerprint.components().iter().map(move |component| term(component, size))
}

/// Stands for a component in a fingerprint of some size, since the size decides how many must be shared. A collision
/// only adds a candidate.
fn term(component: &Digest, size: usize) -> u64 {
    u64::from_le_bytes(std::array::from_fn(|index| component.0[index])).wrapping_add(size as u64)
}

#[cfg(test)]
mod tests {
    use proptest::collection::{btree_set, vec};
    use proptest::prelude::*;

    use super::*;

    fn digest(number: u32) -> Digest {
        Digest::sha256(&[&number.to_le_bytes()])
    }

    fn fingerprint(components: impl IntoIterator<Item = u32>) -> Fingerprint {
        Fingerprint::of(components.into_iter().map(digest))
    }

    fn index_of(devices: impl IntoIterator<Item = Fingerprint>) -> DeviceIndex {
        let mut index = DeviceIndex::default();
        for (number, device) in (0..).zip(devices) {
            index.insert(VaultId(Uuid::from_u128(number.into())), digest(number), &device);
        }
        index
    }

    #[test]
    fn components_that_every_device_has_bring_no_candidates() {
        let index =
            index_of((1..=1_000).map(|own| fingerprint([0, 1, 2, own * 10, own * 10 + 1, own * 10 + 2])));

        for stranger in [&[0, 1, 2, 3, 4, 5][..], &[0, 1, 2, 3], &[0, 1, 2], &[0]] {
            assert_eq!(index.candidates(&fingerprint(stranger.iter().copied())), [], "{stranger:?}");
        }
        assert_eq!(index.candidates(&fingerprint([0, 1, 2, 70, 4, 5])), [digest(6)]);
    }

    proptest! {
        #[test]
        fn no_match_is_missed(devices in vec(btree_set(0..12_u32, 1..9), 1..40), wanted in btree_set(0..12_u32, 1..9)) {
            let (devices, wanted) = (Vec::from_iter(devices.into_iter().map(fingerprint)), fingerprint(wanted));
            let candidates = index_of(devices.clone()).candidates(&wanted);
            for (number, device) in (0..).zip(&devices) {
                prop_assert!(device.majority_shared(&wanted).is_none() || candidates.contains(&digest(number)));
            }
        }
    }
}
