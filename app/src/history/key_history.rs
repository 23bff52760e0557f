//! A key's history, event by event.

use ledger_domain::license_key::{KeyEvent, LicenseKey};
use ledger_domain::{Actor, Event, KeyId, Timestamped};
use ledger_store::{Entry, Result};
use uuid::Uuid;

use super::History;
use super::feed::LoggedEvent;
use super::wording::{EventDescriber, format_instant};
use crate::identity::Reader;
use crate::{LicenseRow, Page, Pagination};

pub struct DescribedEvent {
    pub event: LoggedEvent,
    /// Who did what, when and why, as plain text.
    pub summary: String,
    /// The summary without its time.
    pub undated_summary: String,
    /// The license as the event left it; `None` for what happens to the key as a whole.
    pub license: Option<LicenseRow>,
}

/// A page cursor for one part of an entry: the entry's sequence in its stream, then the part's index.
pub(super) fn cursor_of(entry: &Entry, part: usize) -> Uuid {
    Uuid::from_u64_pair(entry.sequence.cast_unsigned(), part as u64)
}

impl History {
    /// Oldest first. Products have the names that they have now.
    pub async fn key_history(
        &self,
        reader: &Reader,
        id: KeyId,
        page: Pagination,
    ) -> Result<Page<DescribedEvent>> {
        let (brand, keyset, mut found) = (reader.brand.id, page.rows_to_fetch(), Vec::new());
        let collect = |entry: Entry, event: Timestamped<KeyEvent>, key: &LicenseKey| {
            if Some(cursor_of(&entry, 0)) > keyset.after {
                let license = event.value.license_id().and_then(|license| key.license(license).ok());
                found.push((entry, event.value, license.map(|license| LicenseRow::of(brand, id, license))));
            }
            found.len() < keyset.limit as usize
        };
        self.replay_key(brand, id, None, collect).await?;
        let page = page.select(found, |(entry, ..)| cursor_of(entry, 0));
        let page = page.try_map(|(entry, key_event, license)| {
            LoggedEvent::of(entry).map(|event| (event, key_event, license))
        })?;

        let brand = self.brands.current(brand).await?;
        let mut records = Vec::new();
        for (event, key_event, _) in &page.items {
            records.extend(key_event.vault_refs().iter().map(|vault_ref| vault_ref.id));
            records.extend(key_event.activation_id());
            if let Some(Actor::Member(member)) = Actor::parse(&event.actor, id) {
                records.push(member);
            }
            if let Some(Actor::ApiKey(api_key)) = Actor::parse(&event.actor, id) {
                records.extend(brand.api_keys.get(&api_key).and_then(|api_key| api_key.name));
            }
        }
        let describer = EventDescriber { key: id, brand, values: self.vault_values(records).await? };
        page.try_map(|(event, key_event, license)| {
            let undated_summary = describer.describe(&event, &key_event, license.as_ref())?;
            Ok(DescribedEvent {
                summary: format!("On {}, {undated_summary}", format_instant(event.at)),
                undated_summary,
                event,
                license,
            })
        })
    }

    /// Up to `limit` events, newest first, of which the first is the key's event number `last`.
    pub async fn key_history_newest_first(
        &self,
        reader: &Reader,
        id: KeyId,
        last: u64,
        limit: u32,
    ) -> Result<Vec<DescribedEvent>> {
        let skipped = last.saturating_sub(limit.into());
        let cursor = Uuid::from_u64_pair(skipped, 0).to_string();
        let page = Pagination::new(u32::try_from(last - skipped).ok(), Some(&cursor))?;
        Ok(self.key_history(reader, id, page).await?.items.into_iter().rev().collect())
    }
}
