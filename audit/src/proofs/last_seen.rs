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

    /// Records a checkpoint. It must be committed already, so that its absence from the database always means a loss.
    /// An older one is ignored: a restored backup's, or one that another process has overtaken.
    pub(super) async fn update(&self, brand: BrandId, checkpoint: &Checkpoint) -> Result<()> {
        if self.get(brand)?.is_some_and(|seen| seen.size >= checkpoint.head.size) {
            return Ok(());
        }
        let (folder, note) = (self.0.clone(), checkpoint.note.clone());
        tokio::task::spawn_blocking(move || folder.replace(&file(brand), &note)).await?
    }

    /// Stops holding the log to its last checkpoint. The note is kept as evidence, under another name.
    pub(super) fn abandon(&self, brand: BrandId, head: Head) -> Result<()> {
        self.0.rename(&file(brand), &format!("abandoned-{}-at-{}", file(brand), head.size))
    }

    /// Records that the operator accepts the loss of a brand's whole log. Its checkpoint still applies if the log
    /// comes back, since the operator may have been looking at the wrong database.
    pub(super) fn accept_loss(&self, brand: BrandId) -> Result<()> {
        self.0.replace(&accepted_loss_file(brand), "")
    }

    /// Undoes [`LastSeen::accept_loss`] for a log that is back, so that its next absence is reported as a new loss.
    pub(super) fn clear_accepted_loss(&self, brand: BrandId) -> Result<()> {
        if self.is_loss_accepted(brand)? { self.0.remove(&accepted_loss_file(brand)) } else { Ok(()) }
    }

    pub fn is_loss_accepted(&self, brand: BrandId) -> Result<bool> {
        Ok(self.0.read(&accepted_loss_file(brand))?.is_some())
    }

    /// The last checkpoint of a log that the database lacks; `None` if the operator has accepted its loss.
    pub(super) fn unaccepted_loss(&self, brand: BrandId) -> Result<Option<Head>> {
        if self.is_loss_accepted(brand)? { Ok(None) } else { self.get(brand) }
    }
}

fn accepted_loss_file(brand: BrandId) -> String {
    format!("absent-{brand}")
}

fn file(brand: BrandId) -> String {
    format!("{PREFIX}{brand}")
}
