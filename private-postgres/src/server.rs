//! Starts and stops the server, whichever process started it. Call these only with [`Lock::Control`] held.

use std::fs::File;
use std::path::PathBuf;
use std::process::Child;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use nix::errno::Errno;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::account::Account;
use crate::folder::{Folder, Lock};
use crate::programs::Programs;
use crate::{PORT, cluster, log, process, protocol, wait};

/// Long enough to replay the write-ahead log after a crash.
pub const START_TIMEOUT: Duration = Duration::from_secs(300);
const STOP_TIMEOUT: Duration = Duration::from_secs(60);

/// Given on the command line, where no configuration file can override them.
const FIXED_SETTINGS: [&str; 15] = [
    "listen_addresses=",
    // Relative to the cluster, so that the length and the characters of its path do not matter.
    "unix_socket_directories=.",
    "unix_socket_permissions=0700",
    "fsync=on",
    "synchronous_commit=on",
    "logging_collector=off",
    "log_destination=stderr",
    // Does not log errors, since their messages can quote a value. The client still receives them.
    "log_min_messages=log",
    "log_error_verbosity=terse",
    "log_min_error_statement=panic",
    "log_statement=none",
    "log_min_duration_statement=-1",
    "log_parameter_max_length=0",
    "log_parameter_max_length_on_error=0",
    // An idle server then writes nothing, which matters when no process of ours is left to rotate the log.
    "log_checkpoints=off",
];

pub struct Server {
    pub folder: Folder,
    programs: Programs,
    account: Account,
    socket_folder: PathBuf,
    /// Set if this process started the server, and so has to reap it.
    child: Option<Child>,
}

impl Server {
    pub fn new(folder: Folder, programs: Programs, account: Account, socket_folder: PathBuf) -> Self {
        Self { folder, programs, account, socket_folder, child: None }
    }

    /// Whether every process of Postgres has ended.
    pub fn has_exited(&self) -> Result<bool> {
        Ok(self.folder.try_lock(Lock::Server)?.is_some())
    }

    /// Returns once the server accepts connections. If a server was killed, this first waits for its children to
    /// exit.
    pub fn ensure_running(&mut self) -> Result<()> {
        let mut started = false;
        let outcome = wait::until("Postgres to accept connections", START_TIMEOUT, || {
            let Some(server_lock) = self.folder.try_lock(Lock::Server)? else {
                return Ok(protocol::is_ready(&self.socket_folder)?.then_some(()));
            };
            if started {
                bail!("Postgres ended as it was starting");
            }
            self.start(&server_lock)?;
            started = true;
            Ok(None)
        });
        match outcome {
            Err(error) if started => bail!("{error:#}; {}", log::tail(&self.folder)),
            outcome => outcome,
        }
    }

    fn start(&mut self, server_lock: &File) -> Result<()> {
        self.reap()?;
        if cluster::major_version(&self.folder)?.is_none() {
            cluster::create(&self.folder, &self.programs, self.account, server_lock)
                .context("cannot create its files")?;
        }
        let cluster = self.folder.cluster();
        // A restored copy may belong to root.
        self.account.take_ownership(&cluster)?;
        cluster::remove_stale_locks(&self.folder, &self.socket_folder)?;
        log::rotate_if_full(&self.folder)?;

        let program = self.programs.postgres();
        let mut postgres = process::command_on(&cluster, &program, self.account, server_lock)?;
        postgres.args(["-p", &PORT.to_string()]);
        postgres.args(FIXED_SETTINGS.iter().flat_map(|setting| ["-c", setting]));
        postgres.stdout(log::open(&self.folder)?).stderr(log::open(&self.folder)?);
        self.child = Some(postgres.spawn().with_context(|| format!("cannot run {}", program.display()))?);
        Ok(())
    }

    /// A fast shutdown: open transactions roll back, and a checkpoint spares the next start a recovery.
    pub fn stop(&mut self) -> Result<()> {
        let mut asked = false;
        wait::until("Postgres to stop", STOP_TIMEOUT, || {
            if self.has_exited()? {
                return Ok(Some(()));
            }
            asked = asked || self.ask_to_stop()?;
            Ok(None)
        })?;
        self.reap()
    }

    /// Signals only a server that listens, since a dead one's pid may be someone else's by now.
    fn ask_to_stop(&self) -> Result<bool> {
        let Some(stream) = protocol::connect(&self.socket_folder)? else { return Ok(false) };
        let pid = match protocol::listener_pid(&stream)? {
            Some(pid) => Some(pid),
            None => cluster::recorded_pid(&self.folder)?,
        };
        match pid {
            None => Ok(false),
            Some(..=0) => bail!("it runs in another container; run any command there to stop it"),
            Some(pid) => match kill(Pid::from_raw(pid), Signal::SIGINT) {
                Ok(()) | Err(Errno::ESRCH) => Ok(true),
                Err(error) => Err(error).with_context(|| format!("cannot signal process {pid}")),
            },
        }
    }

    fn reap(&mut self) -> Result<()> {
        if let Some(mut child) = self.child.take() {
            let status = wait::until("Postgres to end", STOP_TIMEOUT, || Ok(child.try_wait()?))?;
            tracing::debug!(%status, "the private Postgres ended");
        }
        Ok(())
    }
}
