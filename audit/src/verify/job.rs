//! A verification that runs in the background, for the console.

use ledger_domain::{BrandId, Refusal};
use ledger_store::{Job, Result, WriteContext};
use serde::{Deserialize, Serialize};

use super::{TrustAnchors, Verifier, normalize_note};
use crate::proofs::brand_of;

const KIND: &str = "verification";

/// A [`VerificationReport`](super::VerificationReport) with its problems as text, which is stored as the job's
/// outcome.
#[derive(Serialize, Deserialize)]
pub struct VerificationSummary {
    pub events: u64,
    pub unsealed: u64,
    pub problems: Vec<String>,
    pub more_problems: u64,
    pub notes: Vec<String>,
    pub checked_kept_note: bool,
}

impl Verifier {
    /// Starts verifying a brand's log, also against the auditor's checkpoint if one is given. Returns `false` if a
    /// verification of the brand is running already.
    pub async fn start_job(&self, context: WriteContext, auditors_checkpoint: Option<&str>) -> Result<bool> {
        let (verifier, brand) = (self.clone(), context.brand);
        let anchors = TrustAnchors { key: None, checkpoint: auditors_checkpoint.map(normalize_note) };
        if anchors
            .checkpoint
            .as_deref()
            .is_some_and(|note| brand_of(note) != Some(brand) || !note.contains("\n\n"))
        {
            let problem =
                "must be a whole signed note of this brand's log, with its empty line and its signature";
            return Err(Refusal::invalid("checkpoint")(problem.to_owned()).into());
        }
        let checked_kept_note = auditors_checkpoint.is_some();
        let verify = async move |progress| {
            let report = verifier.verify(Some(brand), anchors, progress).await?;
            Ok(VerificationSummary {
                events: report.events,
                unsealed: report.unsealed,
                problems: report.problems.iter().map(ToString::to_string).collect(),
                more_problems: report.more_problems,
                notes: report.notes,
                checked_kept_note,
            })
        };
        Ok(self.jobs.start(context, KIND, verify).await?.is_some())
    }

    pub async fn newest_job(&self, brand: BrandId) -> Result<Option<Job<VerificationSummary>>> {
        Ok(self.jobs.find((brand, KIND), None, 1).await?.pop())
    }
}
