//! Runs an import through its steps (read, group, plan, commit), directly or as a background job.

use futures::future::BoxFuture;
use ledger_app::identity::{Manager, Reader};
use ledger_store::{Job, Progress, Result};
use uuid::Uuid;

use crate::commit::{AllowStagingSites, FREE_STAGING_SITES};
use crate::{ImportFiles, ImportOptions, ImportReport, Importer, disk, read};

const JOB: &str = "import";

impl Importer {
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
            let read = move || -> Result<_> {
                let (rows, need_staging_sites) = read::rows(files, &options, &brand, now, &mut report)?;
                Ok((rows.group_by_key(&mut report).map_err(disk::failed)?, need_staging_sites, report))
            };
            let (rows, need_staging_sites, mut report) = tokio::task::spawn_blocking(read).await??;
            let keys = self.plan_import(manager.brand(), rows, &mut report, &progress).await?;
            report.problems.sort_by_key(|problem| problem.line);
            report.differences.sort_by_key(|difference| difference.line);
            if !report.problems.is_empty() {
                report.imported = 0;
                return Ok(report);
            }
            let context = manager.write_context().without_idempotency();
            // After the first import, the setting is the vendor's.
            if report.imported > 0 && report.unchanged == 0 && !need_staging_sites.is_empty() {
                let slugs = need_staging_sites.iter().map(|id| manager.brand().products[id].slug.as_str());
                report.note(&format!(
                    "The store did not count local sites. So that new ones stay free, the import sets \
                    free_staging_sites to {FREE_STAGING_SITES} for: {}. That holds for their other licenses too.",
                    Vec::from_iter(slugs).join(", ")
                ));
                if !report.dry_run {
                    self.writer.write(context, AllowStagingSites(need_staging_sites)).await?;
                }
            }
            if !report.dry_run {
                progress.start("Importing", report.imported);
                self.commit_import(context, keys, &progress).await?;
            }
            Ok(report)
        })
    }

    /// Starts an import in the background. Returns its id, or `None` if the brand already has one running.
    pub async fn start_job(
        &self,
        manager: &Manager,
        files: ImportFiles,
        options: ImportOptions,
    ) -> Result<Option<Uuid>> {
        let (importer, context) = (self.clone(), manager.write_context());
        let manager = manager.clone();
        self.jobs
            .start(context, JOB, async move |progress| {
                importer
                    .import(&manager, files, options, progress)
                    .await
                    .map(ImportReport::truncated_for_storage)
            })
            .await
    }

    /// Newest first, or only the one with this `id`.
    pub async fn jobs(
        &self,
        reader: &Reader,
        id: Option<Uuid>,
        limit: u32,
    ) -> Result<Vec<Job<ImportReport>>> {
        self.jobs.find((reader.brand().id, JOB), id, limit).await
    }
}
