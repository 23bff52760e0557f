//! Finds Postgres's server programs, in a version that fits the data.

use std::cmp::Reverse;
use std::env;
use std::ffi::OsString;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};

use crate::account::Account;
use crate::folder::Folder;
use crate::{download, process};

const MAJOR_MIN: u32 = 14;
const PROBE_TIMEOUT: Duration = Duration::from_secs(30);

/// Where packages put a Postgres: a folder, and how the names in it start. Each of those has a `bin`.
const PACKAGE_LOCATIONS: [(&str, &str); 8] = [
    ("/usr/lib/postgresql", ""),                          // Debian, Ubuntu
    ("/usr", "pgsql-"),                                   // Red Hat, from postgresql.org
    ("/usr/lib", "postgresql"),                           // SUSE
    ("/usr/local", "pgsql"),                              // built from source
    ("/opt/homebrew/opt", "postgresql"),                  // Homebrew on Apple silicon
    ("/usr/local/opt", "postgresql"),                     // Homebrew on Intel
    ("/home/linuxbrew/.linuxbrew/opt", "postgresql"),     // Homebrew on Linux
    ("/Applications/Postgres.app/Contents/Versions", ""), // Postgres.app
];
/// Red Hat's own package installs here, which a service's `PATH` may lack.
const SYSTEM_BIN: &str = "/usr/bin";

#[derive(Clone)]
pub struct Programs {
    bin: PathBuf,
}

impl Programs {
    /// `data_major` is the version of the existing cluster, if there is one.
    pub fn find(folder: &Folder, account: Account, data_major: Option<u32>) -> Result<Self> {
        let search = Search { folder, account, data_major };
        let found = match env::var_os("LEDGER_POSTGRES_BIN").filter(|value| !value.is_empty()) {
            Some(bin) => {
                search.check(Path::new(&bin)).context("LEDGER_POSTGRES_BIN names an unusable folder")
            }
            None => search.installed_or_downloaded(),
        };
        found.map_err(|error| anyhow!("{error:#}\n{}", how_to_install(data_major)))
    }

    pub fn postgres(&self) -> PathBuf {
        self.bin.join("postgres")
    }

    pub fn initdb(&self) -> PathBuf {
        self.bin.join("initdb")
    }

    /// Our `PATH` with these programs first, since `pg_dump` refuses a server newer than itself.
    pub fn search_path(&self) -> OsString {
        let mut path = self.bin.clone().into_os_string();
        path.push(":");
        path.push(env::var_os("PATH").filter(|ours| !ours.is_empty()).unwrap_or("/usr/bin:/bin".into()));
        path
    }
}

struct Search<'a> {
    folder: &'a Folder,
    account: Account,
    data_major: Option<u32>,
}

impl Search<'_> {
    fn installed_or_downloaded(&self) -> Result<Programs> {
        let may_download = download::is_allowed()?;
        let candidates = folders_on_path()
            .into_iter()
            .chain(std::iter::once_with(|| self.folder_from_pg_config()).flatten())
            .chain(std::iter::once_with(|| package_folders(&PACKAGE_LOCATIONS)).flatten())
            .chain([PathBuf::from(SYSTEM_BIN)]);
        let mut reasons = Vec::new();
        for bin in candidates.filter(|bin| bin.join("postgres").is_file()) {
            match self.check(&bin).map_err(|error| format!("{error:#}")) {
                Ok(programs) => return Ok(programs),
                Err(reason) if reasons.contains(&reason) => {}
                Err(reason) => reasons.push(reason),
            }
        }
        let downloaded = check_major(download::MAJOR, self.data_major)
            .context("the download does not fit")
            .and_then(|()| download::fetch_once(may_download))
            .and_then(|bin| self.check(&bin));
        downloaded.map_err(|error| {
            reasons.push(format!("{error:#}"));
            anyhow!("found no usable Postgres server:\n- {}", reasons.join("\n- "))
        })
    }

    fn check(&self, bin: &Path) -> Result<Programs> {
        let programs = Programs { bin: std::path::absolute(bin)? };
        let check = || {
            ensure!(
                programs.postgres().is_file() && programs.initdb().is_file(),
                "it lacks the server programs `postgres` and `initdb`"
            );
            let mut command = process::command(&programs.postgres(), self.account);
            command.arg("--version");
            let version = process::run(command, self.folder, PROBE_TIMEOUT).context(match self.account {
                Account::Current => "its server does not run",
                Account::Other { .. } => "its server must be open to all users, as it cannot run as root",
            })?;
            let major = major_in(&version).with_context(|| format!("{version:?} names no version"))?;
            check_major(major, self.data_major)
        };
        check().with_context(|| bin.display().to_string())?;
        Ok(programs)
    }

    fn folder_from_pg_config(&self) -> Option<PathBuf> {
        let program =
            folders_on_path().iter().map(|bin| bin.join("pg_config")).find(|path| path.is_file())?;
        let mut command = process::command(&program, Account::Current);
        command.arg("--bindir");
        process::run(command, self.folder, PROBE_TIMEOUT)
            .inspect_err(|error| tracing::debug!("pg_config names no Postgres: {error:#}"))
            .ok()
            .map(PathBuf::from)
    }
}

fn folders_on_path() -> Vec<PathBuf> {
    env::split_paths(&env::var_os("PATH").unwrap_or_default()).filter(|bin| bin.is_absolute()).collect()
}

/// Newest first. Most of the places do not exist on any one system.
fn package_folders(locations: &[(&str, &str)]) -> Vec<PathBuf> {
    let mut found = Vec::new();
    for (parent, prefix) in locations {
        for entry in fs::read_dir(parent).into_iter().flatten().flatten() {
            if let Some(version) = entry.file_name().to_string_lossy().strip_prefix(prefix) {
                found.push((Reverse(first_number(version)), entry.path().join("bin")));
            }
        }
    }
    found.sort();
    found.into_iter().map(|(_, bin)| bin).collect()
}

fn major_in(version_output: &str) -> Option<u32> {
    first_number(version_output.split_once("(PostgreSQL)")?.1)
}

fn first_number(text: &str) -> Option<u32> {
    text.split(|character: char| !character.is_ascii_digit()).find(|digits| !digits.is_empty())?.parse().ok()
}

fn check_major(major: u32, data_major: Option<u32>) -> Result<()> {
    match data_major {
        Some(needed) if major != needed => {
            bail!("it is version {major}, and the data needs version {needed}")
        }
        _ if major < MAJOR_MIN => bail!("it is version {major}, and {MAJOR_MIN} or later is needed"),
        _ => Ok(()),
    }
}

fn how_to_install(data_major: Option<u32>) -> String {
    let (version, apt, dnf, brew) = match data_major {
        Some(major) => (major.to_string(), format!("-{major}"), major.to_string(), major),
        None => (format!("{MAJOR_MIN} or later"), String::new(), String::new(), download::MAJOR),
    };
    format!(
        "Install Postgres {version} (`apt install postgresql{apt}`, `dnf install postgresql{dnf}-server` or \
         `brew install postgresql@{brew}`), set LEDGER_POSTGRES_BIN to the folder that holds its `initdb`, \
         or set DATABASE_URL to use a Postgres that is already running."
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_major_version_is_read_from_any_vendors_banner() {
        assert_eq!(major_in("postgres (PostgreSQL) 15.18 (Debian 15.18-0+deb12u1)"), Some(15));
        assert_eq!(major_in("warning 1\npostgres (PostgreSQL) 18beta2"), Some(18));
        assert_eq!(major_in("postgres (PostgreSQL) 9.6.24"), Some(9));
        assert_eq!(major_in("something else 17"), None);
    }

    #[test]
    fn new_data_takes_any_recent_version_and_old_data_only_its_own() {
        assert!(check_major(14, None).is_ok());
        assert!(check_major(13, None).is_err());
        assert!(check_major(15, Some(15)).is_ok());
        assert!(check_major(16, Some(15)).is_err());
    }

    #[test]
    fn packages_are_tried_newest_first() {
        let parent = tempfile::tempdir().unwrap();
        for name in ["pgsql-9.6", "pgsql-17", "pgsql-14", "share"] {
            fs::create_dir(parent.path().join(name)).unwrap();
        }
        let found = package_folders(&[(parent.path().to_str().unwrap(), "pgsql-"), ("/no/such/place", "")]);
        assert_eq!(
            found,
            ["pgsql-17/bin", "pgsql-14/bin", "pgsql-9.6/bin"].map(|bin| parent.path().join(bin))
        );
    }
}
