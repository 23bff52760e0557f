//! Stores what a device knows, in files that all the clients share.
//!
//! They are separate files, so that a process that saves the time cannot restore a token that another deleted.

use std::io::{self, ErrorKind, Read, Write};
use std::path::{Path, PathBuf};
use std::{env, fs};

use serde_json::Value;
use tempfile::NamedTempFile;

use crate::Error;
use crate::document::{DOCUMENT_BYTES_MAX, parse};

#[derive(Clone, Copy)]
pub enum Entry {
    /// The signed token.
    Token,
    /// The latest time seen.
    Seen,
    /// How the local clock differs from the server's.
    Clock,
    /// The activation's id.
    Seat,
    /// The secret of the offline files.
    Offline,
}

pub struct Cache {
    folder: PathBuf,
    hardware_id: String,
}

impl Cache {
    pub fn new(folder: Option<PathBuf>, hardware_id: &str) -> Result<Self, Error> {
        let folder = folder.or_else(|| Some(state_folder()?.join("license-ledger")));
        let folder =
            folder.ok_or_else(|| Error::Setup("This user has no home folder; set cache_dir".to_owned()))?;
        Ok(Self { folder, hardware_id: hardware_id.to_owned() })
    }

    /// Gives `None` for a missing entry, and `null` for a damaged one.
    pub fn read(&self, entry: Entry) -> Result<Option<Value>, Error> {
        let mut bytes = Vec::new();
        let file = fs::File::open(self.path(entry));
        let read = file.and_then(|file| file.take(DOCUMENT_BYTES_MAX).read_to_end(&mut bytes));
        Ok(self.if_present(read)?.map(|_| parse(&bytes)))
    }

    pub fn write(&self, entry: Entry, value: &Value) -> Result<(), Error> {
        self.replace(&self.path(entry), &value.to_string()).map_err(|error| self.fault(error))
    }

    pub fn remove(&self, entry: Entry) -> Result<(), Error> {
        self.if_present(fs::remove_file(self.path(entry))).map(drop)
    }

    /// Files are named by hardware id, since products share the folder and machines may share a home.
    fn path(&self, entry: Entry) -> PathBuf {
        self.folder.join(&self.hardware_id).with_extension(match entry {
            Entry::Token => "token",
            Entry::Seen => "seen",
            Entry::Clock => "clock",
            Entry::Seat => "seat",
            Entry::Offline => "offline",
        })
    }

    /// Replaces the file atomically. It gets the mode of the temporary file, 0600.
    fn replace(&self, path: &Path, text: &str) -> io::Result<()> {
        fs::create_dir_all(&self.folder)?;
        let mut file = NamedTempFile::new_in(&self.folder)?;
        file.write_all(text.as_bytes())?;
        file.as_file().sync_all()?;
        file.persist(path)?;
        Ok(())
    }

    fn if_present<T>(&self, result: io::Result<T>) -> Result<Option<T>, Error> {
        match result {
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => Ok(None),
            result => result.map(Some).map_err(|error| self.fault(error)),
        }
    }

    fn fault(&self, error: io::Error) -> Error {
        Error::Setup(format!("The license cache in {} cannot be used: {error}", self.folder.display()))
    }
}

fn state_folder() -> Option<PathBuf> {
    let named = |variable| env::var_os(variable).map(PathBuf::from).filter(|path| path.is_absolute());
    match env::consts::OS {
        "windows" => named("LOCALAPPDATA"),
        "macos" => Some(env::home_dir()?.join("Library/Application Support")),
        _ => named("XDG_STATE_HOME").or_else(|| Some(env::home_dir()?.join(".local/state"))),
    }
}
