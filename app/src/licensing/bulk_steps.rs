//! The commands that change some of a bulk job's licenses, for real or in a dry run.

use ledger_domain::bulk::{BulkCommand, BulkJob};
use ledger_domain::license_key::{KeyCommand, LicenseKey};
use ledger_domain::{BulkJobId, KeyId, LicenseId};
use ledger_store::{Command, Result, StreamId, UnitOfWork};
use serde::{Deserialize, Serialize};

use super::reason::put_reason_in_vault;
use crate::LicenseRow;

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Target {
    pub key: KeyId,
    pub license: LicenseId,
}

impl Target {
    /// Returns whether the license changed.
    fn apply(self, work: &mut UnitOfWork, job: &BulkJob, reason: Option<&str>) -> Result<bool> {
        // An erased key refuses every command, which would fail the whole step.
        if work.state::<LicenseKey>(self.key)?.is_erased() {
            return Ok(false);
        }
        let command = KeyCommand::ApplyInBulk {
            license_id: self.license,
            filter: Box::new(job.filter.clone()),
            action: Box::new(job.action.clone()),
            started_at: job.started_at.unwrap_or_else(|| work.instant::<LicenseKey>(self.key)),
            reason: put_reason_in_vault(work, self.key, reason)?,
        };
        work.execute::<LicenseKey>(self.key, command)
    }

    fn stream(&self) -> StreamId {
        StreamId::of::<LicenseKey>(self.key)
    }
}

/// Its outcome is whether the job has ended.
pub(super) struct TakeStep {
    pub id: BulkJobId,
    pub number: u32,
    pub reason: Option<String>,
    pub targets: Vec<Target>,
}

impl Command for TakeStep {
    type Outcome = bool;

    fn streams(&self) -> Vec<StreamId> {
        self.targets.iter().map(Target::stream).chain([StreamId::of::<BulkJob>(self.id)]).collect()
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<bool> {
        let job = work.state::<BulkJob>(self.id)?.clone();
        if job.is_due(self.number) {
            let (mut changed, mut skipped) = (0, 0);
            for target in &self.targets {
                match target.apply(work, &job, self.reason.as_deref())? {
                    true => changed += 1,
                    false => skipped += 1,
                }
            }
            work.execute::<BulkJob>(self.id, BulkCommand::Advance { changed, skipped })?;
        }
        Ok(work.state::<BulkJob>(self.id)?.ended_at.is_some())
    }
}

/// For a dry run. Its outcome is the licenses as the action leaves them.
pub(super) struct Rehearse {
    /// It has not been started.
    pub job: BulkJob,
    pub targets: Vec<Target>,
}

impl Command for Rehearse {
    type Outcome = Vec<LicenseRow>;

    fn streams(&self) -> Vec<StreamId> {
        self.targets.iter().map(Target::stream).collect()
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<Vec<LicenseRow>> {
        let (brand, mut changed) = (work.brand_id(), Vec::new());
        for target in &self.targets {
            if target.apply(work, &self.job, None)? {
                changed.push(LicenseRow::of(
                    brand,
                    target.key,
                    work.state::<LicenseKey>(target.key)?.license(target.license)?,
                ));
            }
        }
        Ok(changed)
    }
}
