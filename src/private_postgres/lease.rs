//! One process's share in the server: the first to take a lease starts it, and the last to leave stops it.

use std::fs::File;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};

use super::account::Account;
use super::address::Address;
use super::folder::{Folder, Lock};
use super::programs::Programs;
use super::server::{START_LIMIT, Server};
use super::watchdog::Watchdog;
use super::{cluster, wait};

/// The process ahead of us may be going through a whole start.
const TURN_LIMIT: Duration = START_LIMIT.saturating_add(Duration::from_secs(60));

pub struct Lease {
    pub address: Address,
    pub programs: Programs,
    /// The watchdog and our share of [`Lock::Users`], until released.
    held: Option<(Watchdog, File)>,
}

impl Lease {
    pub fn take(data_dir: &Path) -> Result<Self> {
        let folder = Folder::create(data_dir)?;
        let account = Account::for_server(&folder.cluster())?;
        let programs = Programs::find(&folder, account, cluster::major_version(&folder)?)?;
        let address = Address::of(&folder.cluster())?;

        let _turn = wait_for_turn(&folder)?;
        let share = folder.try_lock_shared(Lock::Users)?.context("another program has locked users.lock")?;
        let mut server = Server::new(folder, programs.clone(), account, address.socket_folder().to_owned());
        if let Err(error) = server.ensure_running() {
            if let Err(also) = leave(&mut server, share) {
                tracing::warn!("cannot stop the private Postgres after a failed start: {also:#}");
            }
            return Err(error);
        }
        Ok(Self { address, programs, held: Some((Watchdog::start(server)?, share)) })
    }

    pub fn release(&mut self) -> Result<()> {
        let Some((watchdog, share)) = self.held.take() else { return Ok(()) };
        let mut server = watchdog.dismiss()?;
        let _turn = wait_for_turn(&server.folder)?;
        leave(&mut server, share)
    }
}

impl Drop for Lease {
    /// An early return or a panic must not leave a server behind.
    fn drop(&mut self) {
        if let Err(error) = self.release() {
            tracing::error!("cannot stop the private Postgres: {error:#}");
        }
    }
}

fn wait_for_turn(folder: &Folder) -> Result<File> {
    wait::until("another license-ledger process to start or stop Postgres", TURN_LIMIT, || {
        folder.try_lock(Lock::Turn)
    })
}

fn leave(server: &mut Server, share: File) -> Result<()> {
    // Closing would not do: a child that another thread is just spawning has a copy of the file.
    share.unlock().context("cannot unlock users.lock")?;
    let was_last = server.folder.try_lock(Lock::Users)?.is_some();
    if was_last { server.stop() } else { Ok(()) }
}
