//! The entries in the order of their positions, against what was signed.

use ledger_domain::brand::{Brand, BrandEvent};
use ledger_domain::{BrandId, Digest, Timestamped};
use ledger_store::Entry;

use super::verdict::{Kind, Verdict};
use super::{Claim, KEPT};
use crate::proofs::{NOT_SIGNED, Subtree};
use crate::{Frontier, Head, VerifierKey};

pub(super) struct TreeCheck {
    brand: BrandId,
    frontier: Frontier,
    next_position: u64,
    /// Largest first.
    claims: Vec<Claim>,
    /// The entries below this size gave a checkpoint's root.
    matched: u64,
    /// After the first difference every later root differs too, which says nothing new.
    has_diverged: bool,
    /// A kept checkpoint that another key signed. It counts once the log shows that the key was replaced after it.
    foreign: Option<Head>,
    pub verdict: Verdict,
}

impl TreeCheck {
    pub fn new(brand: BrandId) -> Self {
        let (frontier, verdict) = Default::default();
        Self {
            brand,
            frontier,
            next_position: 0,
            claims: Vec::new(),
            matched: 0,
            has_diverged: false,
            foreign: None,
            verdict,
        }
    }

    pub fn expect(&mut self, claims: impl IntoIterator<Item = Claim>) {
        self.claims.extend(claims);
        self.claims.sort_by_key(|claim| std::cmp::Reverse(claim.head.size));
    }

    /// The checkpoint that an auditor kept.
    pub fn expect_kept(&mut self, key: &VerifierKey, note: &str) {
        self.foreign = key.read_foreign(note);
        let claim = self.foreign.map(|head| Claim { head, by: KEPT });
        let claim = claim.or_else(|| self.verdict.open(key, note, KEPT));
        self.expect(claim);
    }

    /// Reports a difference that has been traced to one entry.
    pub fn diverge(&mut self, kind: Kind, position: u64, message: impl Into<String>) {
        self.verdict.report(kind.of(self.brand, message).at(position));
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
            self.diverge(Kind::Gap, position, format!("this entry comes after position {}", expected - 1));
        }
        self.next_position = expected.max(position.saturating_add(1));
        self.verdict.events += 1;
        self.note_recovery(entry);
        self.settle_claims();
        self.frontier.push_and_report(leaf, completed);
    }

    /// `size` is how many entries the log says that it has.
    pub fn finish(mut self, size: u64) -> Verdict {
        self.settle_claims();
        if self.foreign.is_some() {
            self.verdict.report(Kind::Checkpoint.of(self.brand, format!("{KEPT} {NOT_SIGNED}")));
        }
        if let Some(Claim { head, by }) =
            self.claims.first().filter(|claim| claim.head.size > self.next_position)
        {
            let message = format!("the log ends here, but {by} covers {} entries", head.size);
            self.diverge(Kind::Gap, self.next_position, message);
        } else if size > self.next_position {
            self.report_missing(size);
        } else if size < self.next_position {
            self.diverge(Kind::Gap, size, "the log has entries from here on, beyond its size");
        }
        self.verdict
    }

    fn report_missing(&mut self, until: u64) {
        let message = match until - self.next_position {
            1 => "this entry is missing".to_owned(),
            count => format!("{count} entries are missing from here on"),
        };
        self.diverge(Kind::Gap, self.next_position, message);
    }

    fn settle_claims(&mut self) {
        while let Some(Claim { head, by }) =
            self.claims.pop_if(|claim| claim.head.size <= self.frontier.size())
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
                    Kind::Altered,
                    first,
                    format!("the entries {first} to {last} are not those of {by}"),
                );
            }
        }
    }

    fn note_recovery(&mut self, entry: &Entry) {
        // One that cannot be read is reported by the replay.
        let what = match entry.event::<Brand>() {
            Ok(Some(Timestamped { value: BrandEvent::LogRestored { abandoned_size, .. }, .. })) => {
                format!("went on from an older backup, and gave up a checkpoint of {abandoned_size} entries")
            }
            Ok(Some(Timestamped { value: BrandEvent::CheckpointKeyReplaced, .. })) => {
                if self.foreign.take_if(|kept| kept.size <= entry.position).is_some() {
                    self.verdict.note(
                        "The checkpoint that you kept is older than the signing key, so its root was checked but \
                         not its signature.",
                    );
                }
                "replaced the signing key".to_owned()
            }
            _ => return,
        };
        self.verdict
            .note(format!("At position {} of brand {}, the operator {what}.", entry.position, self.brand));
    }
}
