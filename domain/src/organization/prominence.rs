use crate::{Standing, Timestamp};

/// A license's claim to be its organization's active one. The highest wins, and among equals the newest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Prominence {
    Usable,
}

impl Prominence {
    pub fn of(standing: Standing, at: Timestamp) -> Option<Self> {
        standing.at(at).is_valid.then_some(Self::Usable)
    }
}
