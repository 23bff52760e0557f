//! Replays what was appended since a rebuild began, in the order of the log.

use std::collections::HashMap;
use std::collections::hash_map::Entry::Vacant;
use std::time::{Duration, Instant};

use ledger_domain::BrandId;
use ledger_projections::Rows;
use ledger_store::snapshots::{self, Snapshot};
use ledger_store::{Entry, Error, Progress, Result, Stream, load, log};
use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use sqlx::PgConnection;
use uuid::Uuid;

use super::shadow::Shadow;
use super::with_deadline;
use crate::replay::{replay_entry, stream_of};

const CACHE_BYTES: u32 = 32 << 20;
const CACHE_ENTRY_OVERHEAD_BYTES: usize = 384;
/// Kept small, since each stream may bring hundreds of events.
const STREAMS_LOADED_AT_ONCE: usize = 100;
/// After a round as small or as quick as this, what is left can be replayed while writes wait.
const SMALL_ROUND_ENTRIES: u64 = 100;
const QUICK_ROUND_DURATION: Duration = Duration::from_millis(100);
const ROUNDS_WITHOUT_GAIN_MAX: u32 = 10;

/// How far the shadow schema has caught up. A clone advances independently, so one whose transaction is rolled back
/// can be thrown away.
#[derive(Clone)]
pub(super) struct CatchUp {
    /// How many entries of each log the shadow holds.
    pub sizes: HashMap<BrandId, u64>,
    /// Shared between clones; a state is used only for the event that follows it.
    streams: Cache<Uuid, Stream>,
}

impl CatchUp {
    pub fn after(sizes: Vec<(BrandId, u64)>) -> Self {
        // Even the largest state is kept, since it is the one that takes too long to load during the swap.
        let weigh = |_: &Uuid, stream: &Stream| {
            let bytes = u32::try_from(stream.size_bytes() + CACHE_ENTRY_OVERHEAD_BYTES);
            bytes.unwrap_or(u32::MAX).min(CACHE_BYTES / 2)
        };
        let cache = Cache::builder().max_capacity(CACHE_BYTES.into()).eviction_policy(EvictionPolicy::lru());
        Self { sizes: sizes.into_iter().collect(), streams: cache.weigher(weigh).build() }
    }

    /// Replays in rounds, until so little is left that the last round can run while writes wait.
    pub async fn until_nearly_current(
        &mut self,
        connection: &mut PgConnection,
        shadow: &Shadow,
        progress: &Progress,
    ) -> Result<()> {
        let (mut smallest, mut rounds_without_gain) = (u64::MAX, 0);
        while rounds_without_gain < ROUNDS_WITHOUT_GAIN_MAX {
            let started = Instant::now();
            let entries = self.round(connection, shadow, Some(progress)).await?;
            if entries <= SMALL_ROUND_ENTRIES || started.elapsed() <= QUICK_ROUND_DURATION {
                return Ok(());
            }
            rounds_without_gain = if entries < smallest { 0 } else { rounds_without_gain + 1 };
            smallest = smallest.min(entries);
        }
        Err(Error::Unavailable(
            "The log grows faster than the rebuild replays it; try again when there are fewer writes"
                .to_owned(),
        ))
    }

    /// The last round, while writes wait.
    pub async fn finish(&mut self, transaction: &mut PgConnection, shadow: &Shadow) -> Result<()> {
        self.round(transaction, shadow, None).await.map(drop)
    }

    /// Replays up to the logs' present sizes, and returns how many entries that was. The last round, for which writes
    /// wait, passes no `progress` and saves only the snapshots that it must.
    async fn round(
        &mut self,
        connection: &mut PgConnection,
        shadow: &Shadow,
        progress: Option<&Progress>,
    ) -> Result<u64> {
        let targets = with_deadline(log::sizes(connection)).await?;
        let mut backlog = 0;
        for &(brand, target) in &targets {
            backlog += target.checked_sub(*self.sizes.entry(brand).or_default()).ok_or_else(|| {
                Error::Internal(format!("the log of brand {brand} shrank during the rebuild"))
            })?;
        }
        progress.inspect(|progress| progress.start("Catching up", backlog));

        for (brand, target) in targets {
            while let Some(&from) = self.sizes.get(&brand).filter(|size| **size < target) {
                let entries = with_deadline(log::page(connection, brand, from, target - from)).await?;
                let end = from + entries.len() as u64;
                if entries.last().is_none_or(|last| last.position + 1 != end) {
                    let whole = (from..).zip(&entries).take_while(|(at, entry)| entry.position == *at);
                    return Err(log::missing_position(brand, from + whole.count() as u64));
                }
                let streams = self.streams_before(connection, shadow, (brand, from), &entries).await?;
                self.replay(connection, shadow, streams, &entries, progress.is_none()).await?;
                self.sizes.insert(brand, end);
                progress.inspect(|progress| progress.advance(entries.len()));
            }
        }
        Ok(backlog)
    }

    /// The streams of a page's entries, as they were before it.
    async fn streams_before(
        &self,
        connection: &mut PgConnection,
        shadow: &Shadow,
        log_before: (BrandId, u64),
        entries: &[Entry],
    ) -> Result<HashMap<Uuid, Stream>> {
        let (mut streams, mut missing) = (HashMap::new(), Vec::new());
        for entry in entries {
            let Vacant(slot) = streams.entry(entry.stream_id()?) else { continue };
            let cached = self.streams.get(slot.key());
            let stream = match cached.filter(|stream| stream.version + 1 == entry.sequence) {
                Some(stream) => stream,
                None => stream_of(entry)?,
            };
            if stream.version + 1 != entry.sequence {
                missing.push(stream.clone());
            }
            slot.insert(stream);
        }
        for group in missing.chunks(STREAMS_LOADED_AT_ONCE) {
            let mut group = group.iter().map(|stream| (stream.id, stream.clone())).collect();
            with_deadline(load::as_of(connection, &shadow.name, log_before, &mut group)).await?;
            streams.extend(group);
        }
        Ok(streams)
    }

    async fn replay(
        &self,
        connection: &mut PgConnection,
        shadow: &Shadow,
        mut streams: HashMap<Uuid, Stream>,
        entries: &[Entry],
        is_last_round: bool,
    ) -> Result<()> {
        let Some(&Entry { brand, .. }) = entries.first() else { return Ok(()) };
        let versions_before =
            HashMap::<_, _>::from_iter(streams.iter().map(|(id, stream)| (*id, stream.version)));
        let (mut rows, mut snapshots) = (Rows::default(), Vec::new());
        for entry in entries {
            let stream = streams.get_mut(&entry.stream_id()?).expect("each entry's stream was loaded");
            replay_entry(stream, entry, &mut rows).map_err(|error| entry.damaged(error))?;
        }
        for (id, mut stream) in streams {
            if snapshots::goes_with_events(&stream, versions_before[&id])
                || !is_last_round && snapshots::is_due(&stream)
            {
                snapshots.push(Snapshot::of(brand, &stream)?);
                stream.snapshot_version = stream.version;
            }
            self.streams.insert(id, stream);
        }
        shadow.write(connection, &rows, &snapshots).await
    }
}
