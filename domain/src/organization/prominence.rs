use crate::{Standing, Status, Timestamp};

/// A license's claim to be its organization's active one. The highest wins, and among equals the newest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Prominence {
    Usable,
    Subscribed,
}

impl Prominence {
    pub fn of(standing: Standing, is_subscribed: bool, at: Timestamp) -> Option<Self> {
        if is_subscribed && standing.status != Status::Cancelled {
            return Some(Self::Subscribed);
        }
        standing.at(at).is_valid.then_some(Self::Usable)
    }
}
