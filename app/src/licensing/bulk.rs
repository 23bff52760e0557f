//! Changing many licenses at once: the dry run, and starting, watching and stopping a job.

use std::collections::BTreeMap;

use ledger_domain::bulk::{BulkAction, BulkCommand, BulkFilter, BulkJob, Candidate};
use ledger_domain::{BulkJobId, Refusal};
use ledger_projections::queries::bulk_jobs;
use ledger_store::{Command, Database, Execute, Result, Store, StreamId, UnitOfWork, Writer};
use uuid::Uuid;

use super::bulk_steps::{Rehearse, Target};
use super::reason::required_reason;
use super::{LicenseFilter, LicenseQueries, LicenseView};
use crate::identity::{Manager, Reader};
use crate::{BulkJobRow, LicenseRow, Page, Pagination};

/// Bounds the time and memory that choosing the licenses takes.
const MATCHES_MAX: usize = 1_000_000;
/// A job of up to this many licenses is done when it is answered.
const SMALL_JOB_MAX: u32 = 1_000;
const SAMPLE_SIZE: usize = 10;

pub struct BulkPreview {
    /// How many licenses the filter finds.
    pub matched: usize,
    /// How many of those the action would change.
    pub count: usize,
    /// How many of those a subscription goes on billing. A renewal moves no date at Stripe.
    pub subscribed: usize,
    /// The first of those, each with what it would become.
    pub sample: Vec<(LicenseView, LicenseRow)>,
}

struct Selection {
    /// How many licenses the filter finds.
    matched: usize,
    /// Those of them that the action applies to, oldest first.
    targets: Vec<Target>,
    subscribed: usize,
}

#[derive(Clone)]
pub struct BulkJobs {
    pub(super) writer: Writer,
    pub(super) database: Database,
    queries: LicenseQueries,
}

impl BulkJobs {
    pub(crate) fn new(store: &Store, queries: &LicenseQueries) -> Self {
        Self { writer: store.writer.clone(), database: store.database.clone(), queries: queries.clone() }
    }

    pub async fn preview(
        &self,
        manager: &Manager,
        filter: &LicenseFilter,
        action: &BulkAction,
    ) -> Result<BulkPreview> {
        let Selection { matched, targets, subscribed } = self.select(manager, filter, action).await?;
        let first = Vec::from_iter(targets.iter().take(SAMPLE_SIZE).copied());
        let keys = Vec::from_iter(first.iter().map(|target| target.key));
        let views = self.queries.on_keys(manager, &keys, u32::MAX).await?;
        let job = BulkJob { filter: for_log(manager, filter)?, action: action.clone(), ..BulkJob::default() };
        let rehearse = Rehearse { job, targets: first };
        let changed = self.writer.write(manager.write_context().dry_run(), rehearse).await?;
        let with_view =
            |after: LicenseRow| Some((views.iter().find(|view| view.license.id == after.id)?.clone(), after));
        Ok(BulkPreview {
            matched,
            count: targets.len(),
            subscribed,
            sample: changed.into_iter().filter_map(with_view).collect(),
        })
    }

    /// The job's licenses are those that the filter finds now.
    pub async fn start(
        &self,
        manager: &Manager,
        filter: &LicenseFilter,
        action: &BulkAction,
        reason: Option<&str>,
    ) -> Result<BulkJobRow> {
        let context = manager.write_context();
        let start = async {
            let reason =
                reason.filter(|reason| !reason.trim().is_empty()).map(required_reason).transpose()?;
            let (id, targets) =
                (BulkJobId(Uuid::now_v7()), self.select(manager, filter, action).await?.targets);
            // The steps come first, and are ignored until their job exists. So no job can lack any.
            self.store_steps(context, id, reason, &targets).await?;
            let count = targets.len().try_into().unwrap_or(u32::MAX);
            self.writer
                .write(
                    context,
                    Start { id, filter: for_log(manager, filter)?, action: action.clone(), count },
                )
                .await
        };
        let job = self.get(manager, self.writer.idempotent(&context, start).await?).await?;
        while job.count <= SMALL_JOB_MAX && self.take_next_steps(Some(job.id)).await? {}
        self.get(manager, job.id).await
    }

    pub async fn stop(&self, manager: &Manager, id: BulkJobId) -> Result<BulkJobRow> {
        self.get(manager, id).await?;
        self.writer
            .write_idempotent(manager.write_context(), Execute::<BulkJob>::new(id, BulkCommand::Stop))
            .await?;
        self.get(manager, id).await
    }

    pub async fn get(&self, reader: &Reader, id: BulkJobId) -> Result<BulkJobRow> {
        let found =
            self.database.run("bulk_job", async |db| bulk_jobs::one(db, reader.brand.id, id).await).await?;
        Ok(found.ok_or(Refusal::BulkJobNotFound)?)
    }

    /// Newest first.
    pub async fn list(&self, reader: &Reader, page: Pagination) -> Result<Page<BulkJobRow>> {
        let read = async |db: &mut _| bulk_jobs::of_brand(db, reader.brand.id, page.rows_to_fetch()).await;
        Ok(page.cut(self.database.run("bulk_job", read).await?, |job| job.id.0))
    }

    async fn select(
        &self,
        reader: &Reader,
        filter: &LicenseFilter,
        action: &BulkAction,
    ) -> Result<Selection> {
        action.check()?;
        // By id, since a poll lists a license again if it changes meanwhile.
        let (now, mut matches, mut next) =
            (self.queries.clock.now(), BTreeMap::new(), Some(Pagination::LARGEST));
        while let Some(page) = next {
            let found = self.queries.list_rows(reader, filter, page).await?.page;
            next = page.after(&found)?;
            for license in found.items.iter().map(|owned| &owned.license) {
                let LicenseRow { holds, terms, is_trial, .. } = license;
                let candidate = Candidate { standing: license.standing(), holds, terms, is_trial: *is_trial };
                let target = Target { key: license.license_key_id, license: license.id };
                let is_subscribed =
                    license.subscription.as_ref().is_some_and(|subscription| subscription.auto_renew);
                matches
                    .insert(license.id, action.applies_to(candidate, now).then_some((target, is_subscribed)));
            }
            if matches.len() > MATCHES_MAX {
                return Err(
                    Refusal::invalid("filter")(format!("must find at most {MATCHES_MAX} licenses")).into()
                );
            }
        }
        Ok(Selection {
            matched: matches.len(),
            targets: matches.values().flatten().map(|(target, _)| *target).collect(),
            subscribed: matches.values().flatten().filter(|(_, is_subscribed)| *is_subscribed).count(),
        })
    }
}

fn for_log(reader: &Reader, filter: &LicenseFilter) -> Result<BulkFilter, Refusal> {
    let LicenseFilter { status, product_slug, expires_before, source, order_ref, updated_since } =
        filter.clone();
    let product = product_slug.map(|slug| reader.brand.product(&slug)).transpose()?;
    Ok(BulkFilter {
        status,
        product_id: product.map(|product| product.id),
        product_slug: product.map(|product| product.slug.clone()),
        source,
        expires_before,
        has_order_ref: order_ref.is_some(),
        updated_since: updated_since.map(|since| since.to_string()),
    })
}

/// Its outcome is the job's id.
struct Start {
    id: BulkJobId,
    filter: BulkFilter,
    action: BulkAction,
    count: u32,
}

impl Command for Start {
    type Outcome = BulkJobId;

    fn streams(&self) -> Vec<StreamId> {
        Vec::new()
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<BulkJobId> {
        work.execute::<BulkJob>(
            self.id,
            BulkCommand::Start {
                filter: self.filter.clone(),
                action: self.action.clone(),
                count: self.count,
            },
        )?;
        Ok(self.id)
    }
}
