//! What lets an outsider trust the log: a Merkle tree over each brand's entries, signed checkpoints and proofs of it,
//! export, verification by replay, and the rebuild of the read models.

mod export;
mod proofs;
mod rebuild;
mod streams;
mod verify;

pub use export::{BundleFile, Export};
pub use proofs::{
    Checkpoint, Checkpointer, Frontier, Head, Proof, Proofs, Resumed, TreeStore, VerifierKey, leaf_hash,
};
pub use rebuild::{Rebuilt, rebuild};
pub use verify::{Findings, Problem, Trusted, Verdict, Verifier, tidy_note, verify_bundle};
