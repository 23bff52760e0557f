//! Secret keys, kept outside the database so that whoever can read or edit it does not have them.

use std::fs::{DirBuilder, File};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::{fs, io};

use tempfile::NamedTempFile;

use crate::{Error, Result};

/// `keys/` in the data folder. The nodes of one ledger share its files.
#[derive(Clone, Debug)]
pub struct KeyFolder(PathBuf);

impl KeyFolder {
    pub fn in_data_dir(data_dir: &Path) -> Self {
        Self(data_dir.join("keys"))
    }

    /// Reads a key of 32 random bytes, and creates it if it is missing.
    pub fn secret(&self, name: &str) -> Result<[u8; 32]> {
        let text =
            self.read_or_create(name, || Ok(format!("{}\n", hex::encode(rand::random::<[u8; 32]>()))))?;
        hex::FromHex::from_hex(text.trim()).map_err(|_| self.damaged(name))
    }

    /// Reads a file, or creates it atomically with mode 0600. If two processes race, both get the first one's
    /// contents.
    pub fn read_or_create(&self, name: &str, make: impl FnOnce() -> Result<String>) -> Result<String> {
        if let Some(text) = self.read(name)? {
            return Ok(text);
        }
        let contents = make()?;
        self.with_path(name, |path| {
            match self.write_temporary(&contents)?.persist_noclobber(path) {
                Err(failed) if failed.error.kind() != ErrorKind::AlreadyExists => return Err(failed.error),
                _ => File::open(&self.0)?.sync_all()?,
            }
            fs::read_to_string(path)
        })
    }

    pub fn read(&self, name: &str) -> Result<Option<String>> {
        self.with_path(name, |path| unless_missing(fs::read_to_string(path)))
    }

    pub fn names(&self) -> Result<Vec<String>> {
        self.with_path("", |path| {
            let files = unless_missing(fs::read_dir(path))?.into_iter().flatten();
            files.map(|file| Ok(file?.file_name().to_string_lossy().into_owned())).collect()
        })
    }

    /// The error for a file whose contents cannot be parsed.
    pub fn damaged(&self, name: &str) -> Error {
        Error::Internal(format!(
            "the key {} is damaged; restore it from a backup",
            self.0.join(name).display()
        ))
    }

    pub fn replace(&self, name: &str, contents: &str) -> Result<()> {
        self.with_path(name, |path| Ok(self.write_temporary(contents)?.persist(path).map(drop)?))
    }

    pub fn rename(&self, name: &str, new_name: &str) -> Result<()> {
        self.with_path(name, |path| {
            fs::rename(path, self.0.join(new_name))?;
            File::open(&self.0)?.sync_all()
        })
    }

    pub fn remove(&self, name: &str) -> Result<()> {
        self.with_path(name, |path| unless_missing(fs::remove_file(path)).map(drop))
    }

    fn write_temporary(&self, contents: &str) -> io::Result<NamedTempFile> {
        DirBuilder::new().recursive(true).mode(0o700).create(&self.0)?;
        let mut temporary = NamedTempFile::new_in(&self.0)?;
        temporary.write_all(contents.as_bytes())?;
        temporary.as_file().sync_all().map(|()| temporary)
    }

    fn with_path<T>(&self, name: &str, work: impl FnOnce(&Path) -> io::Result<T>) -> Result<T> {
        let path = self.0.join(name);
        work(&path).map_err(|error| Error::Internal(format!("cannot use {}: {error}", path.display())))
    }
}

fn unless_missing<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

/// A key that is read from the folder, or created there, on first use. Clones share it.
pub struct LazyKey<K> {
    folder: KeyFolder,
    read_or_create: fn(&KeyFolder) -> Result<K>,
    key: Arc<OnceLock<K>>,
}

impl<K> LazyKey<K> {
    pub fn new(folder: &KeyFolder, read_or_create: fn(&KeyFolder) -> Result<K>) -> Self {
        Self { folder: folder.clone(), read_or_create, key: Arc::default() }
    }

    pub fn get(&self) -> Result<&K> {
        match self.key.get() {
            Some(key) => Ok(key),
            None => (self.read_or_create)(&self.folder).map(|key| self.key.get_or_init(|| key)),
        }
    }

    pub fn is_loaded(&self) -> bool {
        self.key.get().is_some()
    }
}

impl<K> Clone for LazyKey<K> {
    fn clone(&self) -> Self {
        Self { folder: self.folder.clone(), read_or_create: self.read_or_create, key: self.key.clone() }
    }
}
