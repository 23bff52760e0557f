//! Exports an audit bundle: a brand's entries, and the checkpoint that covers exactly those.

use ledger_domain::BrandId;
use ledger_store::{Log, Result, log};

use crate::Checkpoint;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum BundleFile {
    Entries,
    Checkpoint,
    VerifierKey,
}

impl BundleFile {
    /// The checkpoint comes last, so that a bundle that was cut short has none.
    pub const ALL: [Self; 3] = [Self::Entries, Self::VerifierKey, Self::Checkpoint];

    pub fn name(self) -> &'static str {
        match self {
            Self::Entries => "entries.jsonl",
            Self::Checkpoint => "checkpoint",
            Self::VerifierKey => "verifier-key",
        }
    }
}

pub struct Export {
    log: Log,
    brand: BrandId,
    pub checkpoint: Checkpoint,
}

impl Export {
    pub(crate) fn new(log: Log, brand: BrandId, checkpoint: Checkpoint) -> Self {
        Self { log, brand, checkpoint }
    }

    /// The next piece of a file and its number of lines, from line `line` on; `None` at the file's end.
    pub async fn read(&self, file: BundleFile, line: u64) -> Result<Option<(String, u64)>> {
        let Checkpoint { head, note, verifier_key, .. } = &self.checkpoint;
        let text = match file {
            BundleFile::Checkpoint if line == 0 => note.clone(),
            BundleFile::VerifierKey if line == 0 => format!("{verifier_key}\n"),
            BundleFile::Entries if line < head.size => {
                let entries = self.log.entries(self.brand, line, head.size - line).await?;
                entries.first().ok_or_else(|| log::missing_position(self.brand, line))?;
                return Ok(Some((
                    entries.iter().map(|entry| entry.line() + "\n").collect(),
                    entries.len() as u64,
                )));
            }
            _ => return Ok(None),
        };
        Ok(Some((text, 1)))
    }
}
