//! Recognizes a device by its hardware components, even after some of them are replaced.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{Digest, text};

const COMPONENTS_MAX: usize = 16;

/// Each component's name and hash, as the device sends them.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(try_from = "BTreeMap<String, String>")]
pub struct Components(BTreeMap<String, String>);

impl TryFrom<BTreeMap<String, String>> for Components {
    type Error = String;

    fn try_from(mut components: BTreeMap<String, String>) -> Result<Self, String> {
        if components.len() > COMPONENTS_MAX {
            return Err(format!("must have at most {COMPONENTS_MAX} items"));
        }
        // Drop blank hashes, or all devices that fail to read a component would match on it.
        components.retain(|_, hash| !hash.trim().is_empty());
        for (name, hash) in &components {
            text::check_name(name).map_err(|problem| format!("each name {problem}"))?;
            text::check_bounded(hash, text::IDENTIFIER_CHARS_MAX)
                .map_err(|problem| format!("each hash {problem}"))?;
        }
        Ok(Self(components))
    }
}

impl Components {
    /// `hash` must be keyed, since a component identifies a device. Its input holds a NUL, which no instance
    /// identifier does, so the two kinds of digest cannot collide.
    pub fn fingerprint(&self, hash: impl Fn(&str) -> Digest) -> Fingerprint {
        Fingerprint::of(self.0.iter().map(|(name, value)| hash(&format!("{name}\0{}", value.trim()))))
    }
}

/// One digest for each component, sorted.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fingerprint(Vec<Digest>);

impl Fingerprint {
    pub fn of(digests: impl IntoIterator<Item = Digest>) -> Self {
        let mut digests = Vec::from_iter(digests);
        digests.sort_unstable();
        Self(digests)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn components(&self) -> &[Digest] {
        &self.0
    }

    /// The fewest components that fingerprints of these sizes must share to be of one device.
    pub(crate) fn majority(size: usize, other_size: usize) -> usize {
        size.max(other_size) / 2 + 1
    }

    /// How many components the two share, if that is more than half of each. A device therefore cannot match more
    /// easily by leaving components out.
    pub fn majority_shared(&self, other: &Self) -> Option<usize> {
        let shared = self.0.iter().filter(|digest| other.0.contains(digest)).count();
        (shared >= Self::majority(self.0.len(), other.0.len())).then_some(shared)
    }
}
