//! Verification: replays a log, in the database or in a bundle, and reports where it differs from what was signed or
//! breaks a rule.

mod bundle;
mod database;
mod job;
mod report;
mod snapshots;
mod stored;
mod stream;
mod tree;

use ledger_store::{Database, Jobs, Log, Store};

use crate::proofs::CheckpointKeys;
use crate::{Head, VerifierKey};

pub use self::bundle::verify_bundle;
pub use self::job::VerificationSummary;
pub use self::report::{Problem, ProblemKind, VerificationReport};

/// Verifies the logs in the database.
#[derive(Clone)]
pub struct Verifier {
    database: Database,
    log: Log,
    jobs: Jobs,
    keys: CheckpointKeys,
}

impl Verifier {
    pub fn new(store: &Store) -> Self {
        Self {
            database: store.database.clone(),
            log: store.log.clone(),
            jobs: store.jobs.clone(),
            keys: CheckpointKeys::new(&store.keys),
        }
    }
}

/// What the auditor brings, and so does not have to take from the operator.
#[derive(Clone, Default)]
pub struct TrustAnchors {
    pub key: Option<VerifierKey>,
    /// A signed note that was kept from an earlier day.
    pub checkpoint: Option<String>,
}

/// Removes what editors and mail programs add to a note: a byte-order mark, carriage returns and outer whitespace. A
/// valid note has none of these.
pub fn normalize_note(text: &str) -> String {
    let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n");
    text.trim().split(['\n', '\r']).flat_map(|line| [line.trim(), "\n"]).collect()
}

/// A checkpoint's head, which the entries must hash to.
#[derive(Clone, Copy)]
struct ExpectedHead {
    head: Head,
    /// Names the checkpoint in a problem's message.
    label: &'static str,
}

const AUDITORS_CHECKPOINT: &str = "the checkpoint that you kept";
