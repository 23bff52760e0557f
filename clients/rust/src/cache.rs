//! Stores the last token and the latest time seen.
//!
//! They are separate files, so that a process that saves the time cannot restore a token that another deleted.

use std::io::{self, ErrorKind, Read, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};
use std::{env, fs};

use tempfile::NamedTempFile;

use crate::Error;
use crate::license::DOCUMENT_BYTES_MAX;

pub struct Cache {
    folder: PathBuf,
    token: PathBuf,
    seen: PathBuf,
}

impl Cache {
    /// Files are named by hardware id, since products share the folder and machines may share a home.
    pub fn new(folder: Option<PathBuf>, hardware_id: &str) -> Result<Self, Error> {
        let folder = folder.or_else(|| Some(state_folder()?.join("license-ledger")));
        let folder =
            folder.ok_or_else(|| Error::Setup("This user has no home folder; set cache_dir".to_owned()))?;
        let file = |extension| folder.join(hardware_id).with_extension(extension);
        Ok(Self { token: file("token"), seen: file("seen"), folder })
    }

    pub fn token(&self) -> Result<Option<Vec<u8>>, Error> {
        self.read(&self.token)
    }

    pub fn last_seen(&self) -> Result<Option<SystemTime>, Error> {
        let seconds = self.read(&self.seen)?.and_then(|text| serde_json::from_slice(&text).ok());
        Ok(seconds.and_then(|seconds| UNIX_EPOCH.checked_add(Duration::from_secs(seconds))))
    }

    pub fn store(&self, token: &str, issued_at: SystemTime) -> Result<(), Error> {
        self.note_time(issued_at)?;
        self.write(&self.token, token).map_err(|error| self.fault(error))
    }

    pub fn note_time(&self, time: SystemTime) -> Result<(), Error> {
        let seconds = time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
        self.write(&self.seen, &seconds.to_string()).map_err(|error| self.fault(error))
    }

    pub fn drop_token(&self) -> Result<(), Error> {
        self.if_present(fs::remove_file(&self.token)).map(drop)
    }

    fn read(&self, path: &Path) -> Result<Option<Vec<u8>>, Error> {
        let mut bytes = Vec::new();
        let read =
            fs::File::open(path).and_then(|file| file.take(DOCUMENT_BYTES_MAX).read_to_end(&mut bytes));
        Ok(self.if_present(read)?.map(|_| bytes))
    }

    /// Replaces the file atomically. It gets the mode of the temporary file, 0600.
    fn write(&self, path: &Path, text: &str) -> io::Result<()> {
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
