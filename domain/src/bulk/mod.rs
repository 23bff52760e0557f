//! A job that changes many licenses, in numbered steps. A step commits together with its changes to the licenses, and
//! only as the next one, so that no restart or second node can repeat it.

mod action;
mod filter;

use serde::{Deserialize, Serialize};

pub use action::{BulkAction, BulkTerms, Candidate};
pub use filter::BulkFilter;

use crate::event::aggregate;
use crate::{Erases, Event, Refusal, Timestamp, VaultRef, Violation};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct BulkJob {
    pub filter: BulkFilter,
    pub action: BulkAction,
    /// How many licenses it is to change.
    pub count: u32,
    pub steps: u32,
    pub changed: u32,
    /// Those that the action no longer applied to when their turn came.
    pub skipped: u32,
    /// `None` until it is started.
    pub started_at: Option<Timestamp>,
    /// When it finished or was stopped.
    pub ended_at: Option<Timestamp>,
}

#[derive(Clone, Debug)]
pub enum BulkCommand {
    Start {
        filter: BulkFilter,
        action: BulkAction,
        count: u32,
    },
    /// Only for a step that [is due](BulkJob::is_due).
    Advance {
        changed: u32,
        skipped: u32,
    },
    Stop,
}

#[derive(
    Clone,
    Debug,
    PartialEq,
    Serialize,
    Deserialize,
    strum::IntoStaticStr,
    strum::VariantNames,
    strum::EnumDiscriminants,
)]
#[strum_discriminants(name(BulkEventType), derive(strum::IntoStaticStr, strum::VariantArray))]
#[serde(tag = "type")]
pub enum BulkEvent {
    BulkJobStarted {
        filter: BulkFilter,
        action: BulkAction,
        count: u32,
    },
    /// Each change to a license has its own event, with the same request id.
    BulkJobAdvanced {
        changed: u32,
        skipped: u32,
    },
    /// The licenses that it has not reached stay as they are.
    BulkJobStopped,
}

#[deny(clippy::wildcard_enum_match_arm, clippy::match_wildcard_for_single_variants)]
impl Event for BulkEvent {
    fn name(&self) -> &'static str {
        self.into()
    }

    fn vault_refs(&self) -> Vec<VaultRef> {
        match self {
            // The reason is stored with each key, and so is erased with it.
            Self::BulkJobStarted { .. } | Self::BulkJobAdvanced { .. } | Self::BulkJobStopped => Vec::new(),
        }
    }

    fn erases(&self) -> Erases<'_> {
        Erases::NOTHING
    }

    fn is_imported_activation(&self) -> bool {
        false // Only a license key's stream has activations.
    }
}

aggregate!(BulkJob, "bulk_job", BulkCommand, BulkEvent);

pub fn decide(job: &BulkJob, command: BulkCommand, _: Timestamp) -> Result<Vec<BulkEvent>, Refusal> {
    let event = match command {
        BulkCommand::Start { .. } if job.started_at.is_some() => None,
        BulkCommand::Start { filter, action, count } => {
            action.check().map(|()| Some(BulkEvent::BulkJobStarted { filter, action, count }))?
        }
        _ if job.started_at.is_none() => return Err(Refusal::BulkJobNotFound),
        _ if job.ended_at.is_some() => None,
        BulkCommand::Advance { changed, skipped } => Some(BulkEvent::BulkJobAdvanced { changed, skipped }),
        BulkCommand::Stop => Some(BulkEvent::BulkJobStopped),
    };
    Ok(Vec::from_iter(event))
}

#[deny(clippy::wildcard_enum_match_arm, clippy::match_wildcard_for_single_variants)]
pub fn evolve(job: &mut BulkJob, event: BulkEvent, at: Timestamp) {
    match event {
        BulkEvent::BulkJobStarted { filter, action, count } => {
            *job = BulkJob { filter, action, count, started_at: Some(at), ..BulkJob::default() };
        }
        BulkEvent::BulkJobAdvanced { changed, skipped } => {
            job.steps = job.steps.saturating_add(1);
            (job.changed, job.skipped) =
                (job.changed.saturating_add(changed), job.skipped.saturating_add(skipped));
        }
        BulkEvent::BulkJobStopped => job.ended_at = Some(at),
    }
    if job.remaining() == 0 {
        job.ended_at = Some(at);
    }
}

impl BulkJob {
    /// Steps count from 0.
    pub fn is_due(&self, step: u32) -> bool {
        self.started_at.is_some() && self.ended_at.is_none() && step == self.steps
    }

    fn remaining(&self) -> u32 {
        self.count.saturating_sub(self.changed).saturating_sub(self.skipped)
    }

    #[deny(clippy::wildcard_enum_match_arm, clippy::match_wildcard_for_single_variants)]
    fn find_violation(&self, event: &BulkEvent, _: Timestamp) -> Option<Violation> {
        let (is_broken, rule) = match event {
            BulkEvent::BulkJobStarted { .. } => (self.started_at.is_some(), "a bulk job was started twice"),
            BulkEvent::BulkJobAdvanced { changed, skipped } => (
                !self.is_due(self.steps) || changed.saturating_add(*skipped) > self.remaining(),
                "a bulk job went on after its end, or past its count",
            ),
            BulkEvent::BulkJobStopped => {
                (!self.is_due(self.steps), "a bulk job was stopped that was not running")
            }
        };
        is_broken.then(|| Violation { license_id: None, rule: rule.to_owned() })
    }

    fn heap_bytes(&self) -> usize {
        match &self.action {
            BulkAction::Terms(terms) => {
                terms.features.iter().chain(&terms.allowed_versions).flatten().map(String::len).sum()
            }
            BulkAction::Renew(_) | BulkAction::Suspend | BulkAction::Resume => 0,
        }
    }
}
