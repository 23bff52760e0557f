//! Brings a vendor's licenses over. The whole file is read and checked first; then it is written a few keys at a
//! time. Each key is written whole, and one that exists is left alone, so a run that broke off can be repeated.

mod commit;
mod differences;
mod plan;
mod read;

use futures::future::BoxFuture;
use ledger_app::identity::{Manager, Reader};
use ledger_domain::license_key::ImportSource;
use ledger_store::{Clock, Database, Job, Jobs, Progress, Result, Store, Vault, Writer};
use serde::{Deserialize, Serialize};

pub use differences::ImportDifference;
pub use read::{DateOrder, ImportFiles, ImportOptions, lemon_squeezy_instance};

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

/// Imports other systems' files.
#[derive(Clone)]
pub struct Importer {
    database: Database,
    vault: Vault,
    writer: Writer,
    jobs: Jobs,
    clock: Clock,
}

impl Importer {
    pub fn new(store: &Store) -> Self {
        Self {
            database: store.database.clone(),
            vault: store.vault.clone(),
            writer: store.writer.clone(),
            jobs: store.jobs.clone(),
            clock: store.clock.clone(),
        }
    }

    pub fn import<'run>(
        &'run self,
        manager: &'run Manager,
        files: ImportFiles,
        options: ImportOptions,
        progress: Progress,
    ) -> BoxFuture<'run, Result<ImportReport>> {
        Box::pin(async move {
            progress.start("Reading", 0);
            let (brand, mut report) = (
                manager.brand().clone(),
                ImportReport { dry_run: options.dry_run, ..ImportReport::default() },
            );
            let now = self.clock.now();
            let read =
                move || read::rows(files, &options, &brand, now, &mut report).map(|rows| (rows, report));
            let (rows, mut report) = tokio::task::spawn_blocking(read).await??;
            let keys = self.plan_import(manager.brand(), rows, &mut report, &progress).await?;
            report.problems.sort_by_key(|problem| problem.line);
            report.differences.sort_by_key(|difference| difference.line);
            if report.problems.is_empty() {
                report.imported = keys.iter().map(|key| key.rows.len() as u64).sum();
                if !report.dry_run {
                    progress.start("Importing", report.imported);
                    self.commit_import(manager.write_context().without_idempotency(), keys, &progress)
                        .await?;
                }
            }
            Ok(report)
        })
    }

    /// In the background. `false` if the brand has one running already.
    pub async fn start_job(
        &self,
        manager: &Manager,
        files: ImportFiles,
        options: ImportOptions,
    ) -> Result<bool> {
        let (importer, job) = (self.clone(), (manager.brand().id, JOB));
        let manager = manager.clone();
        self.jobs
            .start(job, async move |progress| {
                importer.import(&manager, files, options, progress).await.map(ImportReport::fit_for_storing)
            })
            .await
    }

    pub async fn newest_job(&self, reader: &Reader) -> Result<Option<Job<ImportReport>>> {
        self.jobs.newest(reader.brand().id, JOB).await
    }
}
