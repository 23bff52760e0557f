//! Postgres's files: making them, reading their version, and clearing what a crash left in them.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{Seek, Write};
use std::os::unix::fs::DirBuilderExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail};

use crate::account::Account;
use crate::folder::{Folder, if_present};
use crate::programs::Programs;
use crate::{DATABASE, PORT, SUPERUSER, process};

const CREATE_TIMEOUT: Duration = Duration::from_secs(120);
const PID_FILE: &str = "postmaster.pid";
/// Written to `postgresql.conf` once, so that an operator can change them.
const DEFAULT_SETTINGS: &str = "\nmax_connections = 200\n";

/// `None` if there is no cluster yet.
pub fn major_version(folder: &Folder) -> Result<Option<u32>> {
    if if_present(&folder.cluster(), |path| fs::metadata(path))?.is_none() {
        return Ok(None);
    }
    let path = folder.cluster().join("PG_VERSION");
    let read = || anyhow::Ok(fs::read_to_string(&path)?.trim().parse()?);
    read().map(Some).with_context(|| {
        format!(
            "cannot read a version from {}; run as the user that made the data folder, or restore a backup",
            path.display()
        )
    })
}

pub fn create(folder: &Folder, programs: &Programs, owner: Account, server_lock: &File) -> Result<()> {
    tracing::info!(folder = %folder.path().display(), "creating the private Postgres");
    let unfinished = folder.unfinished_cluster();
    if_present(&unfinished, |path| fs::remove_dir_all(path))?;
    DirBuilder::new().mode(0o700).create(&unfinished)?;
    let builder = owner.for_initdb()?;
    builder.take_ownership(&unfinished)?;

    let mut initdb = process::command_on(&unfinished, &programs.initdb(), builder, server_lock)?;
    initdb.args(["--username", SUPERUSER, "--auth-local=trust", "--auth-host=reject"]);
    initdb.args(["--encoding=UTF8", "--locale=C", "--data-checksums"]);
    process::run(initdb, folder, CREATE_TIMEOUT)?;

    let mut statement = folder.scratch_file()?;
    writeln!(statement, "CREATE DATABASE {DATABASE}")?;
    statement.rewind()?;
    let mut postgres = process::command_on(&unfinished, &programs.postgres(), builder, server_lock)?;
    postgres.args(["--single", "-c", "exit_on_error=on", "postgres"]).stdin(statement);
    process::run(postgres, folder, CREATE_TIMEOUT)?;

    let mut settings = OpenOptions::new().append(true).open(unfinished.join("postgresql.conf"))?;
    settings.write_all(DEFAULT_SETTINGS.as_bytes())?;
    settings.sync_all()?;

    owner.take_ownership(&unfinished)?;
    fs::rename(&unfinished, folder.cluster())?;
    // A power cut must not undo the rename: the next start would take the data for an unfinished cluster.
    for renamed_in in folder.path().ancestors().take(2) {
        File::open(renamed_in)?.sync_all()?;
    }
    Ok(())
}

/// Postgres refuses to start while any process has the pid in its lock files. Call this only with the server lock
/// held, which proves that no server of ours is running.
pub fn remove_stale_locks(folder: &Folder, socket_folder: &Path) -> Result<()> {
    let pid_file = folder.cluster().join(PID_FILE);
    if let Some(socket) = socket_in(&read_pid_file(folder)?, socket_folder)
        && UnixStream::connect(&socket).is_ok()
    {
        bail!(
            "a Postgres that license-ledger did not start answers at {}; stop it, or delete {} if that \
             server uses other data",
            socket.display(),
            pid_file.display()
        );
    }
    for path in [pid_file, folder.cluster().join(format!(".s.PGSQL.{PORT}.lock"))] {
        if_present(&path, |path| fs::remove_file(path))?;
    }
    Ok(())
}

/// The pid that the server wrote down when it started.
pub fn recorded_pid(folder: &Folder) -> Result<Option<i32>> {
    Ok(read_pid_file(folder)?.lines().next().and_then(|line| line.parse().ok()))
}

fn read_pid_file(folder: &Folder) -> Result<String> {
    let bytes = if_present(&folder.cluster().join(PID_FILE), |path| fs::read(path))?;
    Ok(String::from_utf8_lossy(&bytes.unwrap_or_default()).into_owned())
}

/// The pid file's fourth line is the port, and its fifth the socket's folder, relative to the cluster.
fn socket_in(pid_file: &str, cluster: &Path) -> Option<PathBuf> {
    let mut lines = pid_file.lines().skip(3);
    let (port, folder) = (lines.next()?, lines.next()?);
    Some(cluster.join(folder).join(format!(".s.PGSQL.{port}")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_socket_is_read_from_a_whole_pid_file_only() {
        let socket = |pid_file| socket_in(pid_file, Path::new("/cluster"));
        assert_eq!(socket("7\n/cluster\n1700000000\n5432\n.\n"), Some("/cluster/.s.PGSQL.5432".into()));
        assert_eq!(socket("7\n/cluster\n1700000000\n5433\n/run\n"), Some("/run/.s.PGSQL.5433".into()));
        assert_eq!(socket("7\n/cluster\n"), None);
    }
}
