//! The stored tree. Only every eighth level is kept, 256 hashes to a row, which costs 32 bytes an entry;
//! a subtree in between is hashed from at most 128 neighbours in one row.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use ledger_domain::{BrandId, Digest};
use ledger_store::log::bigint;
use sqlx::PgConnection;

use super::merkle;
use super::merkle::{Frontier, Subtree};

const LEVELS: u32 = 8;
const WIDTH: u64 = 1 << LEVELS;

/// Some of a brand's tiles, by tier and index.
#[derive(Default)]
pub(crate) struct Tiles(BTreeMap<(i32, i64), Vec<Digest>>);

impl Subtree {
    pub(crate) fn is_stored(self) -> bool {
        self.level.is_multiple_of(LEVELS)
    }

    /// The tile that holds this subtree, and the range of that tile's hashes that it is made of.
    fn location(self) -> ((i32, i64), Range<usize>) {
        let height = self.level % LEVELS;
        let first = self.index << height;
        let start = (first % WIDTH) as usize;
        (((self.level / LEVELS).cast_signed(), bigint(first / WIDTH)), start..start + (1 << height))
    }
}

impl Tiles {
    /// Loads the tiles that hold these subtrees, in one statement.
    pub async fn load(
        connection: &mut PgConnection,
        brand: BrandId,
        subtrees: &[Subtree],
    ) -> sqlx::Result<Self> {
        let locations = BTreeSet::from_iter(subtrees.iter().map(|subtree| subtree.location().0));
        let (tiers, indexes): (Vec<_>, Vec<_>) = locations.into_iter().unzip();
        let sql = "SELECT tile.* FROM unnest($2::integer[], $3::bigint[]) AS wanted (tier, index), LATERAL ( \
            SELECT tier, index, hashes FROM proofs.tiles \
            WHERE brand = $1 AND tier = wanted.tier AND index = wanted.index LIMIT 1) tile";
        let query = sqlx::query_as(sql).bind(brand.0).bind(tiers).bind(indexes);
        let rows: Vec<(i32, i64, Vec<u8>)> = query.fetch_all(connection).await?;
        let hashes = |bytes: Vec<u8>| bytes.as_chunks().0.iter().copied().map(Digest).collect();
        Ok(Self(rows.into_iter().map(|(tier, index, bytes)| ((tier, index), hashes(bytes))).collect()))
    }

    pub fn subtree(&self, subtree: Subtree) -> Option<Digest> {
        let (tile, span) = subtree.location();
        let mut tree = Frontier::default();
        self.0.get(&tile)?.get(span)?.iter().for_each(|hash| tree.push(*hash));
        Some(tree.head().root)
    }

    pub(super) fn hashes(&self, nodes: &[Range<u64>]) -> Option<Vec<Digest>> {
        nodes.iter().map(|node| Some(merkle::root_of(self.parts(node.clone())?.into_iter()))).collect()
    }

    pub(super) fn frontier(&self, size: u64) -> Option<Frontier> {
        Some(Frontier::new(size, self.parts(0..size)?))
    }

    fn parts(&self, node: Range<u64>) -> Option<Vec<Digest>> {
        merkle::subtrees(node).map(|subtree| self.subtree(subtree)).collect()
    }

    /// Adds a leaf to the tiles and to `frontier`, which must have been made from them.
    pub(super) fn push(&mut self, frontier: &mut Frontier, leaf: Digest) {
        frontier.push_and_report(leaf, |subtree, hash| {
            if subtree.is_stored() {
                let (tile, span) = subtree.location();
                let tile = self.0.entry(tile).or_default();
                // Another node may have filled the tile further since this tree's checkpoint.
                tile.truncate(span.start);
                tile.push(hash);
            }
        });
    }

    /// Tiers, indexes and hashes, for `unnest`.
    pub(super) fn columns(&self) -> (Vec<i32>, Vec<i64>, Vec<Vec<u8>>) {
        let bytes = |hashes: &[Digest]| Vec::from_iter(hashes.iter().flat_map(|hash| hash.0));
        self.0.iter().map(|((tier, index), hashes)| (*tier, *index, bytes(hashes))).collect()
    }
}
