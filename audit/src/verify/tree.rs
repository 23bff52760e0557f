//! Hashes a log's entries in the order of their positions, and compares the roots with what was signed.

use ledger_domain::brand::{Brand, BrandEvent};
use ledger_domain::{BrandId, Digest, Timestamped};
use ledger_store::Entry;

use super::report::{ProblemKind, VerificationReport};
use super::{AUDITORS_CHECKPOINT, ExpectedHead};
use crate::proofs::{NOT_SIGNED, Subtree};
use crate::{Frontier, Head, VerifierKey};

pub(super) struct TreeCheck {
    brand: BrandId,
    frontier: Frontier,
    next_position: u64,
    /// The heads that the tree has yet to reach, largest first.
    expected_heads: Vec<ExpectedHead>,
    /// The size of the largest checkpoint whose root has matched.
    matched: u64,
    /// After the first difference every later root differs too, which says nothing new.
    has_diverged: bool,
    /// The auditor's checkpoint, if another key signed it. That is a problem unless the log shows that the key was
    /// replaced after it.
    signed_by_other_key: Option<Head>,
    pub report: VerificationReport,
}

impl TreeCheck {
    pub fn new(brand: BrandId) -> Self {
        let (frontier, report) = Default::default();
        Self {
            brand,
            frontier,
            next_position: 0,
            expected_heads: Vec::new(),
            matched: 0,
            has_diverged: false,
            signed_by_other_key: None,
            report,
        }
    }

    pub fn expect(&mut self, expected_heads: impl IntoIterator<Item = ExpectedHead>) {
        self.expected_heads.extend(expected_heads);
        self.expected_heads.sort_by_key(|expected| std::cmp::Reverse(expected.head.size));
    }

    /// Adds the checkpoint that the auditor kept to the expected heads.
    pub fn expect_auditors_checkpoint(&mut self, key: &VerifierKey, note: &str) {
        self.signed_by_other_key = key.head_signed_by_other_key(note);
        let expected = self.signed_by_other_key.map(|head| ExpectedHead { head, label: AUDITORS_CHECKPOINT });
        let expected = expected.or_else(|| self.report.open_checkpoint(key, note, AUDITORS_CHECKPOINT));
        self.expect(expected);
    }

    /// Reports a difference that has been traced to one entry.
    pub fn diverge(&mut self, kind: ProblemKind, position: u64, message: impl Into<String>) {
        self.report.add_problem(kind.of(self.brand, message).at(position));
        self.has_diverged = true;
    }

    pub fn has_diverged(&self) -> bool {
        self.has_diverged
    }

    pub fn next_position(&self) -> u64 {
        self.next_position
    }

    pub fn push(&mut self, entry: &Entry, leaf: Digest, completed: impl FnMut(Subtree, Digest)) {
        let (expected, position) = (self.next_position, entry.position);
        if position > expected {
            self.report_missing(position);
        } else if position < expected {
            self.diverge(
                ProblemKind::Gap,
                position,
                format!("this entry comes after position {}", expected - 1),
            );
        }
        self.next_position = expected.max(position.saturating_add(1));
        self.report.events += 1;
        self.note_recovery(entry);
        self.check_reached_heads();
        self.frontier.push_and_report(leaf, completed);
    }

    /// Ends the check. `size` is how many entries the log is said to have.
    pub fn finish(mut self, size: u64) -> VerificationReport {
        self.check_reached_heads();
        if self.signed_by_other_key.is_some() {
            self.report.add_problem(
                ProblemKind::Checkpoint.of(self.brand, format!("{AUDITORS_CHECKPOINT} {NOT_SIGNED}")),
            );
        }
        if let Some(ExpectedHead { head, label }) =
            self.expected_heads.first().filter(|expected| expected.head.size > self.next_position)
        {
            let message = format!("the log ends here, but {label} covers {} entries", head.size);
            self.diverge(ProblemKind::Gap, self.next_position, message);
        } else if size > self.next_position {
            self.report_missing(size);
        } else if size < self.next_position {
            self.diverge(ProblemKind::Gap, size, "the log has entries from here on, beyond its size");
        }
        self.report
    }

    fn report_missing(&mut self, until: u64) {
        let message = match until - self.next_position {
            1 => "this entry is missing".to_owned(),
            count => format!("{count} entries are missing from here on"),
        };
        self.diverge(ProblemKind::Gap, self.next_position, message);
    }

    fn check_reached_heads(&mut self) {
        while let Some(ExpectedHead { head, label }) =
            self.expected_heads.pop_if(|expected| expected.head.size <= self.frontier.size())
        {
            if self.has_diverged {
                continue;
            }
            if head == self.frontier.head() {
                self.matched = head.size;
            } else {
                // Two checkpoints of one size can disagree, and then neither narrows it down.
                let (first, last) =
                    (if self.matched < head.size { self.matched } else { 0 }, head.size.saturating_sub(1));
                self.diverge(
                    ProblemKind::Altered,
                    first,
                    format!("the entries {first} to {last} are not those of {label}"),
                );
            }
        }
    }

    /// Adds a note if the entry records a restore or a new signing key.
    fn note_recovery(&mut self, entry: &Entry) {
        // An entry that cannot be read is reported by the replay.
        let what = match entry.event::<Brand>() {
            Ok(Some(Timestamped { value: BrandEvent::LogRestored { abandoned_size, .. }, .. })) => {
                format!("went on from an older backup, and gave up a checkpoint of {abandoned_size} entries")
            }
            Ok(Some(Timestamped { value: BrandEvent::CheckpointKeyReplaced, .. })) => {
                if self
                    .signed_by_other_key
                    .take_if(|auditors_checkpoint| auditors_checkpoint.size <= entry.position)
                    .is_some()
                {
                    self.report.add_note(
                        "The checkpoint that you kept is older than the signing key, so its root was checked but \
                         not its signature.",
                    );
                }
                "replaced the signing key".to_owned()
            }
            _ => return,
        };
        self.report.add_note(format!(
            "At position {} of brand {}, the operator {what}.",
            entry.position, self.brand
        ));
    }
}
