//! A real Postgres inside the data folder, for when `DATABASE_URL` is not set.
//!
//! Every process that opens the same folder shares one server: the first starts it, any of them restarts it, and the
//! last stops it. They coordinate through file locks (see `folder.rs`), which the kernel releases however a process
//! ends. Only this file is async: the modules block, so that `Drop` can stop the server too.

mod account;
mod address;
mod cluster;
mod download;
mod folder;
mod handle;
mod log;
mod process;
mod programs;
mod protocol;
mod server;
mod wait;
mod watchdog;

use std::ffi::OsString;
use std::path::Path;

use anyhow::{Context, Result};
use tokio::task::spawn_blocking;

use handle::ServerHandle;

const SUPERUSER: &str = "ledger";
const DATABASE: &str = "ledger";
/// Only names the socket file: nothing listens on TCP.
const PORT: u16 = 5432;

/// Keeps the data folder's Postgres running until it is closed or dropped.
pub struct PrivatePostgres {
    handle: ServerHandle,
}

impl PrivatePostgres {
    /// Creates, starts or joins the Postgres in `data_dir`, and returns once it accepts connections.
    pub async fn open(data_dir: &Path) -> Result<Self> {
        let owned_dir = data_dir.to_owned();
        let handle = spawn_blocking(move || ServerHandle::acquire(&owned_dir))
            .await?
            .with_context(|| format!("cannot open the private Postgres in {}", data_dir.display()))?;
        Ok(Self { handle })
    }

    /// The superuser's URL, for sqlx or libpq. It works in child processes too, while `self` lives.
    pub fn url(&self) -> String {
        self.handle.address.url()
    }

    /// The variables that point `psql`, `pg_dump` and the like at this Postgres.
    pub fn client_environment(&self) -> Vec<(&'static str, OsString)> {
        let mut environment = self.handle.address.environment();
        environment.push(("PATH", self.handle.programs.search_path()));
        environment
    }

    /// Stops Postgres cleanly, unless another process still has it open.
    pub async fn close(mut self) -> Result<()> {
        spawn_blocking(move || self.handle.release()).await?.context("cannot stop the private Postgres")
    }
}
