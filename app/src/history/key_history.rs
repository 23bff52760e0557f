//! A key's history, event by event.

use ledger_domain::license_key::{KeyEvent, LicenseKey};
use ledger_domain::{Actor, Event, KeyId, Timestamped};
use ledger_store::{Entry, Result};
use uuid::Uuid;

use super::History;
use super::feed::LoggedEvent;
use super::wording::{Telling, instant};
use crate::identity::Reader;
use crate::{LicenseRow, Page, Pagination};

pub struct ToldEvent {
    pub event: LoggedEvent,
    /// Who did what, when and why, as plain text.
    pub summary: String,
    /// The same, but for when.
    pub deed: String,
    /// The license as the event left it; `None` for what happens to the key as a whole.
    pub license: Option<LicenseRow>,
}

/// An entry's place in its stream, and a part of that entry, in the form of a list's cursor.
pub(super) fn place(entry: &Entry, part: usize) -> Uuid {
    Uuid::from_u64_pair(entry.sequence.cast_unsigned(), part as u64)
}

impl History {
    /// Oldest first. Products have the names that they have now.
    pub async fn key_history(&self, reader: &Reader, id: KeyId, page: Pagination) -> Result<Page<ToldEvent>> {
        let (brand, window, mut found) = (reader.brand.id, page.window(), Vec::new());
        let collect = |entry: Entry, event: Timestamped<KeyEvent>, key: &LicenseKey| {
            if Some(place(&entry, 0)) > window.after {
                let license = event.value.license_id().and_then(|license| key.license(license).ok());
                found.push((entry, event.value, license.map(|license| LicenseRow::of(brand, id, license))));
            }
            found.len() < window.limit as usize
        };
        self.replay_key(brand, id, None, collect).await?;
        let page = page.cut(found, |(entry, ..)| place(entry, 0));
        let page = page
            .try_map(|(entry, what, license)| LoggedEvent::of(entry).map(|event| (event, what, license)))?;

        let brand = self.replay_brand(brand, None).await?;
        let mut records = Vec::new();
        for (event, what, _) in &page.items {
            records.extend(what.vault_refs().iter().map(|vault_ref| vault_ref.id));
            records.extend(what.activation_id());
            if let Some(Actor::Member(member)) = Actor::parse(&event.actor, id) {
                records.push(member);
            }
            if let Some(Actor::ApiKey(api_key)) = Actor::parse(&event.actor, id) {
                records.extend(brand.api_keys.get(&api_key).and_then(|api_key| api_key.name));
            }
        }
        let telling = Telling { key: id, brand, values: self.vault_values(records).await? };
        page.try_map(|(event, what, license)| {
            let deed = telling.sentence(&event, &what, license.as_ref())?;
            Ok(ToldEvent { summary: format!("On {}, {deed}", instant(event.at)), deed, event, license })
        })
    }

    /// Up to `limit` events, newest first, of which the first is the key's event number `last`.
    pub async fn key_history_back(
        &self,
        reader: &Reader,
        id: KeyId,
        last: u64,
        limit: u32,
    ) -> Result<Vec<ToldEvent>> {
        let skipped = last.saturating_sub(limit.into());
        let cursor = Uuid::from_u64_pair(skipped, 0).to_string();
        let page = Pagination::new(u32::try_from(last - skipped).ok(), Some(&cursor))?;
        Ok(self.key_history(reader, id, page).await?.items.into_iter().rev().collect())
    }
}
