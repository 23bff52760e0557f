//! Brings a vendor's licenses over. The whole file is read and checked first; then it is written a few keys at a
//! time. Each key is written whole, and one that exists is left alone, so a run that broke off can be repeated.

mod commit;
mod differences;
mod plan;
mod read;

use ledger_domain::license_key::ImportSource;
use serde::{Deserialize, Serialize};

pub use differences::ImportDifference;
pub use read::{DateOrder, ImportFiles, ImportOptions, lemon_squeezy_instance};

use crate::{Job, Ledger, Manager, Progress, Reader, Result};

const JOB: &str = "import";
const PROBLEMS_LISTED_MAX: usize = 1_000;
const DIFFERENCES_LISTED_MAX: usize = 100_000;
const DIFFERENCES_STORED_MAX: usize = 1_000;

#[derive(Default, Serialize, Deserialize)]
pub struct ImportReport {
    /// `None` if the file has no known layout.
    pub source: Option<ImportSource>,
    pub dry_run: bool,
    /// Licenses that were written, or would be.
    pub imported: u64,
    /// Licenses that were there already.
    pub unchanged: u64,
    /// Unsold stock and test keys.
    pub skipped: u64,
    /// If there is one, nothing was written.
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
    fn problem(&mut self, line: u64, cause: impl Into<String>) {
        if self.problems.len() < PROBLEMS_LISTED_MAX {
            self.problems.push(ImportProblem { line, cause: cause.into() });
        } else {
            self.more_problems += 1;
        }
    }

    fn difference(&mut self, difference: ImportDifference) {
        if self.differences.len() < DIFFERENCES_LISTED_MAX {
            self.differences.push(difference);
        } else {
            self.more_differences += 1;
        }
    }

    fn fit_for_storing(mut self) -> Self {
        self.more_differences += self.differences.len().saturating_sub(DIFFERENCES_STORED_MAX) as u64;
        self.differences.truncate(DIFFERENCES_STORED_MAX);
        self
    }

    fn note(&mut self, note: &str) {
        if !self.notes.iter().any(|known| known == note) {
            self.notes.push(note.to_owned());
        }
    }
}

impl Ledger {
    pub async fn import(
        &self,
        manager: &Manager,
        files: ImportFiles,
        options: ImportOptions,
        progress: Progress,
    ) -> Result<ImportReport> {
        progress.start("Reading", 0);
        let (brand, mut report) =
            (manager.brand.clone(), ImportReport { dry_run: options.dry_run, ..ImportReport::default() });
        let now = self.now();
        let read = move || read::rows(files, &options, &brand, now, &mut report).map(|rows| (rows, report));
        let (rows, mut report) = tokio::task::spawn_blocking(read).await??;
        let keys = self.plan_import(&manager.brand, rows, &mut report, &progress).await?;
        report.problems.sort_by_key(|problem| problem.line);
        report.differences.sort_by_key(|difference| difference.line);
        if report.problems.is_empty() {
            report.imported = keys.iter().map(|key| key.rows.len() as u64).sum();
            if !report.dry_run {
                progress.start("Importing", report.imported);
                self.commit_import(manager.author().without_receipt(), keys, &progress).await?;
            }
        }
        Ok(report)
    }

    /// In the background. `false` if the brand has one running already.
    pub async fn start_import(
        &self,
        manager: &Manager,
        files: ImportFiles,
        options: ImportOptions,
    ) -> Result<bool> {
        let (ledger, job) = (self.clone(), (manager.brand.id, JOB));
        let manager = manager.clone();
        self.start_job(job, async move |progress| {
            ledger.import(&manager, files, options, progress).await.map(ImportReport::fit_for_storing)
        })
        .await
    }

    pub async fn last_import(&self, reader: &Reader) -> Result<Option<Job<ImportReport>>> {
        self.job(reader.brand.id, JOB).await
    }
}
