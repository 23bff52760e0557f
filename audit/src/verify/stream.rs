//! Checks one stream's entries in order: each must follow the last, hold the event that its type names, and break no
//! invariant.

use ledger_projections::Rows;
use ledger_store::{Entry, Stream};

use super::report::{ProblemKind, VerificationReport};
use crate::replay::{ReplayedEvent, replay_entry, stream_of};

pub(super) struct StreamCheck {
    pub stream: Stream,
    last_position: u64,
}

impl StreamCheck {
    pub fn start(entry: &Entry, report: &mut VerificationReport) -> Option<Self> {
        let stream = stream_of(entry).map_err(|error| malformed(entry, error.to_string(), report)).ok()?;
        Some(Self { stream, last_position: entry.position })
    }

    /// `None` for an entry that cannot be read. The replay goes on after any problem.
    pub fn push(
        &mut self,
        entry: &Entry,
        rows: &mut Rows,
        report: &mut VerificationReport,
    ) -> Option<ReplayedEvent> {
        let (version, last_at) = (self.stream.version, self.stream.last_at);
        if entry.sequence.checked_sub(1) != Some(version) || entry.position < self.last_position {
            let message = format!(
                "this is event {} of its stream, and does not follow event {version}",
                entry.sequence
            );
            malformed(entry, message, report);
        }
        self.last_position = entry.position;
        self.stream.version = entry.sequence.saturating_sub(1);
        let replayed = replay_entry(&mut self.stream, entry, rows);
        self.stream.version = entry.sequence;

        let replayed = replayed.map_err(|error| malformed(entry, error.to_string(), report)).ok()?;
        if replayed.name != entry.event_type {
            malformed(
                entry,
                format!("this entry is labelled {:?} but holds a {}", entry.event_type, replayed.name),
                report,
            );
        }
        if Some(replayed.at) < last_at {
            malformed(entry, "this event is dated before the one that it follows".to_owned(), report);
        }
        if let Some(violation) = &replayed.violation {
            report.add_problem(
                ProblemKind::Invariant
                    .of(entry.brand, violation.rule.clone())
                    .at(entry.position)
                    .on_license(violation.license_id),
            );
        }
        report.imported_activations += u64::from(replayed.is_imported_activation);
        Some(replayed)
    }
}

fn malformed(entry: &Entry, message: String, report: &mut VerificationReport) {
    report.add_problem(ProblemKind::Malformed.of(entry.brand, message).at(entry.position));
}
