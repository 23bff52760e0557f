//! Replays keys through the domain's own `evolve`, up to an instant.

use cqrs_es::Aggregate;
use ledger_domain::license_key::{KeyEvent, LicenseKey};
use ledger_domain::{BrandId, KeyId, Refusal, Timestamp, Timestamped};
use ledger_store::log::PAGE_ENTRIES_MAX;
use ledger_store::{Entry, Result};

use super::History;

/// Parses a key's entries in their order.
#[derive(Default)]
pub(super) struct KeyReader {
    /// That of the last entry read.
    pub sequence: i64,
}

impl KeyReader {
    /// Fails if an entry was skipped.
    pub fn read(&mut self, entry: &Entry) -> Result<Timestamped<KeyEvent>> {
        self.sequence += 1;
        if entry.sequence != self.sequence {
            return Err(
                entry.damaged(format!("its stream lacks event {}; run `audit verify`", self.sequence))
            );
        }
        entry
            .event::<LicenseKey>()?
            .ok_or_else(|| entry.damaged(format!("it is not of a {}", LicenseKey::TYPE)))
    }
}

/// Whether the event had happened by an instant. Without one, every event counts, so a write that was answered
/// shows even if its node's clock is ahead.
pub(super) fn had_happened<T>(event: &Timestamped<T>, by: Option<Timestamp>) -> bool {
    by.is_none_or(|instant| event.at <= instant)
}

impl History {
    /// Replays at most `events_max` of a key's events, up to an instant. `visit` gets each with the state after it.
    pub(super) async fn replay_key(
        &self,
        (brand, id): (BrandId, KeyId),
        until: Option<Timestamp>,
        events_max: u64,
        mut visit: impl FnMut(Entry, Timestamped<KeyEvent>, &LicenseKey),
    ) -> Result<LicenseKey> {
        let mut key = LicenseKey::default();
        let step = |entry, event: Timestamped<KeyEvent>| {
            let counts = had_happened(&event, until);
            if counts {
                key.apply(event.clone());
                visit(entry, event, &key);
            }
            counts
        };
        self.read_key(brand, id, events_max, step).await?;
        if key.issued.is_some() { Ok(key) } else { Err(Refusal::LicenseNotFound.into()) }
    }

    /// Gives `step` a key's first events, until it returns `false`.
    pub(super) async fn read_key(
        &self,
        brand: BrandId,
        id: KeyId,
        events_max: u64,
        mut step: impl FnMut(Entry, Timestamped<KeyEvent>) -> bool,
    ) -> Result<()> {
        let mut events = KeyReader::default();
        while let wanted @ 1.. = PAGE_ENTRIES_MAX.min(events_max - events.sequence.cast_unsigned()) {
            let page = self.log.stream_entries::<LicenseKey>(brand, id.0, events.sequence, wanted).await?;
            let is_last = (page.len() as u64) < wanted;
            for entry in page {
                let event = events.read(&entry)?;
                if !step(entry, event) {
                    return Ok(());
                }
            }
            if is_last {
                break;
            }
        }
        Ok(())
    }
}
