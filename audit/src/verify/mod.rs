//! Verification: replays a log, in the database or in a bundle, and says where it is not what it claims to be.

mod bundle;
mod database;
mod job;
mod replay;
mod stored;
mod tree;
mod verdict;

pub use bundle::verify_bundle;
pub use job::Findings;
pub use verdict::{Problem, Verdict};

use ledger_store::{Database, Jobs, Log, Store};

use crate::proofs::CheckpointKeys;
use crate::{Head, VerifierKey};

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
pub struct Trusted {
    pub key: Option<VerifierKey>,
    /// A signed note that was kept from an earlier day.
    pub checkpoint: Option<String>,
}

/// Undoes what editors and mail programs do to a note. None of it can be part of one.
pub fn tidy_note(text: &str) -> String {
    let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n");
    text.trim().split(['\n', '\r']).flat_map(|line| [line.trim(), "\n"]).collect()
}

/// A head that the entries must lead to.
#[derive(Clone, Copy)]
struct Claim {
    head: Head,
    /// Names the checkpoint in a sentence.
    by: &'static str,
}

const KEPT: &str = "the checkpoint that you kept";
