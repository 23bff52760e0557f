//! A verification that runs in the background, for the console.

use ledger_domain::{BrandId, Refusal};
use ledger_store::{Job, Result};
use serde::{Deserialize, Serialize};

use super::{Trusted, Verifier, tidy_note};
use crate::proofs::brand_of;

const KIND: &str = "verification";

/// A [`Verdict`](super::Verdict) in words.
#[derive(Serialize, Deserialize)]
pub struct Findings {
    pub events: u64,
    pub unsealed: u64,
    pub problems: Vec<String>,
    pub more_problems: u64,
    pub notes: Vec<String>,
    pub checked_kept_note: bool,
}

impl Verifier {
    /// Perhaps against a checkpoint that the auditor kept. `false` if one is running already.
    pub async fn start_job(&self, brand: BrandId, kept: Option<&str>) -> Result<bool> {
        let verifier = self.clone();
        let trusted = Trusted { key: None, checkpoint: kept.map(tidy_note) };
        if trusted
            .checkpoint
            .as_deref()
            .is_some_and(|note| brand_of(note) != Some(brand) || !note.contains("\n\n"))
        {
            let problem =
                "must be a whole signed note of this brand's log, with its empty line and its signature";
            return Err(Refusal::invalid("checkpoint")(problem.to_owned()).into());
        }
        let checked_kept_note = kept.is_some();
        let verify = async move |progress| {
            let verdict = verifier.verify(Some(brand), trusted, progress).await?;
            Ok(Findings {
                events: verdict.events,
                unsealed: verdict.unsealed,
                problems: verdict.problems.iter().map(ToString::to_string).collect(),
                more_problems: verdict.more_problems,
                notes: verdict.notes,
                checked_kept_note,
            })
        };
        self.jobs.start((brand, KIND), verify).await
    }

    pub async fn newest_job(&self, brand: BrandId) -> Result<Option<Job<Findings>>> {
        self.jobs.newest(brand, KIND).await
    }
}
