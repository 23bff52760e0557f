//! The result of a verification.

use std::fmt;

use ledger_domain::{BrandId, LicenseId};
use serde::Serialize;

use super::ExpectedHead;
use crate::VerifierKey;

const PROBLEMS_LISTED_MAX: usize = 1_000;

#[derive(Clone, Debug, Default, Serialize)]
pub struct VerificationReport {
    pub events: u64,
    pub problems: Vec<Problem>,
    /// How many problems were found beyond those listed.
    pub more_problems: u64,
    /// Events that no checkpoint covers yet.
    pub unsealed: u64,
    /// Activations that came with an imported license, and so were not checked against its seat limit and standing.
    pub imported_activations: u64,
    /// What was not checked, or taken on trust.
    pub notes: Vec<String>,
}

#[derive(Clone, Debug, Serialize)]
pub struct Problem {
    pub kind: ProblemKind,
    pub brand: Option<BrandId>,
    pub position: Option<u64>,
    pub license_id: Option<LicenseId>,
    pub message: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum ProblemKind {
    Gap,
    /// An entry, or a range of them, is not what was signed.
    Altered,
    Checkpoint,
    /// An entry cannot be read, or does not fit its stream.
    Malformed,
    Invariant,
    ReadModel,
    Vault,
}

impl ProblemKind {
    pub(super) fn of(self, brand: impl Into<Option<BrandId>>, message: impl Into<String>) -> Problem {
        Problem { kind: self, brand: brand.into(), position: None, license_id: None, message: message.into() }
    }
}

impl Problem {
    pub(super) fn at(self, position: u64) -> Self {
        Self { position: Some(position), ..self }
    }

    pub(super) fn on_license(self, license_id: Option<LicenseId>) -> Self {
        Self { license_id, ..self }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let places = [
            self.brand.map(|brand| format!("brand {brand}")),
            self.position.map(|position| format!("position {position}")),
            self.license_id.map(|license| format!("license {license}")),
        ];
        match Vec::from_iter(places.into_iter().flatten()).join(", ") {
            places if places.is_empty() => formatter.write_str(&self.message),
            places => write!(formatter, "{} ({places})", self.message),
        }
    }
}

impl VerificationReport {
    pub fn is_ok(&self) -> bool {
        self.problems.is_empty()
    }

    pub(super) fn add_problem(&mut self, problem: Problem) {
        if self.problems.len() < PROBLEMS_LISTED_MAX {
            self.problems.push(problem);
        } else {
            self.more_problems += 1;
        }
    }

    pub(super) fn add_note(&mut self, note: impl Into<String>) {
        let note = note.into();
        if self.notes.len() < PROBLEMS_LISTED_MAX && !self.notes.contains(&note) {
            self.notes.push(note);
        }
    }

    /// The head of a note that `key` signed. For any other note, it adds a problem and returns `None`.
    pub(super) fn open_checkpoint(
        &mut self,
        key: &VerifierKey,
        note: &str,
        label: &'static str,
    ) -> Option<ExpectedHead> {
        let opened = key.open(note).map(|head| ExpectedHead { head, label });
        opened
            .map_err(|why| {
                self.add_problem(ProblemKind::Checkpoint.of(key.brand(), format!("{label} {why}")))
            })
            .ok()
    }

    pub(super) fn merge(&mut self, other: Self) {
        self.events += other.events;
        self.imported_activations += other.imported_activations;
        self.unsealed += other.unsealed;
        self.more_problems += other.more_problems;
        other.problems.into_iter().for_each(|problem| self.add_problem(problem));
        other.notes.into_iter().for_each(|note| self.add_note(note));
    }
}
