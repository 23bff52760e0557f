//! Long-running jobs that one request starts and later ones poll. Their progress is in Postgres, so any node can show
//! it.

use std::sync::Arc;
use std::time::Duration;

use chrono::{DateTime, Utc};
use ledger_domain::{BrandId, Timestamp};
use serde::Serialize;
use serde::de::DeserializeOwned;
use sqlx::PgConnection;
use tokio::sync::Semaphore;
use uuid::Uuid;

use crate::{Database, Error, FailureLogger, Progress, Result};

const AT_ONCE_MAX: usize = 2;
const REPORT_INTERVAL: Duration = Duration::from_millis(500);
/// If a job has not reported for this long, its node is taken to have stopped.
const HEARTBEAT_TIMEOUT: Duration = Duration::from_secs(15);

pub struct Job<T> {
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

    /// Starts `work` in the background. Returns `false` if the brand has a job of this kind running already.
    pub async fn start<T, Work>(
        &self,
        (brand, kind): (BrandId, &'static str),
        work: impl FnOnce(Progress) -> Work,
    ) -> Result<bool>
    where
        T: Serialize + Send,
        Work: Future<Output = Result<T>> + Send + 'static,
    {
        let busy = |_| Error::Unavailable(format!("This node is already running {AT_ONCE_MAX} long jobs"));
        let slot = self.slots.clone().try_acquire_owned().map_err(busy)?;
        let id = Uuid::new_v4();
        let sql = "INSERT INTO live.jobs AS old (brand, kind, id) VALUES ($1, $2, $3) ON CONFLICT (brand, kind) \
            DO UPDATE SET id = $3, started_at = now(), heard_at = now(), done = 0, total = 0, outcome = NULL \
            WHERE old.outcome IS NOT NULL OR old.heard_at < now() - $4";
        let insert = sqlx::query(sql).bind(brand.0).bind(kind).bind(id).bind(HEARTBEAT_TIMEOUT);
        let inserted = self.database.run("job", async |db: &mut PgConnection| insert.execute(db).await);
        if inserted.await?.rows_affected() == 0 {
            return Ok(false);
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
        Ok(true)
    }

    /// The brand's newest job of this kind, whether it is running or has ended.
    pub async fn newest<T: DeserializeOwned>(&self, brand: BrandId, kind: &str) -> Result<Option<Job<T>>> {
        let sql = "SELECT started_at, heard_at < now() - $3, done, total, outcome FROM live.jobs \
            WHERE brand = $1 AND kind = $2";
        let read = sqlx::query_as::<_, (DateTime<Utc>, bool, i64, i64, Option<String>)>(sql);
        let read = read.bind(brand.0).bind(kind).bind(HEARTBEAT_TIMEOUT);
        let found = self.database.run("job", async |db: &mut PgConnection| read.fetch_optional(db).await);
        let Some((started_at, is_silent, done, total, outcome)) = found.await? else { return Ok(None) };
        let state = match outcome.as_deref().map(serde_json::from_str::<Result<T, String>>).transpose()? {
            Some(outcome) => outcome.map_or_else(JobState::Failed, JobState::Finished),
            None if is_silent => JobState::Failed("The node that ran it has stopped".to_owned()),
            None => JobState::Running { done: done.cast_unsigned(), total: total.cast_unsigned() },
        };
        Ok(Some(Job { started_at: started_at.into(), state }))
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
