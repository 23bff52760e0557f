//! The newest checkpoint that this data folder has seen of each log. It outlives a restore of the database, and is
//! out of reach of whoever can edit only that.

use ledger_domain::BrandId;

use super::{Checkpoint, Head, note};
use crate::{Error, KeyFolder, Result};

const PREFIX: &str = "checkpoint-of-";

pub(crate) struct Witness(pub(super) KeyFolder);

impl Witness {
    pub fn last_seen(&self, brand: BrandId) -> Result<Option<Head>> {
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
    pub(super) async fn see(&self, brand: BrandId, checkpoint: &Checkpoint) -> Result<()> {
        if self.last_seen(brand)?.is_some_and(|seen| seen.size >= checkpoint.head.size) {
            return Ok(());
        }
        let (folder, note) = (self.0.clone(), checkpoint.note.clone());
        tokio::task::spawn_blocking(move || folder.replace(&file(brand), &note)).await?
    }

    /// Keeps the note as evidence, under another name.
    pub(super) fn abandon(&self, brand: BrandId, head: Head) -> Result<()> {
        self.0.rename(&file(brand), &abandoned_file(brand, head))
    }

    /// For a brand that the database lacks. The note still binds the brand's log if that turns up, since the operator
    /// may have been looking at the wrong database.
    pub(super) fn excuse_absence(&self, brand: BrandId, head: Head) -> Result<()> {
        let Some(note) = self.0.read(&file(brand))? else { return Ok(()) };
        self.0.replace(&abandoned_file(brand, head), &note)
    }

    /// What is lost if the database has no log of this brand, unless the operator has given it up.
    pub fn missed_if_absent(&self, brand: BrandId) -> Result<Option<Head>> {
        let Some(seen) = self.last_seen(brand)? else { return Ok(None) };
        let is_excused = self.0.read(&abandoned_file(brand, seen))? == self.0.read(&file(brand))?;
        Ok((!is_excused).then_some(seen))
    }
}

fn abandoned_file(brand: BrandId, head: Head) -> String {
    format!("abandoned-{}-at-{}", file(brand), head.size)
}

fn file(brand: BrandId) -> String {
    format!("{PREFIX}{brand}")
}
