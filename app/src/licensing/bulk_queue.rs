//! The queue of bulk jobs' steps. Each step is one short write, so the brand's other writes go in between.

use std::time::Duration;

use ledger_domain::{Actor, BrandId, BulkJobId, KeyId};
use ledger_store::{Database, Error, FailureLogger, LeaderElection, RequestContext, Result, WriteContext};
use serde::{Deserialize, Serialize};
use sqlx::PgConnection;
use uuid::Uuid;

use super::BulkJobs;
use super::bulk_steps::{TakeStep, Target};

const LICENSES_IN_A_STEP: usize = 100;
const STEPS_STORED_AT_ONCE: usize = 100;
const JOBS_AT_ONCE_MAX: i64 = 64;
const POLL_INTERVAL: Duration = Duration::from_millis(500);

/// The column `step` of `live.bulk_steps`.
#[derive(Serialize, Deserialize)]
struct Step {
    actor: String,
    request_id: Uuid,
    reason: Option<String>,
    targets: Vec<Target>,
}

impl BulkJobs {
    /// Never returns.
    pub(crate) async fn keep_working(self, leader: LeaderElection) {
        let work = || async {
            let mut failure_log = FailureLogger::new("changing licenses in bulk");
            loop {
                let stepped = self.take_next_steps(None).await;
                let has_more = matches!(stepped, Ok(true));
                failure_log.record(stepped.map(drop));
                if !has_more {
                    tokio::time::sleep(POLL_INTERVAL).await;
                }
            }
        };
        leader.run_as_leader("bulk", work).await;
    }

    pub(super) async fn store_steps(
        &self,
        context: WriteContext,
        id: BulkJobId,
        reason: Option<&str>,
        targets: &[Target],
    ) -> Result<()> {
        let sql = "INSERT INTO live.bulk_steps (job, brand, number, step) \
            SELECT $1, $2, $3 + place - 1, step FROM unnest($4::text[]) WITH ORDINALITY AS steps (step, place)";
        let step = |targets: &[Target]| {
            let (actor, request_id) = (context.actor.to_string(), context.request.request_id);
            serde_json::to_string(&Step {
                actor,
                request_id,
                reason: reason.map(str::to_owned),
                targets: targets.to_vec(),
            })
        };
        for (first, some) in (0_i32..)
            .step_by(STEPS_STORED_AT_ONCE)
            .zip(targets.chunks(LICENSES_IN_A_STEP * STEPS_STORED_AT_ONCE))
        {
            let steps = some.chunks(LICENSES_IN_A_STEP).map(step).collect::<Result<Vec<_>, _>>()?;
            let store = sqlx::query(sql).bind(id.0).bind(context.brand.0).bind(first).bind(steps);
            self.database.run("bulk_steps", async |db: &mut PgConnection| store.execute(db).await).await?;
        }
        Ok(())
    }

    /// Takes one step of this job, or of each, so that a large job does not hold up another. Returns whether there was
    /// any.
    pub(super) async fn take_next_steps(&self, only: Option<BulkJobId>) -> Result<bool> {
        let sql = "SELECT job, number, next.brand, step FROM (SELECT DISTINCT job AS id FROM live.bulk_steps) pending \
            JOIN read.bulk_jobs USING (id), LATERAL (SELECT * FROM live.bulk_steps WHERE job = id ORDER BY number LIMIT 1) next \
            WHERE id = coalesce($1, id) ORDER BY id LIMIT $2";
        let read = sqlx::query_as(sql).bind(only.map(Uuid::from)).bind(JOBS_AT_ONCE_MAX);
        let due: Vec<(Uuid, i32, Uuid, String)> =
            self.database.run("bulk_steps", async |db: &mut PgConnection| read.fetch_all(db).await).await?;
        let mut outcome = Ok(!due.is_empty());
        for (job, number, brand, step) in due {
            // One job's failure must not stop the others.
            outcome = self.take_step(BrandId(brand), BulkJobId(job), number, &step).await.and(outcome);
        }
        outcome
    }

    async fn take_step(&self, brand: BrandId, id: BulkJobId, number: i32, step: &str) -> Result<()> {
        let step: Step = serde_json::from_str(step)?;
        let actor = Actor::parse(&step.actor, KeyId::default());
        let actor = actor.ok_or_else(|| Error::Internal(format!("a step of bulk job {id} has no actor")))?;
        let context = WriteContext { brand, actor, request: RequestContext::with_id(step.request_id) };
        let has_ended = self
            .writer
            .write(
                context,
                TakeStep { id, number: number.cast_unsigned(), reason: step.reason, targets: step.targets },
            )
            .await?;
        let sql = "DELETE FROM live.bulk_steps WHERE job = $1 AND number <= $2";
        let delete = sqlx::query(sql).bind(id.0).bind(if has_ended { i32::MAX } else { number });
        self.database
            .run("bulk_steps", async |db: &mut PgConnection| delete.execute(db).await)
            .await
            .map(drop)
    }
}

/// Deletes the steps of jobs that a failure kept from starting.
pub(crate) async fn sweep_bulk_steps(database: &Database) -> Result<()> {
    let condition =
        "created_at < now() - interval '1 hour' AND NOT EXISTS (SELECT FROM read.bulk_jobs WHERE id = job)";
    database.sweep("live.bulk_steps", condition).await
}
