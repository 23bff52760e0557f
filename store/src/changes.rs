//! Cache invalidation: tells whether something that was read from the database may still be served.
//!
//! A reader takes the [`LogicalTime`] before it queries. Its result is current until its stream is marked as changed:
//! by this node's committer before it answers, or by the follower, a task that polls for what other nodes appended.
//! Marks live in a fixed array, so streams that share a slot cost each other a cache miss and nothing more.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicI64, AtomicU64};
use std::time::{Duration, Instant};

use chrono::{DateTime, Utc};
use sqlx::PgConnection;
use uuid::Uuid;

use crate::{Database, FailureLogger, Result};

const FOLLOW_INTERVAL: Duration = Duration::from_millis(200);
/// Other nodes' writes must show within a second, so a node that is further behind bypasses its caches.
const LAG_MAX: Duration = Duration::from_millis(900);
/// Past this many new events, invalidating everything is cheaper than listing their streams.
const LISTED_EVENTS_MAX: i64 = 20_000;
const SLOTS: usize = 1 << 17;

/// A reading of the counter that advances with every change that this node learns of.
#[derive(Clone, Copy, Debug)]
pub struct LogicalTime(u64);

/// Identifies one set of read models. It changes when a rebuild replaces them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Generation(u64);

#[derive(Clone)]
pub struct ChangeTracker(Arc<Marks>);

struct Marks {
    tick: AtomicU64,
    changed_at: Box<[AtomicU64]>,
    all_changed_at: AtomicU64,
    rebuilt_at: AtomicU64,
    /// The oid of the schema `read`, which a rebuild changes.
    read_schema: AtomicI64,
    /// When Postgres started, in microseconds, which a failover changes.
    server_start: AtomicI64,
    started: Instant,
    /// When the follower's last poll becomes too old for the caches to be used, in microseconds after `started`.
    fresh_until: AtomicU64,
}

impl ChangeTracker {
    pub(crate) fn new() -> Self {
        Self(Arc::new(Marks {
            tick: AtomicU64::new(0),
            changed_at: (0..SLOTS).map(|_| AtomicU64::new(0)).collect(),
            all_changed_at: AtomicU64::new(0),
            rebuilt_at: AtomicU64::new(0),
            read_schema: AtomicI64::new(0),
            server_start: AtomicI64::new(0),
            started: Instant::now(),
            fresh_until: AtomicU64::new(0),
        }))
    }

    pub fn logical_time(&self) -> LogicalTime {
        LogicalTime(self.0.tick.load(SeqCst))
    }

    /// Whether what was read of `stream` at `read_at` may still be served.
    pub fn is_current(&self, stream: impl Into<Uuid>, read_at: LogicalTime) -> bool {
        micros(self.0.started.elapsed()) < self.0.fresh_until.load(SeqCst)
            && read_at.0 >= self.slot(stream.into()).load(SeqCst)
            && read_at.0 >= self.0.all_changed_at.load(SeqCst)
            && self.is_of_current_generation(read_at)
    }

    pub fn generation(&self) -> Generation {
        Generation(self.0.rebuilt_at.load(SeqCst))
    }

    /// Whether no rebuild has been seen since `read_at`.
    pub fn is_of_current_generation(&self, read_at: LogicalTime) -> bool {
        read_at.0 >= self.0.rebuilt_at.load(SeqCst)
    }

    pub(crate) fn mark(&self, stream: Uuid) {
        self.advance(self.slot(stream));
    }

    fn advance(&self, mark: &AtomicU64) {
        mark.fetch_max(self.0.tick.fetch_add(1, SeqCst) + 1, SeqCst);
    }

    fn slot(&self, stream: Uuid) -> &AtomicU64 {
        // The low bits of a stream's id are random.
        &self.0.changed_at[stream.as_u128() as usize % SLOTS]
    }

    /// Polls the logs once, and returns the follower, which goes on polling them.
    pub(crate) async fn start_following(
        &self,
        database: Database,
    ) -> Result<impl Future<Output = ()> + use<>> {
        let (changes, mut sizes) = (self.clone(), HashMap::new());
        changes.follow(&database, &mut sizes).await?;
        Ok(async move {
            let mut failure_logger = FailureLogger::new("following the log");
            loop {
                tokio::time::sleep(FOLLOW_INTERVAL).await;
                failure_logger.record(changes.follow(&database, &mut sizes).await);
            }
        })
    }

    /// Marks the streams that changed since the last call. `sizes` holds the logs' sizes at that call, and is
    /// updated.
    async fn follow(&self, database: &Database, sizes: &mut HashMap<Uuid, i64>) -> Result<()> {
        let asked_at = self.0.started.elapsed();
        // Unlike `Database::run`, `acquire` is not refused under overload, which is when the caches matter most.
        let mut pooled = database.acquire().await?;
        let grown = pooled.run("follow", async |connection| grown_logs(connection, sizes).await).await?;
        for (server_start, read_schema, brand, size, streams) in grown {
            // Another server may lack the last events, and have as many others in their place.
            let server_start = server_start.timestamp_micros();
            if self.0.server_start.swap(server_start, SeqCst) != server_start {
                self.advance(&self.0.all_changed_at);
            }
            if self.0.read_schema.swap(read_schema, SeqCst) != read_schema {
                self.advance(&self.0.rebuilt_at);
            }
            let Some((brand, size)) = brand.zip(size) else { continue };
            sizes.insert(brand, size);
            match streams {
                Some(streams) => streams.into_iter().for_each(|stream| self.mark(stream)),
                None => self.advance(&self.0.all_changed_at),
            }
        }
        self.0.fresh_until.store(micros(asked_at + LAG_MAX), SeqCst);
        Ok(())
    }
}

/// When Postgres started, the oid of `read`, and a log's brand, size and changed streams.
type GrownLog = (DateTime<Utc>, i64, Option<Uuid>, Option<i64>, Option<Vec<Uuid>>);

/// Returns each log whose size differs from `sizes`. The streams are `None` if the log is new to this node, has grown
/// much, or has shrunk in a restore. If no log differs, there is one row with no log.
async fn grown_logs(
    connection: &mut PgConnection,
    sizes: &HashMap<Uuid, i64>,
) -> sqlx::Result<Vec<GrownLog>> {
    let (brands, sizes): (Vec<Uuid>, Vec<i64>) = sizes.iter().map(|(brand, size)| (*brand, *size)).unzip();
    let sql = "SELECT pg_postmaster_start_time(), schema::bigint, grown.* \
        FROM coalesce(to_regnamespace('read')::oid, 0) schema LEFT JOIN ( \
        SELECT brand, log.size, CASE WHEN log.size - known.size BETWEEN 0 AND $3 THEN ARRAY( \
            SELECT aggregate_id::uuid FROM events \
            WHERE events.brand = log.brand AND position >= known.size AND position < log.size) END \
        FROM logs log LEFT JOIN unnest($1::uuid[], $2::bigint[]) AS known (brand, size) USING (brand) \
        WHERE log.size IS DISTINCT FROM known.size) grown ON true";
    sqlx::query_as(sql).bind(brands).bind(sizes).bind(LISTED_EVENTS_MAX).fetch_all(connection).await
}

fn micros(duration: Duration) -> u64 {
    u64::try_from(duration.as_micros()).unwrap_or(u64::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_read_that_began_before_a_change_is_never_current() {
        let (changes, stream, other) = (ChangeTracker::new(), Uuid::from_u128(1), Uuid::from_u128(2));
        let before = changes.logical_time();
        assert!(!changes.is_current(stream, before), "nothing is current until the log is followed");

        changes.0.fresh_until.store(u64::MAX, SeqCst);
        changes.mark(stream);
        assert!(!changes.is_current(stream, before));
        assert!(changes.is_current(other, before));
        assert!(changes.is_current(stream, changes.logical_time()));
    }
}
