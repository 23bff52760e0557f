//! The address that clients connect to. The socket itself is always in the cluster's folder.

use std::env;
use std::ffi::OsString;
use std::fs::{File, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use tempfile::TempDir;

use crate::{DATABASE, PORT, SUPERUSER};

/// macOS allows a socket's path 103 bytes, and Linux 107.
const SOCKET_FOLDER_BYTES_MAX: usize = 103 - "/.s.PGSQL.5432".len();
const LINK_FOLDER_PREFIX: &str = "license-ledger-";

pub struct Address {
    socket_folder: PathBuf,
    /// A temporary folder with a symlink to the cluster, if the cluster's own path cannot be used. The lock stops
    /// systemd-tmpfiles from deleting it.
    _link_folder: Option<(TempDir, File)>,
}

impl Address {
    pub fn of(cluster: &Path) -> Result<Self> {
        if is_plain_and_short(cluster) {
            return Ok(Self { socket_folder: cluster.to_owned(), _link_folder: None });
        }
        let mut parent = env::temp_dir();
        if !is_plain_and_short(&parent.join(format!("{LINK_FOLDER_PREFIX}XXXXXX/socket"))) {
            parent = "/tmp".into();
        }
        Self::through_link(cluster, &parent).with_context(|| {
            format!(
                "the data folder's path is too long or unusual for a socket, and no link to it can be made in \
                 {}; set TMPDIR to a short, writable path",
                parent.display()
            )
        })
    }

    /// Each process makes its own link, so processes need not share a temporary folder.
    fn through_link(cluster: &Path, parent: &Path) -> std::io::Result<Self> {
        let link_folder = tempfile::Builder::new()
            .prefix(LINK_FOLDER_PREFIX)
            .permissions(Permissions::from_mode(0o700))
            .tempdir_in(parent)?;
        let lock = File::open(link_folder.path())?;
        lock.try_lock_shared()?;
        let socket_folder = link_folder.path().join("socket");
        symlink(cluster, &socket_folder)?;
        Ok(Self { socket_folder, _link_folder: Some((link_folder, lock)) })
    }

    pub fn socket_folder(&self) -> &Path {
        &self.socket_folder
    }

    pub fn url(&self) -> String {
        let mut url =
            format!("postgres://{SUPERUSER}@localhost/{DATABASE}?host={}", self.socket_folder.display());
        // Clients fill a URL's missing parts from `PG…` variables, which may be meant for another server.
        if env::var_os("PGPORT").is_some() || env::var_os("PGSSLMODE").is_some() {
            url.push_str(&format!("&port={PORT}&sslmode=disable"));
        }
        url
    }

    pub fn environment(&self) -> Vec<(&'static str, OsString)> {
        let mut environment = vec![
            ("DATABASE_URL", self.url().into()),
            ("PGHOST", self.socket_folder.clone().into()),
            ("PGUSER", SUPERUSER.into()),
            ("PGDATABASE", DATABASE.into()),
        ];
        for (name, value) in [("PGPORT", PORT.to_string()), ("PGHOSTADDR", String::new())] {
            if env::var_os(name).is_some() {
                environment.push((name, value.into()));
            }
        }
        environment
    }
}

/// Such a path needs no quoting in a URL or a shell, and has no comma for libpq to split it at.
fn is_plain_and_short(folder: &Path) -> bool {
    let bytes = folder.as_os_str().as_encoded_bytes();
    folder.is_absolute()
        && bytes.len() <= SOCKET_FOLDER_BYTES_MAX
        && bytes.iter().all(|byte| byte.is_ascii_alphanumeric() || b"/._-".contains(byte))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_plain_path_is_used_up_to_the_socket_limit() {
        let longest = format!("/{}", "a".repeat(SOCKET_FOLDER_BYTES_MAX - 1));
        assert!(is_plain_and_short(Path::new(&longest)));
        for path in [&format!("{longest}a"), "/a b", "/a,b", "/a&b", "/a'b", "/é", "relative"] {
            assert!(!is_plain_and_short(Path::new(path)), "{path}");
        }
    }

    #[test]
    fn an_awkward_path_gets_a_link_that_goes_with_the_address() {
        let address = Address::of(Path::new("/a, b")).unwrap();
        let link = address.socket_folder().to_owned();
        assert!(is_plain_and_short(&link));
        assert_eq!(link.read_link().unwrap(), Path::new("/a, b"));
        drop(address);
        assert!(!link.parent().unwrap().exists());
    }
}
