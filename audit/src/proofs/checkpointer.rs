//! Extends the trees and signs them, behind the log.
//!
//! Any node may seal. A checkpoint covers committed entries only and extends one that this key signed, so two nodes
//! can never sign checkpoints that disagree; Postgres picks which of them is stored.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use futures::future::BoxFuture;
use ledger_domain::BrandId;
use ledger_store::{Clock, Database, Error, FailureLogger, KeyFolder, LazyKey, Log, Result, Store, log};
use tokio::time::sleep;

use super::checkpoints::{Backlog, Checkpoint};
use super::last_seen::LastSeen;
use super::merkle::{Frontier, Head, leaf_hash};
use super::note::{SigningKey, VerifierKey};
use super::tiles::Tiles;
use super::tree_store::{TreeStore, damaged_tree};
use super::{checkpoints, merkle, note};

const KEY_FILE: &str = "checkpoint.key";
const INTERVAL: Duration = Duration::from_millis(400);
const ENTRIES_AT_ONCE_MAX: u64 = 50_000;

/// What the data folder holds for checkpoints: the signing key, and the last checkpoint seen of each log.
#[derive(Clone)]
pub(crate) struct CheckpointKeys {
    pub last_seen: LastSeen,
    folder: KeyFolder,
    signing: LazyKey<SigningKey>,
}

impl CheckpointKeys {
    pub fn new(folder: &KeyFolder) -> Self {
        let signing = LazyKey::new(folder, |folder| Ok(SigningKey::from_seed(&folder.secret(KEY_FILE)?)));
        Self { last_seen: LastSeen(folder.clone()), folder: folder.clone(), signing }
    }

    /// `None` if this data folder has no key.
    pub fn verifier_key(&self, brand: BrandId) -> Result<Option<VerifierKey>> {
        let exists = self.signing.is_loaded() || self.folder.read(KEY_FILE)?.is_some();
        exists.then(|| Ok(self.signing.get()?.verifier(note::origin(brand)))).transpose()
    }
}

/// A brand's tree as far as it is signed, or a little further.
pub(super) struct Tree {
    brand: BrandId,
    pub newest: Option<Checkpoint>,
    log_size: u64,
    frontier: Frontier,
    tiles: Tiles,
}

/// How the sealing of one log last went on this node.
struct Watch {
    brand: BrandId,
    /// The size of the checkpoint that it ended with.
    last_seen: Option<u64>,
    failure_log: FailureLogger,
}

impl Watch {
    fn new(brand: BrandId) -> Self {
        Self {
            brand,
            last_seen: None,
            failure_log: FailureLogger::new(format!("sealing the log of brand {brand}")),
        }
    }

    fn note(&mut self, result: Result<Option<u64>>) {
        self.last_seen = result.as_ref().ok().copied().flatten();
        let is_halted = matches!(result, Err(Error::Halted(_) | Error::Internal(_)));
        metrics::gauge!("ledger_sealing_halted", "brand" => self.brand.to_string()).set(u8::from(is_halted));
        match result {
            Err(error) if is_halted => self.failure_log.record_halt(error),
            other => self.failure_log.record(other.map(drop)),
        }
    }
}

/// Signs checkpoints of the brands' logs.
#[derive(Clone)]
pub struct Checkpointer {
    database: Database,
    pub(super) log: Log,
    clock: Clock,
    trees: TreeStore,
    pub(super) keys: CheckpointKeys,
}

impl Checkpointer {
    pub fn new(store: &Store) -> Self {
        Self {
            database: store.database.clone(),
            log: store.log.clone(),
            clock: store.clock.clone(),
            trees: TreeStore::new(store),
            keys: CheckpointKeys::new(&store.keys),
        }
    }

    /// Never returns.
    pub fn run(self) -> BoxFuture<'static, ()> {
        Box::pin(async move {
            let (mut failure_log, mut brands) =
                (FailureLogger::new("looking for entries to seal"), HashMap::new());
            loop {
                failure_log.record(self.checkpoint_backlogs(&mut brands).await);
                sleep(INTERVAL).await;
            }
        })
    }

    async fn checkpoint_backlogs(&self, brands: &mut HashMap<BrandId, Watch>) -> Result<()> {
        let last_seen = &self.keys.last_seen;
        // Before the database is read, or a brand that is made in between would look like a lost one.
        let mut lost =
            HashSet::<BrandId>::from_iter(last_seen.brands()?.into_iter().chain(brands.keys().copied()));
        let backlogs = self.database.run("unsealed", async |db| checkpoints::backlogs(db, INTERVAL).await);
        let backlogs = backlogs.await?;
        if backlogs.is_empty() && lost.is_empty() {
            // Or nodes with copies of a new ledger's key folder would each make their own.
            self.keys.signing.get()?;
        }
        for Backlog { brand, size, sealed, is_due } in backlogs {
            lost.remove(&brand);
            let watch = brands.entry(brand).or_insert_with(|| Watch::new(brand));
            // A checkpoint of another node is checked and witnessed too.
            if watch.last_seen != Some(sealed) || (size != sealed && is_due) {
                let result = self.checkpoint_up_to(brand, if is_due { size } else { sealed }).await;
                watch.note(result.map(|checkpoint| Some(checkpoint.head.size)));
            }
            let unsealed = size.saturating_sub(watch.last_seen.unwrap_or(sealed)) as f64;
            metrics::gauge!("ledger_unsealed_entries", "brand" => brand.to_string()).set(unsealed);
        }
        for brand in lost {
            let result =
                last_seen.missed_if_absent(brand)?.map_or(Ok(None), |seen| Err(went_backwards(brand, seen)));
            brands.entry(brand).or_insert_with(|| Watch::new(brand)).note(result);
        }
        Ok(())
    }

    /// Gives a checkpoint that covers all that is committed now.
    pub async fn checkpoint_now(&self, brand: BrandId) -> Result<Checkpoint> {
        self.checkpoint_up_to(brand, self.log.size(brand).await?).await
    }

    /// Each round ends with a larger checkpoint, this node's or another's.
    async fn checkpoint_up_to(&self, brand: BrandId, size: u64) -> Result<Checkpoint> {
        let last_seen = &self.keys.last_seen;
        last_seen.expect_again(brand)?;
        loop {
            // Before the database is read, or another process's newer checkpoint would look like a lost one.
            let seen = last_seen.get(brand)?;
            let mut tree = self.tree(brand).await?;
            if !self.holds_the_key_of(&tree).await? {
                return Err(foreign_key(brand));
            }
            if let Some(seen) = seen
                && !self.leads_through(&mut tree, seen).await?
            {
                return Err(went_backwards(brand, seen));
            }
            let size = size.min(tree.log_size);
            let newest = match tree.newest.clone().filter(|newest| newest.head.size >= size) {
                Some(newest) => Some(newest),
                None => self.sign(tree).await?,
            };
            let Some(newest) = newest else { continue };
            last_seen.update(brand, &newest).await?;
            if newest.head.size >= size {
                return Ok(newest);
            }
        }
    }

    pub(super) async fn tree(&self, brand: BrandId) -> Result<Tree> {
        let newest = self.trees.newest_checkpoint(brand).await?;
        let signed = newest.as_ref().map_or(Frontier::default().head(), |newest| newest.head);
        let log_size = self.log.size(brand).await?;
        if log_size < signed.size {
            return Err(Error::Halted(format!(
                "The log of brand {brand} is shorter than its own newest checkpoint, so nothing more is signed. \
                 Entries were removed; run `audit verify`, and restore a whole backup"
            )));
        }
        let tiles = self.trees.tiles(brand, std::slice::from_ref(&(0..signed.size))).await?;
        let frontier = tiles.frontier(signed.size).filter(|frontier| frontier.head() == signed);
        Ok(Tree { brand, newest, log_size, frontier: frontier.ok_or_else(|| damaged_tree(brand))?, tiles })
    }

    /// A key is made only for a ledger's first checkpoint: any later one would be a stranger's.
    pub(super) async fn holds_the_key_of(&self, tree: &Tree) -> Result<bool> {
        let ours = self.keys.verifier_key(tree.brand)?;
        if let Some(newest) = &tree.newest {
            return Ok(ours.as_ref() == Some(&newest.verifier_key));
        }
        // A stray node must not sign a new brand's first checkpoint, which would lock the others out of that log.
        let in_use = self.database.run("checkpoint", checkpoints::keys_in_use).await?;
        Ok(in_use.is_empty() || ours.is_some_and(|ours| in_use.contains(&ours.public_key)))
    }

    /// Whether the log is the one that `seen` was signed over. A backup can hold entries but not yet their
    /// checkpoint, so the tree is grown to find out.
    pub(super) async fn leads_through(&self, tree: &mut Tree, seen: Head) -> Result<bool> {
        if seen.size > tree.log_size {
            return Ok(false);
        }
        self.grow(tree, seen.size).await?;
        let head = tree.frontier.head();
        if head.size == seen.size {
            return Ok(head == seen);
        }
        let path = merkle::consistency_path(seen.size, head.size);
        Ok(head.extends(seen, &self.trees.proof(tree.brand, head.size, path).await?.hashes))
    }

    async fn grow(&self, tree: &mut Tree, size: u64) -> Result<()> {
        while let from = tree.frontier.size()
            && from < size
        {
            let entries = self.log.entries(tree.brand, from, size - from).await?;
            if entries.is_empty() {
                return Err(log::lacks(tree.brand, from));
            }
            entries
                .iter()
                .for_each(|entry| tree.tiles.push(&mut tree.frontier, leaf_hash(entry.line().as_bytes())));
        }
        Ok(())
    }

    /// `None` if another node was first.
    pub(super) async fn sign(&self, mut tree: Tree) -> Result<Option<Checkpoint>> {
        let (brand, previous_size) = (tree.brand, tree.newest.as_ref().map_or(0, |newest| newest.head.size));
        let size = tree.log_size.min(previous_size + ENTRIES_AT_ONCE_MAX);
        self.grow(&mut tree, size).await?;

        let (key, origin, head) = (self.keys.signing.get()?, note::origin(brand), tree.frontier.head());
        let note = key.sign(&origin, head);
        let checkpoint =
            Checkpoint { head, note, verifier_key: key.verifier(origin), signed_at: self.clock.now() };
        let store =
            async |db: &mut _| checkpoints::store(db, (brand, previous_size), &checkpoint, &tree.tiles).await;
        if self.database.run("seal", store).await? {
            return Ok(Some(checkpoint));
        }
        let newest = self.trees.newest_checkpoint(brand).await?;
        newest
            .filter(|newest| newest.head.size > previous_size)
            .map(|_| None)
            .ok_or_else(|| damaged_tree(brand))
    }
}

pub(super) fn foreign_key(brand: BrandId) -> Error {
    Error::Halted(format!(
        "This data folder lacks the key that signs the log of brand {brand}, so it signs nothing. Copy keys/{KEY_FILE} \
         from another node or a backup; if it is lost for good, run `audit resume --new-key`"
    ))
}

fn went_backwards(brand: BrandId, seen: Head) -> Error {
    Error::Halted(format!(
        "The log of brand {brand} went backwards: it no longer holds the {} entries that were signed, so nothing more \
         is signed. If you restored an older backup and mean to go on from it, run `audit resume`",
        seen.size
    ))
}
