//! What a long key's state keeps of its past, so that its page needs no replay. No rule depends on it.

use std::collections::VecDeque;
use std::fmt;

use serde::de::{self, SeqAccess, Visitor};
use serde::ser::SerializeTuple;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{License, LicenseAfter, Step, Timeline};

/// A key's first events are not summarized, since so few are quickly replayed. Most keys never have more.
pub const UNSUMMARIZED_EVENTS: u32 = 100;
pub const RECENT_EVENTS: u32 = 25;

#[derive(Clone, Debug, Default, PartialEq)]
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

/// The count says whether a summary follows, so in a binary format a short key pays one byte.
impl Serialize for Past {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut tuple = serializer.serialize_tuple(1 + usize::from(self.summary.is_some()))?;
        tuple.serialize_element(&self.event_count)?;
        if let Some(summary) = &self.summary {
            tuple.serialize_element(summary)?;
        }
        tuple.end()
    }
}

impl<'de> Deserialize<'de> for Past {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_tuple(2, PastVisitor)
    }
}

struct PastVisitor;

impl<'de> Visitor<'de> for PastVisitor {
    type Value = Past;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("a count of events and, if they are many, their summary")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut tuple: A) -> Result<Past, A::Error> {
        let ends_at = |length| de::Error::invalid_length(length, &self);
        let event_count = tuple.next_element()?.ok_or_else(|| ends_at(0))?;
        let summary = match event_count > UNSUMMARIZED_EVENTS {
            true => Some(tuple.next_element()?.ok_or_else(|| ends_at(1))?),
            false => None,
        };
        Ok(Past { event_count, summary })
    }
}
