//! One stream's entries in order: each must follow the last, say what it is, and break no invariant.

use ledger_projections::Rows;
use ledger_store::{Entry, Replayed, Stream};

use super::verdict::{Kind, Verdict};
use crate::streams::stream_of;

pub(super) struct StreamCheck {
    pub stream: Stream,
    last_position: u64,
}

impl StreamCheck {
    pub fn start(entry: &Entry, verdict: &mut Verdict) -> Option<Self> {
        let stream = stream_of(entry).map_err(|error| malformed(entry, error.to_string(), verdict)).ok()?;
        Some(Self { stream, last_position: entry.position })
    }

    /// `None` for an entry that cannot be read. The replay goes on after any problem.
    pub fn push(&mut self, entry: &Entry, rows: &mut Rows, verdict: &mut Verdict) -> Option<Replayed> {
        let (version, last_at) = (self.stream.version, self.stream.last_at);
        if entry.sequence.checked_sub(1) != Some(version) || entry.position < self.last_position {
            let message = format!(
                "this is event {} of its stream, and does not follow event {version}",
                entry.sequence
            );
            malformed(entry, message, verdict);
        }
        self.last_position = entry.position;
        self.stream.version = entry.sequence.saturating_sub(1);
        let replayed = self.stream.replay(entry, rows);
        self.stream.version = entry.sequence;

        let replayed = replayed.map_err(|error| malformed(entry, error.to_string(), verdict)).ok()?;
        if replayed.name != entry.event_type {
            malformed(
                entry,
                format!("this entry is labelled {:?} but holds a {}", entry.event_type, replayed.name),
                verdict,
            );
        }
        if Some(replayed.at) < last_at {
            malformed(entry, "this event is dated before the one that it follows".to_owned(), verdict);
        }
        if let Some(breach) = &replayed.breach {
            verdict.report(
                Kind::Invariant.of(entry.brand, breach.rule.clone()).at(entry.position).on(breach.license_id),
            );
        }
        verdict.imported_activations += u64::from(replayed.is_exempt);
        Some(replayed)
    }
}

fn malformed(entry: &Entry, message: String, verdict: &mut Verdict) {
    verdict.report(Kind::Malformed.of(entry.brand, message).at(entry.position));
}
