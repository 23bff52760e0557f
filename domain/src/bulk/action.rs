//! What can be done to many licenses at once, and which licenses each action leaves alone.

use serde::{Deserialize, Serialize};

use crate::license_key::{HoldCause, Holds};
use crate::{Period, Refusal, SeatCount, Standing, Status, Terms, TermsChange, Timestamp};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum BulkAction {
    /// Moves the expiry, and the end of updates unless that has passed.
    Renew(Period),
    #[default]
    Suspend,
    Resume,
    Terms(BulkTerms),
}

/// A [`TermsChange`] as the log holds it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct BulkTerms {
    pub seats: Option<SeatCount>,
    pub grace_days: Option<u32>,
    pub tier: Option<String>,
    pub features: Option<Vec<String>>,
    pub allowed_versions: Option<Vec<String>>,
}

/// What an action depends on. Both a license's state and its row have it, so a dry run and its job agree.
#[derive(Clone, Copy)]
pub struct Candidate<'license> {
    pub standing: Standing,
    pub holds: &'license Holds,
    pub terms: &'license Terms,
    pub is_trial: bool,
}

impl BulkAction {
    pub fn check(&self) -> Result<(), Refusal> {
        match self {
            Self::Renew(period) => period.check(""),
            Self::Suspend | Self::Resume => Ok(()),
            Self::Terms(terms) if *terms == BulkTerms::default() => {
                Err(Refusal::invalid("action")("must change at least one term".to_owned()))
            }
            Self::Terms(terms) => terms.change().apply_to(&Terms::default(), "seat_limit").map(drop),
        }
    }

    /// Nobody has looked at each license, so no action revives one that has lapsed or was cancelled.
    pub fn applies_to(&self, license: Candidate<'_>, at: Timestamp) -> bool {
        let Candidate { standing, holds, terms, .. } = license;
        let own_hold = holds.get(&HoldCause::Brand);
        match self {
            _ if holds.contains_key(&HoldCause::Erasure) => false,
            Self::Renew(_) => standing.expires_at.is_some() && standing.at(at).is_valid,
            Self::Suspend => own_hold.is_none() && standing.status != Status::Cancelled,
            Self::Resume => own_hold == Some(&Status::Suspended),
            Self::Terms(change) => change.apply_to(license).is_ok_and(|new| new != *terms),
        }
    }
}

impl BulkTerms {
    pub(crate) fn apply_to(&self, license: Candidate<'_>) -> Result<Terms, Refusal> {
        // A trial has no grace.
        let change =
            TermsChange { grace_days: self.grace_days.filter(|_| !license.is_trial), ..self.change() };
        change.apply_to(license.terms, "seat_limit")
    }

    fn change(&self) -> TermsChange {
        let Self { seats, grace_days, tier, features, allowed_versions } = self.clone();
        TermsChange { seat_limit: seats.map(SeatCount::limit), grace_days, tier, features, allowed_versions }
    }
}
