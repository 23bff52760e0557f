//! `mail/` in the data folder. A file's name is its time, then a tag of its brand and address.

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

    /// The file appears whole, and for this user only.
    pub async fn write(&self, tag: String, message: Vec<u8>) -> Result<(), MailError> {
        self.using(move |folder| {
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
        let unless_gone =
            |error: io::Error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) };
        self.using(move |folder| {
            let files = match fs::read_dir(folder) {
                Ok(files) => files,
                Err(error) => return unless_gone(error),
            };
            for file in files {
                let file = file?;
                if file.file_name().to_string_lossy().ends_with(&ending) {
                    fs::remove_file(file.path()).or_else(unless_gone)?;
                }
            }
            Ok(())
        })
        .await
    }

    async fn using(
        &self,
        work: impl FnOnce(&Path) -> io::Result<()> + Send + 'static,
    ) -> Result<(), MailError> {
        let folder = self.0.clone();
        let done = tokio::task::spawn_blocking(move || work(&folder)).await;
        done.unwrap_or_else(|error| Err(error.into()))
            .map_err(|error| MailError::Passing(format!("cannot use {}: {error}", self.0.display())))
    }
}
