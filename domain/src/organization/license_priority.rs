//! Ranks an organization's licenses, to choose the one that is reported as its active license.

use crate::{Standing, Status, Timestamp};

/// The license with the highest priority is the active one, and among equals the newest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum LicensePriority {
    Usable,
    Subscribed,
}

impl LicensePriority {
    pub fn of(standing: Standing, is_subscribed: bool, at: Timestamp) -> Option<Self> {
        if is_subscribed && standing.status != Status::Cancelled {
            return Some(Self::Subscribed);
        }
        standing.at(at).is_valid.then_some(Self::Usable)
    }
}
