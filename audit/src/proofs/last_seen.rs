//! The newest checkpoint that this data folder has seen of each log. It outlives a restore of the database, and is
//! out of reach of whoever can edit only that.

use ledger_domain::BrandId;
use ledger_store::{Error, KeyFolder, Result};

use super::checkpoints::Checkpoint;
use super::merkle::Head;
use super::note;

const PREFIX: &str = "checkpoint-of-";

#[derive(Clone)]
pub(crate) struct LastSeen(pub(super) KeyFolder);

impl LastSeen {
    pub fn get(&self, brand: BrandId) -> Result<Option<Head>> {
        let name = file(brand);
        let Some(note) = self.0.read(&name)? else { return Ok(None) };
        let damaged = || Error::Internal(format!("keys/{name} in the data folder is not a checkpoint"));
        Ok(Some(note::read_body(&note).ok_or_else(damaged)?.1))
    }

    pub fn brands(&self) -> Result<Vec<BrandId>> {
        Ok(self
            .0
            .names()?
            .iter()
            .filter_map(|name| name.strip_prefix(PREFIX)?.parse().ok().map(BrandId))
            .collect())
    }

    /// Call it only for a checkpoint that is committed, so that the database never lacks one for an honest reason.
    /// An older one is ignored: a restored backup's, or one that another process has overtaken.
    pub(super) async fn update(&self, brand: BrandId, checkpoint: &Checkpoint) -> Result<()> {
        if self.get(brand)?.is_some_and(|seen| seen.size >= checkpoint.head.size) {
            return Ok(());
        }
        let (folder, note) = (self.0.clone(), checkpoint.note.clone());
        tokio::task::spawn_blocking(move || folder.replace(&file(brand), &note)).await?
    }

    /// Keeps the note as evidence, under another name.
    pub(super) fn abandon(&self, brand: BrandId, head: Head) -> Result<()> {
        self.0.rename(&file(brand), &format!("abandoned-{}-at-{}", file(brand), head.size))
    }

    /// For a brand that the database lacks. Its note stays in force, since the operator may have been looking at
    /// the wrong database.
    pub(super) fn excuse_absence(&self, brand: BrandId) -> Result<()> {
        self.0.replace(&excuse(brand), "")
    }

    /// For a brand that the database has: its next absence is a new loss.
    pub(super) fn expect_again(&self, brand: BrandId) -> Result<()> {
        if self.is_excused(brand)? { self.0.remove(&excuse(brand)) } else { Ok(()) }
    }

    pub fn is_excused(&self, brand: BrandId) -> Result<bool> {
        Ok(self.0.read(&excuse(brand))?.is_some())
    }

    /// What is lost if the database has no log of this brand, unless the operator has given it up.
    pub(super) fn missed_if_absent(&self, brand: BrandId) -> Result<Option<Head>> {
        if self.is_excused(brand)? { Ok(None) } else { self.get(brand) }
    }
}

fn excuse(brand: BrandId) -> String {
    format!("absent-{brand}")
}

fn file(brand: BrandId) -> String {
    format!("{PREFIX}{brand}")
}
