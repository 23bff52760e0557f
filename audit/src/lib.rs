//! What lets an outsider trust the log: a Merkle tree over each brand's entries, signed checkpoints and proofs of it,
//! export, verification by replay, and the rebuild of the read models.

mod export;
mod proofs;
mod rebuild;
mod replay;
mod verify;

pub use self::export::{BundleFile, Export};
pub use self::proofs::{
    Checkpoint, Checkpointer, Frontier, Head, Proof, Proofs, Resumed, TreeStore, VerifierKey, leaf_hash,
};
pub use self::rebuild::{Rebuilt, drop_retired, rebuild, rebuild_if_outdated};
pub use self::verify::{
    Problem, ProblemKind, TrustAnchors, VerificationReport, VerificationSummary, Verifier, normalize_note,
    verify_bundle,
};
