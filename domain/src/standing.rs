//! The one definition of "this license can be used", for every route and for the audit.

use serde::{Deserialize, Serialize};

use crate::{Refusal, Timestamp};

/// Ordered by severity: a license has the worst status that any cause puts on it.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Serialize,
    Deserialize,
    strum::Display,
    strum::EnumString,
    strum::VariantArray,
)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum Status {
    Valid,
    Suspended,
    Cancelled,
}

/// All that decides whether a license is usable, apart from the time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Standing {
    pub status: Status,
    /// `None` for a lifetime license.
    pub expires_at: Option<Timestamp>,
    pub grace_days: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Validity {
    pub is_valid: bool,
    /// Past expiry plus grace.
    pub is_expired: bool,
    /// Past expiry, but not past grace.
    pub in_grace: bool,
}

/// Status and expiry in one word, for people.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Active,
    Grace,
    Expired,
    Suspended,
    Cancelled,
}

impl Standing {
    /// The last instant before the license is expired.
    pub fn usable_until(self) -> Option<Timestamp> {
        self.expires_at.map(|expiry| expiry.checked_add_days(self.grace_days).unwrap_or(Timestamp::MAX))
    }

    /// How long a device that was checked at `instant` may work offline: `days` at most, and never past the end of
    /// its license or its lease.
    pub fn offline_until(self, instant: Timestamp, days: u32, leased_until: Option<Timestamp>) -> Timestamp {
        let ends = [instant.checked_add_days(days), self.usable_until(), leased_until];
        ends.into_iter().flatten().min().unwrap_or(Timestamp::MAX).whole_seconds()
    }

    pub fn at(self, instant: Timestamp) -> Validity {
        let is_expired = self.usable_until().is_some_and(|last| instant > last);
        Validity {
            is_valid: self.status == Status::Valid && !is_expired,
            is_expired,
            in_grace: !is_expired && self.expires_at.is_some_and(|expiry| instant > expiry),
        }
    }

    pub fn phase(self, instant: Timestamp) -> Phase {
        match (self.status, self.at(instant)) {
            (Status::Cancelled, _) => Phase::Cancelled,
            (Status::Suspended, _) => Phase::Suspended,
            (Status::Valid, Validity { is_expired: true, .. }) => Phase::Expired,
            (Status::Valid, Validity { in_grace: true, .. }) => Phase::Grace,
            (Status::Valid, _) => Phase::Active,
        }
    }

    /// Refuses a license that cannot be used, with the most severe reason.
    pub fn require_usable(self, instant: Timestamp) -> Result<(), Refusal> {
        match (self.status, self.expires_at) {
            (Status::Cancelled, _) => Err(Refusal::LicenseCancelled),
            (Status::Suspended, _) => Err(Refusal::LicenseSuspended),
            (Status::Valid, Some(expired_at)) if self.at(instant).is_expired => {
                Err(Refusal::LicenseExpired { expired_at })
            }
            (Status::Valid, _) => Ok(()),
        }
    }
}
