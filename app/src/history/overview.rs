//! A key at an instant, with its timeline and its newest events. They come from one replay, of which a long key's
//! present needs only the beginning.

use std::collections::VecDeque;

use cqrs_es::Aggregate;
use ledger_domain::license_key::{
    KeyEvent, LicenseKey, LicenseTimeline, RECENT_EVENTS, Step, Timeline, UNSUMMARIZED_EVENTS,
};
use ledger_domain::{KeyId, Refusal, Timestamp, Timestamped};
use ledger_store::{Entry, Error, Result};

use super::History;
use super::actors::Audience;
use super::key_history::{DescribedEvent, FoundEvent};
use super::past_key::{KeyThen, PastKey, PastKeyFilter};
use super::replay::{KeyReader, had_happened};
use crate::identity::Reader;

pub struct KeyOverview {
    /// For an instant before the key was issued, as it was at its issue.
    pub key: PastKey,
    pub issued_at: Timestamp,
    /// Whether it is erased by now.
    pub is_erased: bool,
    /// Of the key's whole life, oldest license first, each with its product's present name.
    pub timelines: Vec<(String, LicenseTimeline)>,
    /// How many events had happened by the instant.
    pub event_count: u64,
    /// Up to [`RECENT_EVENTS`], newest first.
    pub events: Vec<DescribedEvent>,
}

/// What one pass over a key's events collects.
#[derive(Default)]
struct Pass {
    until: Option<Timestamp>,
    newest_event: Option<u64>,
    /// After the last event that was read.
    state: LicenseKey,
    last_at: Timestamp,
    /// As it was at `until`, if later events followed.
    state_then: Option<LicenseKey>,
    timeline: Timeline,
    event_count: u64,
    events: VecDeque<FoundEvent>,
}

impl Pass {
    fn read(&mut self, entry: Entry, event: Timestamped<KeyEvent>) {
        let by_then = had_happened(&event, self.until);
        let is_of_issue = self.state.issued.is_none_or(|issued| issued.at == event.at);
        if !by_then && !is_of_issue && self.state_then.is_none() {
            self.state_then = Some(self.state.clone());
        }
        self.state.apply(event.clone());
        self.last_at = event.at;
        let license = self.timeline.record(Step::of(&event.value, event.at), &self.state.licenses);
        self.event_count += u64::from(by_then);
        if by_then && self.newest_event.is_none_or(|newest| self.event_count <= newest) {
            self.list((entry, event.value, license));
        }
    }

    fn list(&mut self, event: FoundEvent) {
        self.events.push_front(event);
        self.events.truncate(RECENT_EVENTS as usize);
    }
}

impl History {
    /// `newest_event` is the number of the first event to list; by default that of the last one by the instant.
    pub async fn key_overview(
        &self,
        reader: &Reader,
        id: KeyId,
        filter: PastKeyFilter,
        newest_event: Option<u64>,
    ) -> Result<KeyOverview> {
        let mut pass = Pass { until: filter.at, newest_event, ..Pass::default() };
        let is_present = filter.at.is_none() && newest_event.is_none();
        let events_max = if is_present { UNSUMMARIZED_EVENTS.into() } else { u64::MAX };
        self.read_key(reader.brand.id, id, events_max, |entry, event| {
            pass.read(entry, event);
            true
        })
        .await?;
        let issued_at = pass.state.issued.ok_or(Refusal::LicenseNotFound)?.at;
        let is_summarized = pass.event_count == events_max;
        if is_summarized {
            self.finish_from_summary(reader, id, &mut pass).await?;
        }

        let Pass { state, last_at, state_then, timeline, event_count, events, .. } = pass;
        let brand = self.brands.current(reader.brand.id).await?;
        let mut timelines = Vec::new();
        for (license, timeline) in state.licenses.iter().zip(timeline.0) {
            timelines.push((brand.product_by_id(license.product_id)?.name.clone(), timeline));
        }
        let then = KeyThen {
            id,
            state: state_then.as_ref().unwrap_or(&state),
            last_at,
            may_use_read_model: is_summarized,
        };
        let filter = PastKeyFilter { at: filter.at.map(|at| at.max(issued_at)), ..filter };
        Ok(KeyOverview {
            key: self.show_key(reader, &brand, then, filter).await?,
            issued_at,
            is_erased: state.is_erased(),
            timelines,
            event_count,
            events: self.describe(reader, brand, Audience::Console, events.into()).await?,
        })
    }

    /// Takes a pass from the last unsummarized event to the present.
    async fn finish_from_summary(&self, reader: &Reader, id: KeyId, pass: &mut Pass) -> Result<()> {
        let state: LicenseKey = self.states.current(reader.brand.id, id).await?;
        let Some(summary) = state.past.summary() else { return Ok(()) };
        let (count, recent) = (state.past.event_count(), summary.recent.len() as u64);
        let skipped = i64::from(count) - recent.cast_signed();
        let entries = self.log.stream_entries::<LicenseKey>(reader.brand.id, id.0, skipped, recent).await?;
        if entries.len() != summary.recent.len() {
            return Err(Error::Internal(format!(
                "stream {id} lacks some of its {count} events; run `audit verify`"
            )));
        }
        let mut events = KeyReader { sequence: skipped };
        for (entry, license) in entries.into_iter().zip(&summary.recent) {
            let event = events.read(&entry)?;
            pass.last_at = event.at;
            pass.list((entry, event.value, *license));
        }
        pass.timeline.append(&summary.timeline);
        (pass.event_count, pass.state) = (count.into(), state);
        Ok(())
    }
}
