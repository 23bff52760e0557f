//! Long-running jobs that one request starts and later ones poll. Their progress is in Postgres, so any node can show
//! it.

use std::sync::Arc;
use std::time::Duration;

use chrono::{DateTime, Utc};
use ledger_domain::{BrandId, Email, Timestamp};
use ledger_projections::queries::people::in_any_case;
use serde::Serialize;
use serde::de::DeserializeOwned;
use sqlx::PgConnection;
use tokio::sync::Semaphore;
use uuid::Uuid;

use crate::{Database, Error, FailureLogger, Progress, Result, WriteContext};

const AT_ONCE_MAX: usize = 2;
const REPORT_INTERVAL: Duration = Duration::from_millis(500);
/// If a job has not reported for this long, its node is taken to have stopped.
const HEARTBEAT_TIMEOUT: Duration = Duration::from_secs(15);

const NODE_STOPPED: &str = "The node that ran it has stopped";
/// How long the outcomes stay that are not a brand's newest of their kind.
const DAYS_KEPT: u32 = 7;

pub struct Job<T> {
    pub id: Uuid,
    /// Who started it, in the stored form. `None` for a job of format 1.
    pub actor: Option<String>,
    pub started_at: Timestamp,
    pub state: JobState<T>,
}

pub enum JobState<T> {
    Running {
        done: u64,
        total: u64,
    },
    Finished(T),
    /// Holds the reason, in words that are fit for the caller.
    Failed(String),
}

#[derive(Clone)]
pub struct Jobs {
    database: Database,
    slots: Arc<Semaphore>,
}

impl Jobs {
    pub(crate) fn new(database: Database) -> Self {
        Self { database, slots: Semaphore::new(AT_ONCE_MAX).into() }
    }

    /// Starts `work` in the background. Returns its id, or `None` if the brand has a job of this kind running already.
    pub async fn start<T, Work>(
        &self,
        WriteContext { brand, actor, .. }: WriteContext,
        kind: &'static str,
        work: impl FnOnce(Progress) -> Work,
    ) -> Result<Option<Uuid>>
    where
        T: Serialize + Send,
        Work: Future<Output = Result<T>> + Send + 'static,
    {
        let busy = |_| Error::Unavailable(format!("This node is already running {AT_ONCE_MAX} long jobs"));
        let slot = self.slots.clone().try_acquire_owned().map_err(busy)?;
        let id = Uuid::new_v4();
        let sql = "UPDATE live.jobs SET outcome = $3 WHERE brand = $1 AND kind = $2 AND outcome IS NULL AND heard_at < now() - $4";
        let abandoned = serde_json::to_string(&Err::<(), _>(NODE_STOPPED))?;
        let close = sqlx::query(sql).bind(brand.0).bind(kind).bind(abandoned).bind(HEARTBEAT_TIMEOUT);
        self.database.run("job", async |db: &mut PgConnection| close.execute(db).await).await?;
        let sql =
            "INSERT INTO live.jobs (brand, kind, id, actor) VALUES ($1, $2, $3, $4) ON CONFLICT DO NOTHING";
        let insert = sqlx::query(sql).bind(brand.0).bind(kind).bind(id).bind(actor.to_string());
        let inserted = self.database.run("job", async |db: &mut PgConnection| insert.execute(db).await);
        if inserted.await?.rows_affected() == 0 {
            return Ok(None);
        }
        let (jobs, progress) = (self.clone(), Progress::default());
        let work = work(progress.clone());
        tokio::spawn(async move {
            let (_slot, mut failure_logger) = (slot, FailureLogger::new(format!("reporting on a {kind}")));
            let keep_reporting = async {
                loop {
                    tokio::time::sleep(REPORT_INTERVAL).await;
                    failure_logger.record(jobs.report((brand, id), &progress, None).await);
                }
            };
            let outcome = tokio::select! {
                outcome = work => outcome.map_err(|error| failure_message(kind, &error)),
                never = keep_reporting => never,
            };
            let reported = match serde_json::to_string(&outcome) {
                Ok(outcome) => jobs.report((brand, id), &progress, Some(outcome)).await,
                Err(error) => Err(error.into()),
            };
            failure_logger.record(reported);
        });
        Ok(Some(id))
    }

    /// The brand's jobs of this kind, newest first, or only the one with this `id`.
    pub async fn find<T: DeserializeOwned>(
        &self,
        (brand, kind): (BrandId, &str),
        id: Option<Uuid>,
        limit: u32,
    ) -> Result<Vec<Job<T>>> {
        let sql = "SELECT id, actor, started_at, heard_at < now() - $4, done, total, outcome FROM live.jobs \
            WHERE brand = $1 AND kind = $2 AND id = coalesce($3, id) ORDER BY started_at DESC LIMIT $5";
        let read = sqlx::query_as::<_, (_, _, DateTime<Utc>, bool, i64, i64, Option<String>)>(sql);
        let read = read.bind(brand.0).bind(kind).bind(id).bind(HEARTBEAT_TIMEOUT).bind(i64::from(limit));
        let mut jobs = Vec::new();
        for (id, actor, started_at, is_silent, done, total, outcome) in
            self.database.run("job", async |db: &mut PgConnection| read.fetch_all(db).await).await?
        {
            let state = match outcome.as_deref().map(serde_json::from_str::<Result<T, String>>).transpose()? {
                Some(outcome) => outcome.map_or_else(JobState::Failed, JobState::Finished),
                None if is_silent => JobState::Failed(NODE_STOPPED.to_owned()),
                None => JobState::Running { done: done.cast_unsigned(), total: total.cast_unsigned() },
            };
            jobs.push(Job { id, actor, started_at: started_at.into(), state });
        }
        Ok(jobs)
    }

    /// Takes an address out of the brand's outcomes. An import's problems quote its file.
    pub async fn erase_from_outcomes(&self, brand: BrandId, address: &Email) -> Result<()> {
        // A longer address that contains this one is someone else's. Outcomes are JSON, so a letter before the
        // address may instead be the end of an escape such as `\n`.
        let (start, end) = (r"(?:(?<![\w.+-])|(?<=\\[nrt]))", r"(?![\w-]|\.\w)");
        let sql = "UPDATE live.jobs SET outcome = regexp_replace(outcome, $2, '[erased]', 'g') \
            WHERE brand = $1 AND outcome ~ $2";
        let erase =
            sqlx::query(sql).bind(brand.0).bind(format!("{start}{}{end}", in_any_case(address.as_str())));
        self.database.run("job", async |db: &mut PgConnection| erase.execute(db).await).await.map(drop)
    }

    pub async fn sweep(&self) -> Result<()> {
        let condition = format!(
            "heard_at < now() - interval '{DAYS_KEPT} days' AND EXISTS (SELECT FROM live.jobs newer \
             WHERE (newer.brand, newer.kind) = (jobs.brand, jobs.kind) AND newer.started_at > jobs.started_at)"
        );
        self.database.sweep("live.jobs", &condition).await
    }

    async fn report(
        &self,
        (brand, id): (BrandId, Uuid),
        progress: &Progress,
        outcome: Option<String>,
    ) -> Result<()> {
        let sql = "UPDATE live.jobs SET heard_at = now(), done = $3, total = $4, outcome = $5 \
            WHERE brand = $1 AND id = $2 AND outcome IS NULL";
        let stage = progress.stage();
        let report = sqlx::query(sql).bind(brand.0).bind(id);
        let report = report.bind(stage.done.cast_signed()).bind(stage.total.cast_signed()).bind(outcome);
        self.database.run("job", async |db: &mut PgConnection| report.execute(db).await).await.map(drop)
    }
}

/// Logs a job's error, and returns what its caller may be told of it.
fn failure_message(kind: &str, error: &Error) -> String {
    tracing::warn!(%error, "a {kind} broke off");
    match error {
        Error::Internal(_) | Error::Taken(_) => "The server failed; its log has the cause".to_owned(),
        other => other.public_message(),
    }
}
