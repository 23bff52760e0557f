//! Reads the stored trees and their checkpoints.

use std::ops::Range;

use ledger_domain::{BrandId, Digest};
use ledger_store::{Database, Error, Result, Store};

use super::checkpoints::{Checkpoint, newest};
use super::merkle;
use super::merkle::Frontier;
use super::tiles::Tiles;

/// Only a [`Checkpointer`](super::Checkpointer) adds to what this reads.
#[derive(Clone)]
pub struct TreeStore {
    database: Database,
}

impl TreeStore {
    pub fn new(store: &Store) -> Self {
        Self { database: store.database.clone() }
    }

    pub async fn newest_checkpoint(&self, brand: BrandId) -> Result<Option<Checkpoint>> {
        let stored = self.database.run("checkpoint", async |db| newest(db, brand).await).await?;
        stored.map(|stored| stored.open(brand)).transpose()
    }

    /// The tree's edge after `size` entries; `None` if it has not grown that far.
    pub async fn frontier(&self, brand: BrandId, size: u64) -> Result<Option<Frontier>> {
        Ok(self.tiles(brand, &[Range { start: 0, end: size }]).await?.frontier(size))
    }

    pub(super) async fn proof(&self, brand: BrandId, size: u64, path: Vec<Range<u64>>) -> Result<Proof> {
        let hashes = self.tiles(brand, &path).await?.hashes(&path).ok_or_else(|| damaged_tree(brand))?;
        Ok(Proof { size, hashes })
    }

    pub(super) async fn tiles(&self, brand: BrandId, nodes: &[Range<u64>]) -> Result<Tiles> {
        let subtrees = Vec::from_iter(nodes.iter().cloned().flat_map(merkle::subtrees));
        self.database.run("tiles", async |db| Tiles::load(db, brand, &subtrees).await).await
    }
}

/// An inclusion or consistency proof.
pub struct Proof {
    /// The size of the tree whose root the proof leads to.
    pub size: u64,
    /// From the bottom of the tree to the top.
    pub hashes: Vec<Digest>,
}

pub(super) fn damaged_tree(brand: BrandId) -> Error {
    Error::Internal(format!(
        "the stored tree of brand {brand} is not the one that was signed; run `audit verify`"
    ))
}
