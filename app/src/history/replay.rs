//! Replays streams through the domain's own `evolve`, up to an instant.

use cqrs_es::Aggregate;
use ledger_domain::license_key::{KeyEvent, LicenseKey};
use ledger_domain::{BrandId, KeyId, Refusal, Rules, Timestamp, Timestamped};
use ledger_store::log::PAGE_ENTRIES_MAX;
use ledger_store::{Entry, Result};
use uuid::Uuid;

use super::History;

/// A stream's state, as far as its entries have been read.
#[derive(Default)]
pub(super) struct Replay<A> {
    pub state: A,
    sequence: i64,
}

impl<A: Rules> Replay<A> {
    /// Parses the stream's next entry, and fails if one was skipped.
    pub fn read(&mut self, entry: &Entry) -> Result<A::Event> {
        self.sequence += 1;
        if entry.sequence != self.sequence {
            return Err(
                entry.damaged(format!("its stream lacks event {}; run `audit verify`", self.sequence))
            );
        }
        entry.event::<A>()?.ok_or_else(|| entry.damaged(format!("it is not of a {}", A::TYPE)))
    }
}

/// Whether the event had happened by an instant. Without one, every event counts, so a write that was answered
/// shows even if its node's clock is ahead.
pub(super) fn had_happened<T>(event: &Timestamped<T>, by: Option<Timestamp>) -> bool {
    by.is_none_or(|instant| event.at <= instant)
}

impl History {
    /// Replays a key up to an instant. `visit` gets each event with the state after it, and stops the replay by
    /// returning `false`.
    pub(super) async fn replay_key(
        &self,
        brand: BrandId,
        id: KeyId,
        until: Option<Timestamp>,
        mut visit: impl FnMut(Entry, Timestamped<KeyEvent>, &LicenseKey) -> bool,
    ) -> Result<LicenseKey> {
        let step = |key: &mut LicenseKey, entry, event: Timestamped<KeyEvent>| {
            had_happened(&event, until) && {
                key.apply(event.clone());
                visit(entry, event, key)
            }
        };
        let key = self.replay(brand, id.0, step).await?;
        if key.issued.is_some() { Ok(key) } else { Err(Refusal::LicenseNotFound.into()) }
    }

    async fn replay<A: Rules>(
        &self,
        brand: BrandId,
        id: Uuid,
        mut step: impl FnMut(&mut A, Entry, A::Event) -> bool,
    ) -> Result<A> {
        let mut replay = Replay::<A>::default();
        loop {
            let page = self.log.stream_entries::<A>(brand, id, replay.sequence, PAGE_ENTRIES_MAX).await?;
            let is_last = (page.len() as u64) < PAGE_ENTRIES_MAX;
            for entry in page {
                let event = replay.read(&entry)?;
                if !step(&mut replay.state, entry, event) {
                    return Ok(replay.state);
                }
            }
            if is_last {
                return Ok(replay.state);
            }
        }
    }
}
