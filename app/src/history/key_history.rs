//! A key's history, event by event.

use std::collections::HashMap;
use std::sync::Arc;

use ledger_domain::brand::Brand;
use ledger_domain::license_key::{KeyEvent, LicenseAfter, LicenseKey};
use ledger_domain::{Event, KeyId, Timestamped};
use ledger_store::{Entry, Result};
use uuid::Uuid;

use super::History;
use super::actors::{Audience, record_of};
use super::feed::LoggedEvent;
use super::wording::{EventDescriber, format_instant};
use crate::customers::find_organization;
use crate::identity::Reader;
use crate::licensing::mask_pasted_keys;
use crate::{Page, Pagination};

pub struct DescribedEvent {
    pub event: LoggedEvent,
    /// Who did what and why, as plain text.
    pub undated_summary: String,
}

impl DescribedEvent {
    pub fn summary(&self) -> String {
        format!("On {}, {}", format_instant(self.event.at), self.undated_summary)
    }
}

/// An event, with its license unless it is about the key as a whole.
pub(super) type FoundEvent = (Entry, KeyEvent, Option<LicenseAfter>);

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
                found.push((entry, event.value, license.map(LicenseAfter::of)));
            }
        };
        let (skipped, _) = page.start().as_u64_pair();
        self.replay_key((brand, id), None, skipped.saturating_add(keyset.limit.into()), collect).await?;
        let Page { items, next_cursor } = page.select(found, |(entry, ..)| cursor_of(entry, 0));
        Ok(Page {
            items: self.describe(reader, self.brands.current(brand).await?, Audience::Api, items).await?,
            next_cursor,
        })
    }

    /// `brand` must have been read after the events, so that it has all that they refer to.
    pub(super) async fn describe(
        &self,
        reader: &Reader,
        brand: Arc<Brand>,
        audience: Audience,
        found: Vec<FoundEvent>,
    ) -> Result<Vec<DescribedEvent>> {
        let (mut events, mut records, mut organizations) = (Vec::new(), Vec::new(), HashMap::new());
        for (entry, key_event, license) in found {
            let event = LoggedEvent::of(entry)?;
            records.extend(key_event.vault_refs().iter().map(|vault_ref| vault_ref.id));
            records.extend(key_event.activation_id());
            records.extend(record_of(&brand, &event.actor));
            if let KeyEvent::LicenseKeyAssigned { organization_id: id } = key_event
                && audience != Audience::Api
            {
                organizations.insert(id, find_organization(&self.database, brand.id, id).await?.label.name);
            }
            events.push((event, key_event, license));
        }
        let describer =
            EventDescriber { audience, organizations, brand, values: self.vault_values(records).await? };
        let describe = |(event, key_event, license): (_, _, Option<_>)| {
            Ok(DescribedEvent {
                undated_summary: describer.describe(&event, &key_event, license.as_ref())?,
                event,
            })
        };
        let mut described = events.into_iter().map(describe).collect::<Result<Vec<_>>>()?;
        let summaries = described.iter_mut().map(|event| &mut event.undated_summary).collect();
        mask_pasted_keys(&self.database, reader, summaries).await?;
        Ok(described)
    }
}
