//! The layout of `<data folder>/postgres`, and the three locks in it.

use std::fs::{self, DirBuilder, File, OpenOptions, Permissions, TryLockError};
use std::io;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

#[derive(Clone, Copy)]
pub enum Lock {
    /// Held by the one process that is opening, closing, starting or stopping Postgres. The other two locks are only
    /// taken or tested under this one.
    Control,
    /// Shared by every process that has Postgres open.
    Users,
    /// Inherited by Postgres, `initdb` and all their children, so it is free exactly when none of them
    /// lives. Unlike a pid, it cannot go stale or be recycled.
    Server,
}

#[derive(Clone)]
pub struct Folder {
    path: PathBuf,
}

impl Folder {
    pub fn create(data_dir: &Path) -> Result<Self> {
        let path = data_dir.join("postgres");
        let make_private = || {
            DirBuilder::new().recursive(true).mode(0o700).create(&path)?;
            // This mode is the access control: Postgres trusts whoever reaches its socket.
            fs::set_permissions(&path, Permissions::from_mode(0o700))?;
            path.canonicalize()
        };
        let path = make_private().with_context(|| {
            format!(
                "cannot make {} a private folder; run as its owner, or set LEDGER_DATA_DIR to a folder \
                 that this user can write to",
                path.display()
            )
        })?;
        Ok(Self { path })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Postgres's own data directory, which also holds its socket.
    pub fn cluster(&self) -> PathBuf {
        self.path.join("cluster")
    }

    /// Where a cluster is built, so that [`Self::cluster`] is either whole or absent.
    pub fn unfinished_cluster(&self) -> PathBuf {
        self.path.join("cluster.new")
    }

    /// Opens one of this folder's files for reading and appending, creating it if need be.
    pub fn open(&self, name: &str) -> Result<File> {
        let path = self.path.join(name);
        OpenOptions::new()
            .read(true)
            .append(true)
            .create(true)
            .mode(0o600)
            // Root may be working in a folder that an ordinary user controls.
            .custom_flags(nix::libc::O_NOFOLLOW)
            .open(&path)
            .with_context(|| format!("cannot open {}", path.display()))
    }

    /// An empty file without a name, which vanishes when closed.
    pub fn scratch_file(&self) -> Result<File> {
        tempfile::tempfile_in(&self.path).with_context(|| format!("cannot write in {}", self.path.display()))
    }

    /// Takes `lock` exclusively, if it is free. It is held until the last copy of the file is closed.
    pub fn try_lock(&self, lock: Lock) -> Result<Option<File>> {
        self.try_lock_with(lock, File::try_lock)
    }

    pub fn try_lock_shared(&self, lock: Lock) -> Result<Option<File>> {
        self.try_lock_with(lock, File::try_lock_shared)
    }

    fn try_lock_with(&self, lock: Lock, take: fn(&File) -> Result<(), TryLockError>) -> Result<Option<File>> {
        let name = match lock {
            Lock::Control => "turn.lock",
            Lock::Users => "users.lock",
            Lock::Server => "server.lock",
        };
        let file = self.open(name)?;
        match take(&file) {
            Ok(()) => Ok(Some(file)),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(error)
                .with_context(|| format!("cannot lock {name}; keep the data folder on a local disk")),
        }
    }
}

/// Turns "not found" into `None`, and names `path` in any other error.
pub fn if_present<T>(path: &Path, access: impl FnOnce(&Path) -> io::Result<T>) -> Result<Option<T>> {
    match access(path) {
        Ok(value) => Ok(Some(value)),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(error) => Err(error).with_context(|| format!("cannot access {}", path.display())),
    }
}
