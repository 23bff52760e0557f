//! One process's handle on the shared server. The first handle starts the server, and the last one released stops it.

use std::fs::File;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};

use crate::account::Account;
use crate::address::Address;
use crate::folder::{Folder, Lock};
use crate::programs::Programs;
use crate::server::{START_TIMEOUT, Server};
use crate::watchdog::Watchdog;
use crate::{cluster, wait};

/// The process that holds the lock may be waiting for a whole start.
const CONTROL_LOCK_TIMEOUT: Duration = START_TIMEOUT.saturating_add(Duration::from_secs(60));

pub struct ServerHandle {
    pub address: Address,
    pub programs: Programs,
    /// The watchdog and our shared hold on [`Lock::Users`]. `None` once released.
    held: Option<(Watchdog, File)>,
}

impl ServerHandle {
    pub fn acquire(data_dir: &Path) -> Result<Self> {
        let folder = Folder::create(data_dir)?;
        let account = Account::for_server(&folder.cluster())?;
        let programs = Programs::find(&folder, account, cluster::major_version(&folder)?)?;
        let address = Address::of(&folder.cluster())?;

        let _control = lock_control(&folder)?;
        let users_lock =
            folder.try_lock_shared(Lock::Users)?.context("another program has locked users.lock")?;
        let mut server = Server::new(folder, programs.clone(), account, address.socket_folder().to_owned());
        if let Err(error) = server.ensure_running() {
            if let Err(also) = stop_if_last_user(&mut server, users_lock) {
                tracing::warn!("cannot stop the private Postgres after a failed start: {also:#}");
            }
            return Err(error);
        }
        Ok(Self { address, programs, held: Some((Watchdog::start(server)?, users_lock)) })
    }

    pub fn release(&mut self) -> Result<()> {
        let Some((watchdog, users_lock)) = self.held.take() else { return Ok(()) };
        let mut server = watchdog.stop()?;
        let _control = lock_control(&server.folder)?;
        stop_if_last_user(&mut server, users_lock)
    }
}

impl Drop for ServerHandle {
    /// An early return or a panic must not leave a server behind.
    fn drop(&mut self) {
        if let Err(error) = self.release() {
            tracing::error!("cannot stop the private Postgres: {error:#}");
        }
    }
}

fn lock_control(folder: &Folder) -> Result<File> {
    wait::until("another license-ledger process to start or stop Postgres", CONTROL_LOCK_TIMEOUT, || {
        folder.try_lock(Lock::Control)
    })
}

fn stop_if_last_user(server: &mut Server, users_lock: File) -> Result<()> {
    // Closing the file might not unlock it: a child that another thread is just spawning has a copy.
    users_lock.unlock().context("cannot unlock users.lock")?;
    let was_last = server.folder.try_lock(Lock::Users)?.is_some();
    if was_last { server.stop() } else { Ok(()) }
}
