//! Mail as files in the data folder's `mail/`. A file is named by its time and a hash of its brand and recipient, by
//! which an erasure finds it.

use std::fs::{self, DirBuilder};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use ledger_domain::{BrandId, Email};
use ring::digest::{SHA256, digest};
use tempfile::NamedTempFile;
use uuid::Uuid;

use super::MailError;

#[derive(Clone)]
pub struct Folder(PathBuf);

pub fn tag(brand: BrandId, email: &Email) -> String {
    hex::encode(&digest(&SHA256, format!("{brand} {}", email.folded()).as_bytes()).as_ref()[..8])
}

impl Folder {
    pub fn in_data_dir(data_dir: &Path) -> Self {
        Self(data_dir.join("mail"))
    }

    /// Writes atomically, to a file that only this user can read.
    pub async fn write(&self, tag: String, message: Vec<u8>) -> Result<(), MailError> {
        self.run_blocking(move |folder| {
            DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
            let mut draft = NamedTempFile::new_in(folder)?;
            draft.write_all(&message)?;
            draft.as_file().sync_all()?;
            Ok(draft.persist(folder.join(format!("{}.{tag}.eml", Uuid::now_v7()))).map(drop)?)
        })
        .await
    }

    pub async fn remove(&self, tag: String) -> Result<(), MailError> {
        let ending = format!(".{tag}.eml");
        let ignore_not_found =
            |error: io::Error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) };
        self.run_blocking(move |folder| {
            let files = match fs::read_dir(folder) {
                Ok(files) => files,
                Err(error) => return ignore_not_found(error),
            };
            for file in files {
                let file = file?;
                if file.file_name().to_string_lossy().ends_with(&ending) {
                    fs::remove_file(file.path()).or_else(ignore_not_found)?;
                }
            }
            Ok(())
        })
        .await
    }

    async fn run_blocking(
        &self,
        work: impl FnOnce(&Path) -> io::Result<()> + Send + 'static,
    ) -> Result<(), MailError> {
        let folder = self.0.clone();
        let done = tokio::task::spawn_blocking(move || work(&folder)).await;
        done.unwrap_or_else(|error| Err(error.into()))
            .map_err(|error| MailError::Transient(format!("cannot use {}: {error}", self.0.display())))
    }
}
