//! What an import did, or would do. A background job stores the report as JSON.

use ledger_domain::license_key::ImportSource;
use serde::{Deserialize, Serialize};

use crate::differences::ImportDifference;

const PROBLEMS_LISTED_MAX: usize = 1_000;
const DIFFERENCES_LISTED_MAX: usize = 100_000;
const DIFFERENCES_STORED_MAX: usize = 1_000;

/// Whose export a file is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum FileKind {
    Csv,
    Edd,
    Lmfwc,
    Dlm,
    LemonSqueezy,
}

impl FileKind {
    pub fn description(self) -> &'static str {
        match self {
            Self::Dlm => "Digital License Manager",
            other => other.source().description(),
        }
    }

    /// What a license records. No protocol depends on Digital License Manager, so its export is a CSV file there.
    pub(crate) fn source(self) -> ImportSource {
        match self {
            Self::Csv | Self::Dlm => ImportSource::Csv,
            Self::Edd => ImportSource::Edd,
            Self::Lmfwc => ImportSource::Lmfwc,
            Self::LemonSqueezy => ImportSource::LemonSqueezy,
        }
    }
}

#[derive(Default, Serialize, Deserialize)]
pub struct ImportReport {
    /// `None` if the file has no known layout.
    pub source: Option<FileKind>,
    pub dry_run: bool,
    /// Licenses that were written, or would be.
    pub imported: u64,
    /// Licenses that were there already.
    pub unchanged: u64,
    /// Unsold stock and test keys.
    pub skipped: u64,
    /// If there is any problem, nothing was written.
    pub problems: Vec<ImportProblem>,
    pub more_problems: u64,
    /// Where the unchanged licenses are not as the file says.
    #[serde(default)]
    pub differences: Vec<ImportDifference>,
    #[serde(default)]
    pub more_differences: u64,
    /// What was assumed or left out.
    pub notes: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct ImportProblem {
    pub line: u64,
    pub cause: String,
}

impl ImportReport {
    pub(crate) fn problem(&mut self, line: u64, cause: impl Into<String>) {
        if self.problems.len() < PROBLEMS_LISTED_MAX {
            self.problems.push(ImportProblem { line, cause: cause.into() });
        } else {
            self.more_problems += 1;
        }
    }

    pub(crate) fn difference(&mut self, difference: ImportDifference) {
        if self.differences.len() < DIFFERENCES_LISTED_MAX {
            self.differences.push(difference);
        } else {
            self.more_differences += 1;
        }
    }

    pub(crate) fn truncated_for_storage(mut self) -> Self {
        self.more_differences += self.differences.len().saturating_sub(DIFFERENCES_STORED_MAX) as u64;
        self.differences.truncate(DIFFERENCES_STORED_MAX);
        self
    }

    pub(crate) fn note(&mut self, note: &str) {
        if !self.notes.iter().any(|known| known == note) {
            self.notes.push(note.to_owned());
        }
    }
}
