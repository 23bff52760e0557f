//! A Merkle tree over each brand's entries, signed checkpoints of it, and proofs against them.

mod checkpointer;
mod checkpoints;
mod keys;
mod last_seen;
mod merkle;
mod note;
mod recovery;
mod tiles;
mod tree_store;
#[cfg(test)]
mod vectors;

use ledger_domain::{BrandId, Refusal};
use ledger_store::{Error, Log, Result, Store};

use crate::Export;

pub use self::checkpointer::Checkpointer;
pub use self::checkpoints::Checkpoint;
pub use self::merkle::{Frontier, Head, leaf_hash};
pub use self::note::VerifierKey;
pub use self::recovery::Resumed;
pub use self::tree_store::{Proof, TreeStore};

pub(crate) use self::checkpoints::{heads_between, newest};
pub(crate) use self::keys::CheckpointKeys;
pub(crate) use self::merkle::Subtree;
pub(crate) use self::note::{NOT_SIGNED, brand_of};
pub(crate) use self::tiles::Tiles;

/// Gives auditors checkpoints, proofs and exports. The caller has checked that they may read the brand.
#[derive(Clone)]
pub struct Proofs {
    checkpointer: Checkpointer,
    trees: TreeStore,
    log: Log,
}

impl Proofs {
    pub fn new(store: &Store) -> Self {
        Self { checkpointer: Checkpointer::new(store), trees: TreeStore::new(store), log: store.log.clone() }
    }

    /// Exports all that is committed. If no new checkpoint can be signed, it exports what the newest one covers.
    pub async fn export(&self, brand: BrandId) -> Result<Export> {
        let checkpoint = match self.checkpointer.checkpoint_now(brand).await {
            Err(error @ (Error::Halted(_) | Error::Internal(_))) => {
                tracing::warn!(%error, "the export ends at the newest checkpoint");
                self.trees.newest_checkpoint(brand).await?.ok_or(error)?
            }
            signed => signed?,
        };
        Ok(Export::new(self.log.clone(), brand, checkpoint))
    }

    /// The newest checkpoint. A brand too new to have one gets its first now.
    pub async fn checkpoint(&self, brand: BrandId) -> Result<Checkpoint> {
        match self.trees.newest_checkpoint(brand).await? {
            Some(checkpoint) => Ok(checkpoint),
            None => self.checkpointer.checkpoint_now(brand).await,
        }
    }

    /// Proves that the entry at `position` is in the tree of `size` entries, by default the newest checkpoint's.
    pub async fn inclusion_proof(&self, brand: BrandId, position: u64, size: Option<u64>) -> Result<Proof> {
        let size = self.signed_size(brand, "size", size).await?;
        if position >= size {
            return Err(Refusal::invalid("position")(format!("must be below the tree's size, {size}")).into());
        }
        self.trees.proof(brand, size, merkle::inclusion_path(position, size)).await
    }

    /// Proves that the tree of `to` entries, by default the newest checkpoint's, extends that of `from`.
    pub async fn consistency_proof(&self, brand: BrandId, from: u64, to: Option<u64>) -> Result<Proof> {
        let to = self.signed_size(brand, "to", to).await?;
        if from > to {
            return Err(Refusal::invalid("from")(format!("must be at most the later size, {to}")).into());
        }
        self.trees.proof(brand, to, merkle::consistency_path(from, to)).await
    }

    async fn signed_size(&self, brand: BrandId, field: &str, wanted: Option<u64>) -> Result<u64> {
        let signed = self.checkpoint(brand).await?.head.size;
        match wanted.unwrap_or(signed) {
            size if size <= signed => Ok(size),
            _ => Err(Refusal::invalid(field)(format!(
                "must be at most the newest checkpoint's size, {signed}"
            ))
            .into()),
        }
    }
}
