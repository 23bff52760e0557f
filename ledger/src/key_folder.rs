//! Secret keys, kept outside the database so that whoever can read or edit it does not have them.

use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use crate::{Error, Result};

/// `keys/` in the data folder. The nodes of one ledger share its files.
#[derive(Clone, Debug)]
pub struct KeyFolder(PathBuf);

impl KeyFolder {
    pub fn in_data_dir(data_dir: &Path) -> Self {
        Self(data_dir.join("keys"))
    }

    /// Reads a key of 32 random bytes, which is made on first need.
    pub fn secret(&self, name: &str) -> Result<[u8; 32]> {
        let path = self.0.join(name);
        let text = match fs::read_to_string(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                let secret = format!("{}\n", hex::encode(rand::random::<[u8; 32]>()));
                self.create(&path, secret.as_bytes()).and_then(|()| fs::read_to_string(&path))
            }
            read => read,
        };
        let text =
            text.map_err(|error| Error::Internal(format!("cannot use the key {}: {error}", path.display())))?;
        hex::FromHex::from_hex(text.trim()).map_err(|_| {
            Error::Internal(format!("the key {} is damaged; restore it from a backup", path.display()))
        })
    }

    /// The file appears whole or not at all, with mode 0600, and of two processes the first one wins.
    fn create(&self, path: &Path, contents: &[u8]) -> io::Result<()> {
        DirBuilder::new().recursive(true).mode(0o700).create(&self.0)?;
        let mut draft = tempfile::NamedTempFile::new_in(&self.0)?;
        draft.write_all(contents)?;
        draft.as_file().sync_all()?;
        match draft.persist_noclobber(path) {
            Err(lost) if lost.error.kind() != ErrorKind::AlreadyExists => Err(lost.error),
            _ => File::open(&self.0)?.sync_all(),
        }
    }
}
