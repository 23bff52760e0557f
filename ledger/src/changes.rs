//! Tells whether something read from the database may still be served.
//!
//! A reader takes a [`Stamp`] before it queries. Its result is current until its stream is marked as changed:
//! by this node's writer before it answers, or by the follower, which reads what other nodes appended. Marks
//! live in a fixed array, so streams that share a slot cost each other a cache miss and nothing more.

use std::collections::HashMap;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use sqlx::PgConnection;
use uuid::Uuid;

use crate::Result;
use crate::database::Database;

pub(crate) const FOLLOW_INTERVAL: Duration = Duration::from_millis(200);
/// Other nodes' writes must show within a second, so a node that is further behind bypasses its caches.
const LAG_MAX: Duration = Duration::from_millis(900);
/// Past this many new events, forgetting everything is cheaper than listing their streams.
const LISTED_EVENTS_MAX: i64 = 20_000;
const SLOTS: usize = 1 << 17;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Stamp(u64);

/// Changes when a rebuild replaces the read models.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Generation(u64);

pub(crate) struct Changes {
    tick: AtomicU64,
    changed_at: Box<[AtomicU64]>,
    all_changed_at: AtomicU64,
    rebuilt_at: AtomicU64,
    /// The oid of the schema `read`.
    read_schema: AtomicI64,
    started: Instant,
    /// In microseconds after `started`.
    trusted_until: AtomicU64,
}

impl Changes {
    pub fn new() -> Self {
        Self {
            tick: AtomicU64::new(0),
            changed_at: (0..SLOTS).map(|_| AtomicU64::new(0)).collect(),
            all_changed_at: AtomicU64::new(0),
            rebuilt_at: AtomicU64::new(0),
            read_schema: AtomicI64::new(0),
            started: Instant::now(),
            trusted_until: AtomicU64::new(0),
        }
    }

    pub fn stamp(&self) -> Stamp {
        Stamp(self.tick.load(SeqCst))
    }

    pub fn is_current(&self, stream: impl Into<Uuid>, stamp: Stamp) -> bool {
        micros(self.started.elapsed()) < self.trusted_until.load(SeqCst)
            && stamp.0 >= self.slot(stream.into()).load(SeqCst)
            && stamp.0 >= self.all_changed_at.load(SeqCst)
            && self.is_of_this_generation(stamp)
    }

    pub fn generation(&self) -> Generation {
        Generation(self.rebuilt_at.load(SeqCst))
    }

    pub fn is_of_this_generation(&self, stamp: Stamp) -> bool {
        stamp.0 >= self.rebuilt_at.load(SeqCst)
    }

    pub fn mark(&self, stream: Uuid) {
        self.advance(self.slot(stream));
    }

    fn advance(&self, mark: &AtomicU64) {
        mark.fetch_max(self.tick.fetch_add(1, SeqCst) + 1, SeqCst);
    }

    fn slot(&self, stream: Uuid) -> &AtomicU64 {
        // The low bits of a stream's id are random.
        &self.changed_at[stream.as_u128() as usize % SLOTS]
    }

    /// Marks what was appended since `sizes`, the logs' sizes at the last call, and updates them.
    pub async fn follow(&self, database: &Database, sizes: &mut HashMap<Uuid, i64>) -> Result<()> {
        let asked_at = self.started.elapsed();
        // Never turned away under overload, when the caches matter most.
        let mut lease = database.lease().await?;
        let grown = lease.run("follow", async |connection| grown_logs(connection, sizes).await).await?;
        for (read_schema, brand, size, streams) in grown {
            if self.read_schema.swap(read_schema, SeqCst) != read_schema {
                self.advance(&self.rebuilt_at);
            }
            let Some((brand, size)) = brand.zip(size) else { continue };
            sizes.insert(brand, size);
            match streams {
                Some(streams) => streams.into_iter().for_each(|stream| self.mark(stream)),
                None => self.advance(&self.all_changed_at),
            }
        }
        self.trusted_until.store(micros(asked_at + LAG_MAX), SeqCst);
        Ok(())
    }
}

/// Each log whose size differs, with the streams that changed; without them if the log is new to this node,
/// has grown much, or has shrunk in a restore. Every row begins with the oid of `read`, and one comes even if
/// no log differs.
async fn grown_logs(
    connection: &mut PgConnection,
    sizes: &HashMap<Uuid, i64>,
) -> sqlx::Result<Vec<(i64, Option<Uuid>, Option<i64>, Option<Vec<Uuid>>)>> {
    let (brands, sizes): (Vec<Uuid>, Vec<i64>) = sizes.iter().map(|(brand, size)| (*brand, *size)).unzip();
    let sql = "SELECT schema::bigint, grown.* FROM coalesce(to_regnamespace('read')::oid, 0) schema LEFT JOIN ( \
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

/// Counts a cache's hits and misses. It holds its series, since finding them costs more than a hit.
pub(crate) struct Lookups([metrics::Counter; 2]);

impl Lookups {
    pub fn of(cache: &'static str) -> Self {
        Self(["miss", "hit"].map(
            |result| metrics::counter!("ledger_cache_requests_total", "cache" => cache, "result" => result),
        ))
    }

    pub fn count(&self, is_hit: bool) {
        self.0[usize::from(is_hit)].increment(1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_read_that_began_before_a_change_is_never_current() {
        let (changes, stream, other) = (Changes::new(), Uuid::from_u128(1), Uuid::from_u128(2));
        let before = changes.stamp();
        assert!(!changes.is_current(stream, before), "nothing is current until the log is followed");

        changes.trusted_until.store(u64::MAX, SeqCst);
        changes.mark(stream);
        assert!(!changes.is_current(stream, before));
        assert!(changes.is_current(other, before));
        assert!(changes.is_current(stream, changes.stamp()));
    }
}
