//! Extends the trees and signs them, behind the log.
//!
//! Any node may seal. A checkpoint covers committed entries only and extends one that this key signed, so two nodes
//! can never sign checkpoints that disagree; Postgres picks which of them is stored.

use std::collections::{HashMap, HashSet};
use std::sync::OnceLock;
use std::time::Duration;

use ledger_domain::BrandId;
use tokio::time::sleep;

use super::checkpoints::{self, Backlog};
use super::note::{self, SigningKey};
use super::witness::Witness;
use super::{Checkpoint, Frontier, Head, Tiles, VerifierKey, damaged_tree, leaf_hash, merkle};
use crate::{Error, KeyFolder, Ledger, Result, Trouble, log};

const KEY_FILE: &str = "checkpoint.key";
const INTERVAL: Duration = Duration::from_millis(400);
const ENTRIES_AT_ONCE_MAX: u64 = 50_000;

pub(crate) struct Sealer {
    pub witness: Witness,
    key: OnceLock<SigningKey>,
}

impl Sealer {
    pub fn new(keys: KeyFolder) -> Self {
        Self { witness: Witness(keys), key: OnceLock::new() }
    }

    /// `None` if this data folder has no key.
    pub fn verifier_key(&self, brand: BrandId) -> Result<Option<VerifierKey>> {
        Ok(self.existing_key()?.map(|key| key.verifier(note::origin(brand))))
    }

    fn existing_key(&self) -> Result<Option<&SigningKey>> {
        let exists = self.key.get().is_some() || self.witness.0.read(KEY_FILE)?.is_some();
        exists.then(|| self.key()).transpose()
    }

    /// Made on first need.
    pub(super) fn key(&self) -> Result<&SigningKey> {
        if let Some(key) = self.key.get() {
            return Ok(key);
        }
        let seed = self.witness.0.secret(KEY_FILE)?;
        Ok(self.key.get_or_init(|| SigningKey::from_seed(&seed)))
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
    witnessed: Option<u64>,
    trouble: Trouble,
}

impl Watch {
    fn new(brand: BrandId) -> Self {
        Self { brand, witnessed: None, trouble: Trouble::new(format!("sealing the log of brand {brand}")) }
    }

    fn note(&mut self, result: Result<Option<u64>>) {
        self.witnessed = result.as_ref().ok().copied().flatten();
        let is_halted = matches!(result, Err(Error::Halted(_) | Error::Internal(_)));
        metrics::gauge!("ledger_sealing_halted", "brand" => self.brand.to_string()).set(u8::from(is_halted));
        match result {
            Err(error) if is_halted => self.trouble.alarm(error),
            other => self.trouble.note(other.map(drop)),
        }
    }
}

impl Ledger {
    pub(crate) async fn keep_sealing(self) {
        let (mut trouble, mut brands) = (Trouble::new("looking for entries to seal"), HashMap::new());
        loop {
            trouble.note(self.seal_backlogs(&mut brands).await);
            sleep(INTERVAL).await;
        }
    }

    async fn seal_backlogs(&self, brands: &mut HashMap<BrandId, Watch>) -> Result<()> {
        let witness = &self.0.sealer.witness;
        // Before the database is read, or a brand that is made in between would look like a lost one.
        let mut lost =
            HashSet::<BrandId>::from_iter(witness.brands()?.into_iter().chain(brands.keys().copied()));
        let backlogs = self.0.database.run("unsealed", async |db| checkpoints::backlogs(db, INTERVAL).await);
        let backlogs = backlogs.await?;
        if backlogs.is_empty() && lost.is_empty() {
            // Or nodes with copies of a new ledger's key folder would each make their own.
            self.0.sealer.key()?;
        }
        for Backlog { brand, size, sealed, is_due } in backlogs {
            lost.remove(&brand);
            let watch = brands.entry(brand).or_insert_with(|| Watch::new(brand));
            // A checkpoint of another node is checked and witnessed too.
            if watch.witnessed != Some(sealed) || (size != sealed && is_due) {
                let result = self.seal_up_to(brand, if is_due { size } else { sealed }).await;
                watch.note(result.map(|checkpoint| Some(checkpoint.head.size)));
            }
            let unsealed = size.saturating_sub(watch.witnessed.unwrap_or(sealed)) as f64;
            metrics::gauge!("ledger_unsealed_entries", "brand" => brand.to_string()).set(unsealed);
        }
        for brand in lost {
            let result =
                witness.missed_if_absent(brand)?.map_or(Ok(None), |seen| Err(went_backwards(brand, seen)));
            brands.entry(brand).or_insert_with(|| Watch::new(brand)).note(result);
        }
        Ok(())
    }

    /// Gives a checkpoint that covers all that is committed now.
    pub async fn seal(&self, brand: BrandId) -> Result<Checkpoint> {
        self.seal_up_to(brand, self.log_size(brand).await?).await
    }

    /// Each round ends with a larger checkpoint, this node's or another's.
    async fn seal_up_to(&self, brand: BrandId, size: u64) -> Result<Checkpoint> {
        let witness = &self.0.sealer.witness;
        witness.expect_again(brand)?;
        loop {
            // Before the database is read, or another process's newer checkpoint would look like a lost one.
            let seen = witness.last_seen(brand)?;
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
            witness.see(brand, &newest).await?;
            if newest.head.size >= size {
                return Ok(newest);
            }
        }
    }

    pub(super) async fn tree(&self, brand: BrandId) -> Result<Tree> {
        let newest = self.checkpoint(brand).await?;
        let signed = newest.as_ref().map_or(Frontier::default().head(), |newest| newest.head);
        let log_size = self.log_size(brand).await?;
        if log_size < signed.size {
            return Err(Error::Halted(format!(
                "The log of brand {brand} is shorter than its own newest checkpoint, so nothing more is signed. \
                 Entries were removed; run `audit verify`, and restore a whole backup"
            )));
        }
        let tiles = self.tiles(brand, std::slice::from_ref(&(0..signed.size))).await?;
        let frontier = tiles.frontier(signed.size).filter(|frontier| frontier.head() == signed);
        Ok(Tree { brand, newest, log_size, frontier: frontier.ok_or_else(|| damaged_tree(brand))?, tiles })
    }

    /// A key is made only for a ledger's first checkpoint: any later one would be a stranger's.
    pub(super) async fn holds_the_key_of(&self, tree: &Tree) -> Result<bool> {
        let ours = self.0.sealer.verifier_key(tree.brand)?;
        if let Some(newest) = &tree.newest {
            return Ok(ours.as_ref() == Some(&newest.verifier_key));
        }
        // A stray node must not sign a new brand's first checkpoint, which would lock the others out of that log.
        let in_use = self.0.database.run("checkpoint", checkpoints::keys_in_use).await?;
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
        Ok(head.extends(seen, &self.proof(tree.brand, head.size, path).await?.hashes))
    }

    async fn grow(&self, tree: &mut Tree, size: u64) -> Result<()> {
        while let from = tree.frontier.size()
            && from < size
        {
            let entries = self.entries(tree.brand, from, size - from).await?;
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

        let (key, origin, head) = (self.0.sealer.key()?, note::origin(brand), tree.frontier.head());
        let note = key.sign(&origin, head);
        let checkpoint = Checkpoint { head, note, verifier_key: key.verifier(origin), signed_at: self.now() };
        let store =
            async |db: &mut _| checkpoints::store(db, (brand, previous_size), &checkpoint, &tree.tiles).await;
        if self.0.database.run("seal", store).await? {
            return Ok(Some(checkpoint));
        }
        let newest = self.checkpoint(brand).await?;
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
