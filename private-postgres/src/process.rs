//! Runs Postgres's programs, detached from our terminal, our environment and our open files.

use std::fs::{self, File};
use std::io::{self, Read, Seek};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nix::libc;
use nix::sys::signal::{Signal, killpg};
use nix::unistd::{Pid, setsid};

use crate::account::Account;
use crate::folder::Folder;
use crate::wait;

/// The rest of our environment holds secrets, and `PG…` settings that are meant for another server.
const PASSED_VARIABLES: [&str; 2] = ["PATH", "LD_LIBRARY_PATH"];

/// A command for `program`, which gets no open file of ours.
pub fn command(program: &Path, account: Account) -> Command {
    detached(program, account, Vec::new())
}

/// A command for `program` that works on `cluster` and holds `server_lock` for as long as it, or any of
/// its children, lives.
pub fn command_on(cluster: &Path, program: &Path, account: Account, server_lock: &File) -> Result<Command> {
    let mut inherited = vec![server_lock.try_clone().context("cannot pass on the server lock")?];
    let data_directory = match account {
        Account::Current => cluster.to_owned(),
        // The account may lack access to the folders above the cluster, so it inherits the cluster as an open file.
        Account::Other { .. } => {
            let open = File::open(cluster).with_context(|| format!("cannot open {}", cluster.display()))?;
            let path = format!("/proc/self/fd/{}", open.as_raw_fd());
            inherited.push(open);
            path.into()
        }
    };
    let mut command = detached(program, account, inherited);
    command.env("PGDATA", data_directory);
    Ok(command)
}

#[allow(unsafe_code)]
fn detached(program: &Path, account: Account, inherited: Vec<File>) -> Command {
    let mut command = Command::new(program);
    command.current_dir("/").stdin(Stdio::null()).env_clear().env("LC_ALL", "C").env("TZ", "UTC");
    command.envs(PASSED_VARIABLES.iter().filter_map(|name| Some((name, std::env::var_os(name)?))));
    if let Account::Other { uid, gid } = account {
        command.uid(uid).gid(gid);
    }
    let ours = open_descriptors();
    // SAFETY: between fork and exec the closure allocates nothing and calls only `setsid` and `fcntl`,
    // which are async-signal-safe. `F_SETFD` touches no memory, and does nothing to a closed descriptor.
    unsafe {
        command.pre_exec(move || {
            // In a session of its own, Postgres gets neither Ctrl-C nor a hangup from our terminal.
            setsid()?;
            // Postgres may outlive us, and must not keep a pipe or a lock that our caller left open.
            for descriptor in &ours {
                libc::fcntl(*descriptor, libc::F_SETFD, libc::FD_CLOEXEC);
            }
            for file in &inherited {
                if libc::fcntl(file.as_raw_fd(), libc::F_SETFD, 0) == -1 {
                    return Err(io::Error::last_os_error());
                }
            }
            Ok(())
        });
    }
    command
}

/// Our file descriptors except stdin, stdout and stderr. Empty where the system has no `/dev/fd`.
fn open_descriptors() -> Vec<RawFd> {
    let entries = fs::read_dir("/dev/fd").into_iter().flatten().flatten();
    entries
        .filter_map(|entry| entry.file_name().to_str()?.parse().ok())
        .filter(|number| *number > 2)
        .collect()
}

/// Runs a command from this module to its end, and returns what it printed.
pub fn run(mut command: Command, folder: &Folder, timeout: Duration) -> Result<String> {
    let name = Path::new(command.get_program()).display().to_string();
    // Unlike a pipe, a file cannot fill up and stall the program.
    let mut output_file = folder.scratch_file()?;
    command.stdout(output_file.try_clone()?).stderr(output_file.try_clone()?);
    let mut child = command.spawn().with_context(|| format!("cannot run {name}"))?;
    let status = match wait::until(&name, timeout, || Ok(child.try_wait()?)) {
        Ok(status) => status,
        Err(error) => {
            killpg(Pid::from_raw(child.id().try_into()?), Signal::SIGKILL)
                .with_context(|| format!("{error}, and cannot end it"))?;
            return Err(error);
        }
    };
    let mut printed = Vec::new();
    output_file.rewind()?;
    output_file.read_to_end(&mut printed)?;
    let printed = String::from_utf8_lossy(&printed).trim().to_owned();
    ensure!(status.success(), "{name} failed ({status}): {printed}");
    Ok(printed)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shell(script: &str, timeout: Duration) -> Result<String> {
        let mut command = command(Path::new("/bin/sh"), Account::Current);
        command.args(["-c", script]);
        let data_dir = tempfile::tempdir()?;
        run(command, &Folder::create(data_dir.path())?, timeout)
    }

    #[test]
    fn a_failure_carries_what_the_program_said() {
        let error = shell("echo disk full >&2; exit 1", Duration::from_secs(30)).unwrap_err();
        assert!(error.to_string().ends_with("disk full"), "{error}");
    }

    #[test]
    fn a_program_that_hangs_is_given_up_on() {
        let error = shell("sleep 60", Duration::from_millis(20)).unwrap_err();
        assert!(error.to_string().starts_with("gave up"), "{error}");
    }
}
