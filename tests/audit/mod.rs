//! Reading the log, proving that it was not edited, and rebuilding from it.

mod bundles;
mod checkpoint_recovery;
mod export;
mod golden_entries;
mod history;
mod proofs;
mod rebuild;
mod report;
mod tampering;
mod time_travel;
mod verification;
