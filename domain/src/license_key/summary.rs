//! What a long key's state keeps of its past, so that its page needs no replay. No rule depends on it.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::{License, LicenseAfter, Step, Timeline};

/// A key's first events are not summarized, since so few are quickly replayed. Most keys never have more.
pub const UNSUMMARIZED_EVENTS: u32 = 100;
pub const RECENT_EVENTS: u32 = 25;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Past {
    event_count: u32,
    summary: Option<Box<Summary>>,
}

/// Of the events after the first [`UNSUMMARIZED_EVENTS`]. Its size is bounded for each license.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Summary {
    pub timeline: Timeline,
    /// For each of the last [`RECENT_EVENTS`], oldest first; `None` for one that is about the key as a whole.
    pub recent: VecDeque<Option<LicenseAfter>>,
}

impl Past {
    pub fn event_count(&self) -> u32 {
        self.event_count
    }

    pub fn summary(&self) -> Option<&Summary> {
        self.summary.as_deref()
    }

    pub(super) fn record(&mut self, step: Step, licenses: &[License]) {
        self.event_count = self.event_count.saturating_add(1);
        if self.event_count > UNSUMMARIZED_EVENTS {
            let Summary { timeline, recent } = &mut **self.summary.get_or_insert_default();
            if recent.len() == RECENT_EVENTS as usize {
                recent.pop_front();
            }
            recent.push_back(timeline.record(step, licenses));
        }
    }

    pub(super) fn heap_bytes(&self) -> usize {
        self.summary().map_or(0, |Summary { timeline, recent }| {
            size_of::<Summary>() + timeline.heap_bytes() + recent.len() * size_of::<Option<LicenseAfter>>()
        })
    }
}
