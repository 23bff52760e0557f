//! Extends each brand's tree with its new entries, and signs checkpoints of it, in the background.
//!
//! Any node may sign. A checkpoint covers committed entries only and extends one that this key signed, so two nodes
//! can never sign checkpoints that disagree; Postgres picks which of them is stored.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use futures::future::BoxFuture;
use ledger_domain::BrandId;
use ledger_store::{Clock, Database, Error, FailureLogger, Log, Result, Store, log};
use tokio::time::sleep;

use super::checkpoints::{Backlog, Checkpoint};
use super::keys::{CheckpointKeys, KEY_FILE};
use super::merkle::{Frontier, Head, leaf_hash};
use super::tiles::Tiles;
use super::tree_store::{TreeStore, damaged_tree};
use super::{checkpoints, merkle, note};

const INTERVAL: Duration = Duration::from_millis(400);
const ENTRIES_AT_ONCE_MAX: u64 = 50_000;

/// A brand's tree in memory. It is loaded at the newest checkpoint, and grown from there.
pub(super) struct Tree {
    brand: BrandId,
    pub newest: Option<Checkpoint>,
    log_size: u64,
    frontier: Frontier,
    tiles: Tiles,
}

/// How this node's last attempt to checkpoint one log went.
struct LogStatus {
    brand: BrandId,
    /// The size of the checkpoint that the attempt ended with; `None` if it ended without one.
    checkpoint_size: Option<u64>,
    failure_logger: FailureLogger,
}

impl LogStatus {
    fn new(brand: BrandId) -> Self {
        Self {
            brand,
            checkpoint_size: None,
            failure_logger: FailureLogger::new(format!("sealing the log of brand {brand}")),
        }
    }

    fn record(&mut self, result: Result<Option<u64>>) {
        self.checkpoint_size = result.as_ref().ok().copied().flatten();
        let is_halted = matches!(result, Err(Error::Halted(_) | Error::Internal(_)));
        metrics::gauge!("ledger_sealing_halted", "brand" => self.brand.to_string()).set(u8::from(is_halted));
        match result {
            Err(error) if is_halted => self.failure_logger.record_halt(error),
            other => self.failure_logger.record(other.map(drop)),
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

    /// Checkpoints the logs as they grow. Never returns.
    pub fn run(self) -> BoxFuture<'static, ()> {
        Box::pin(async move {
            let (mut failure_logger, mut brands) =
                (FailureLogger::new("looking for entries to seal"), HashMap::new());
            loop {
                failure_logger.record(self.checkpoint_backlogs(&mut brands).await);
                sleep(INTERVAL).await;
            }
        })
    }

    async fn checkpoint_backlogs(&self, brands: &mut HashMap<BrandId, LogStatus>) -> Result<()> {
        let last_seen = &self.keys.last_seen;
        // List the known brands before reading the database, or one that is created in between would look lost.
        let mut lost =
            HashSet::<BrandId>::from_iter(last_seen.brands()?.into_iter().chain(brands.keys().copied()));
        let backlogs = self.database.run("unsealed", async |db| checkpoints::backlogs(db, INTERVAL).await);
        let backlogs = backlogs.await?;
        if backlogs.is_empty() && lost.is_empty() {
            // Create the key now. Otherwise nodes that are given copies of a new ledger's key folder would each
            // create their own.
            self.keys.signing_key()?;
        }
        for Backlog { brand, size, checkpoint_size, is_due } in backlogs {
            lost.remove(&brand);
            let status = brands.entry(brand).or_insert_with(|| LogStatus::new(brand));
            // This also runs for another node's checkpoint, to check it and record it as the last seen.
            if status.checkpoint_size != Some(checkpoint_size) || (size != checkpoint_size && is_due) {
                let result = self.checkpoint_up_to(brand, if is_due { size } else { checkpoint_size }).await;
                status.record(result.map(|checkpoint| Some(checkpoint.head.size)));
            }
            let uncovered = size.saturating_sub(status.checkpoint_size.unwrap_or(checkpoint_size)) as f64;
            metrics::gauge!("ledger_unsealed_entries", "brand" => brand.to_string()).set(uncovered);
        }
        for brand in lost {
            let result =
                last_seen.unaccepted_loss(brand)?.map_or(Ok(None), |seen| Err(went_backwards(brand, seen)));
            brands.entry(brand).or_insert_with(|| LogStatus::new(brand)).record(result);
        }
        Ok(())
    }

    /// Gives a checkpoint that covers all that is committed now.
    pub(super) async fn checkpoint_now(&self, brand: BrandId) -> Result<Checkpoint> {
        self.checkpoint_up_to(brand, self.log.size(brand).await?).await
    }

    /// Returns a checkpoint of at least `size` entries. The loop ends because each round leaves a larger checkpoint,
    /// this node's or another's.
    async fn checkpoint_up_to(&self, brand: BrandId, size: u64) -> Result<Checkpoint> {
        let last_seen = &self.keys.last_seen;
        last_seen.clear_accepted_loss(brand)?;
        loop {
            // Read this before the database, or another process's newer checkpoint would look like a lost one.
            let seen = last_seen.get(brand)?;
            let mut tree = self.load_tree(brand).await?;
            if !self.has_signing_key_for(&tree).await? {
                return Err(missing_signing_key(brand));
            }
            if let Some(seen) = seen
                && !self.is_consistent_with(&mut tree, seen).await?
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

    /// Loads the tree at the newest checkpoint, and checks that it has the signed root.
    pub(super) async fn load_tree(&self, brand: BrandId) -> Result<Tree> {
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

    /// Whether this data folder may sign the log. A folder with no key may create one only while the ledger has no
    /// checkpoint at all, since a later key would differ from the one in use.
    pub(super) async fn has_signing_key_for(&self, tree: &Tree) -> Result<bool> {
        let ours = self.keys.verifier_key(tree.brand)?;
        if let Some(newest) = &tree.newest {
            return Ok(ours.as_ref() == Some(&newest.verifier_key));
        }
        // A node with the wrong key must not sign a new brand's first checkpoint, which would lock the others out of
        // that log.
        let in_use = self.database.run("checkpoint", checkpoints::keys_in_use).await?;
        Ok(in_use.is_empty() || ours.is_some_and(|ours| in_use.contains(&ours.public_key)))
    }

    /// Whether the log begins with the entries that `seen` was signed over. A backup can hold entries but not yet
    /// their checkpoint, so the tree is grown to find out.
    pub(super) async fn is_consistent_with(&self, tree: &mut Tree, seen: Head) -> Result<bool> {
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
                return Err(log::missing_position(tree.brand, from));
            }
            entries
                .iter()
                .for_each(|entry| tree.tiles.push(&mut tree.frontier, leaf_hash(entry.line().as_bytes())));
        }
        Ok(())
    }

    /// Signs and stores the next checkpoint; `None` if another node stored one first.
    pub(super) async fn sign(&self, mut tree: Tree) -> Result<Option<Checkpoint>> {
        let (brand, previous_size) = (tree.brand, tree.newest.as_ref().map_or(0, |newest| newest.head.size));
        let size = tree.log_size.min(previous_size + ENTRIES_AT_ONCE_MAX);
        self.grow(&mut tree, size).await?;

        let (key, origin, head) = (self.keys.signing_key()?, note::origin(brand), tree.frontier.head());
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

pub(super) fn missing_signing_key(brand: BrandId) -> Error {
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
