//! A Merkle tree over each brand's entries, signed checkpoints of it, and proofs against them.

mod checkpoints;
mod merkle;
mod note;
mod recovery;
mod sealing;
mod tiles;
#[cfg(test)]
mod vectors;
mod witness;

use std::ops::Range;

use ledger_domain::{BrandId, Digest, Refusal};

pub use checkpoints::Checkpoint;
pub(crate) use checkpoints::{heads_between, newest};
pub(crate) use merkle::Subtree;
pub use merkle::{Frontier, Head, leaf_hash};
pub use note::VerifierKey;
pub(crate) use note::{NOT_SIGNED, brand_of};
pub use recovery::Resumed;
pub(crate) use sealing::Sealer;
pub(crate) use tiles::Tiles;

use crate::{Error, Ledger, Reader, Result};

impl Ledger {
    /// The newest one that is signed.
    pub async fn checkpoint(&self, brand: BrandId) -> Result<Option<Checkpoint>> {
        let stored = self.0.database.run("checkpoint", async |db| newest(db, brand).await).await?;
        stored.map(|stored| stored.open(brand)).transpose()
    }

    /// As [`Ledger::checkpoint`], but a brand too new to have one gets its first now.
    pub async fn first_or_newest_checkpoint(&self, reader: &Reader) -> Result<Checkpoint> {
        match self.checkpoint(reader.brand.id).await? {
            Some(checkpoint) => Ok(checkpoint),
            None => self.seal(reader.brand.id).await,
        }
    }

    /// Against the tree of `size` entries; by default the newest checkpoint's. Gives that size too.
    pub async fn inclusion_proof(&self, reader: &Reader, position: u64, size: Option<u64>) -> Result<Proof> {
        let size = self.sealed_size(reader, "size", size).await?;
        if position >= size {
            return Err(Refusal::invalid("position")(format!("must be below the tree's size, {size}")).into());
        }
        self.proof(reader.brand.id, size, merkle::inclusion_path(position, size)).await
    }

    pub async fn consistency_proof(&self, reader: &Reader, from: u64, to: Option<u64>) -> Result<Proof> {
        let to = self.sealed_size(reader, "to", to).await?;
        if from > to {
            return Err(Refusal::invalid("from")(format!("must be at most the later size, {to}")).into());
        }
        self.proof(reader.brand.id, to, merkle::consistency_path(from, to)).await
    }

    /// The tree's edge after `size` entries; `None` if it has not grown that far.
    pub async fn sealed_frontier(&self, brand: BrandId, size: u64) -> Result<Option<Frontier>> {
        Ok(self.tiles(brand, &[Range { start: 0, end: size }]).await?.frontier(size))
    }

    async fn sealed_size(&self, reader: &Reader, field: &str, wanted: Option<u64>) -> Result<u64> {
        let sealed = self.first_or_newest_checkpoint(reader).await?.head.size;
        match wanted.unwrap_or(sealed) {
            size if size <= sealed => Ok(size),
            _ => Err(Refusal::invalid(field)(format!(
                "must be at most the newest checkpoint's size, {sealed}"
            ))
            .into()),
        }
    }

    async fn proof(&self, brand: BrandId, size: u64, path: Vec<Range<u64>>) -> Result<Proof> {
        let hashes = self.tiles(brand, &path).await?.hashes(&path).ok_or_else(|| damaged_tree(brand))?;
        Ok(Proof { size, hashes })
    }

    async fn tiles(&self, brand: BrandId, nodes: &[Range<u64>]) -> Result<Tiles> {
        let subtrees = Vec::from_iter(nodes.iter().cloned().flat_map(merkle::subtrees));
        self.0.database.run("tiles", async |db| Tiles::load(db, brand, &subtrees).await).await
    }
}

pub struct Proof {
    /// Of the tree whose root it leads to.
    pub size: u64,
    /// From the bottom of the tree to the top.
    pub hashes: Vec<Digest>,
}

fn damaged_tree(brand: BrandId) -> Error {
    Error::Internal(format!(
        "the stored tree of brand {brand} is not the one that was signed; run `audit verify`"
    ))
}
