//! Keeps a dry run's files for the browser that sent them, so that any node can import them without another upload.

use std::io::SeekFrom;
use std::time::Duration;

use ledger_app::identity::Stashed;
use ledger_importer::ImportFiles;
use serde::{Deserialize, Serialize};
use tokio::fs::File;
use tokio::io::{AsyncReadExt, AsyncSeekExt, AsyncWriteExt};
use uuid::Uuid;

use super::ConsoleSession;
use crate::error::{ApiError, Result};
use crate::pages::input::Input;
use crate::upload::Upload;

const LIFETIME: Duration = Duration::from_secs(3_600);
const PIECE_BYTES: u64 = 1 << 20;
const FIELDS: [&str; 3] = ["file", "emails", "instances"];

/// An upload's files, in pieces in the stash.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct KeptFiles {
    id: Uuid,
    /// For each of [`FIELDS`].
    pieces: [u32; 3],
}

/// What a dry run was started with.
#[derive(Serialize, Deserialize)]
pub struct DryRun {
    pub files: KeptFiles,
    pub options: Input,
}

pub async fn uploaded_files(mut upload: Upload) -> Option<ImportFiles> {
    let [licenses, emails, instances] = FIELDS;
    Some(ImportFiles {
        licenses: upload.take_file(licenses).await?,
        emails: upload.take_file(emails).await,
        instances: upload.take_file(instances).await,
    })
}

impl KeptFiles {
    /// Leaves the upload's files rewound.
    pub async fn keep(session: &ConsoleSession, upload: &mut Upload) -> Result<Self> {
        session.app.dry_run_budget.spend(&session.reader.brand().id)?;
        let mut kept = Self { id: Uuid::new_v4(), pieces: [0; 3] };
        for (index, name) in FIELDS.into_iter().enumerate() {
            let Some(file) = upload.files.get_mut(name) else { continue };
            loop {
                let mut piece = Vec::new();
                if file.take(PIECE_BYTES).read_to_end(&mut piece).await.map_err(ApiError::internal)? == 0 {
                    break;
                }
                kept.place(session, index, kept.pieces[index]).put(piece, LIFETIME).await?;
                kept.pieces[index] += 1;
            }
            file.seek(SeekFrom::Start(0)).await.map_err(ApiError::internal)?;
        }
        Ok(kept)
    }

    /// `None` once they have run out.
    pub async fn restore(self, session: &ConsoleSession) -> Result<Option<ImportFiles>> {
        let mut files = [None, None, None];
        for (index, pieces) in self.pieces.into_iter().enumerate().filter(|(_, pieces)| *pieces > 0) {
            let mut file = File::from_std(tempfile::tempfile().map_err(ApiError::internal)?);
            for number in 0..pieces {
                let Some(piece) = self.place(session, index, number).get().await? else { return Ok(None) };
                file.write_all(&piece).await.map_err(ApiError::internal)?;
            }
            file.flush().await.map_err(ApiError::internal)?;
            file.seek(SeekFrom::Start(0)).await.map_err(ApiError::internal)?;
            files[index] = Some(file.into_std().await);
        }
        let [licenses, emails, instances] = files;
        Ok(licenses.map(|licenses| ImportFiles { licenses, emails, instances }))
    }

    fn place(self, session: &ConsoleSession, file: usize, piece: u32) -> Stashed {
        session.app.browser_stash.entry(&session.secret, &format!("import {} {file} {piece}", self.id))
    }
}

impl DryRun {
    pub async fn keep(&self, session: &ConsoleSession, job: Uuid) -> Result<()> {
        Ok(Self::place(session, job)
            .put(serde_json::to_vec(self).map_err(ApiError::internal)?, LIFETIME)
            .await?)
    }

    pub async fn of(session: &ConsoleSession, job: Uuid) -> Result<Option<Self>> {
        let value = Self::place(session, job).get().await?;
        value.map(|value| serde_json::from_slice(&value)).transpose().map_err(ApiError::internal)
    }

    fn place(session: &ConsoleSession, job: Uuid) -> Stashed {
        session.app.browser_stash.entry(&session.secret, &format!("dry run {job}"))
    }
}
