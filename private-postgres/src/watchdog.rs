//! A thread that restarts a dead server and rotates its log. Each process has one, and only the one that holds
//! [`Lock::Control`] acts.

use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use backon::{BackoffBuilder, ExponentialBuilder};

use crate::folder::Lock;
use crate::log;
use crate::server::Server;

const CHECK_INTERVAL: Duration = Duration::from_millis(250);
/// The pause before each check, which grows while checks fail.
const BACKOFF: ExponentialBuilder = ExponentialBuilder::new()
    .with_min_delay(CHECK_INTERVAL)
    .with_max_delay(Duration::from_secs(10))
    .without_max_times();

pub struct Watchdog {
    /// Never sent to: dropping it ends the thread.
    keep_watching: Sender<()>,
    thread: JoinHandle<Server>,
}

impl Watchdog {
    pub fn start(mut server: Server) -> Result<Self> {
        let (keep_watching, stopped) = mpsc::channel();
        let watch = move || {
            let mut pauses = BACKOFF.build();
            while let Some(pause) = pauses.next()
                && stopped.recv_timeout(pause) == Err(RecvTimeoutError::Timeout)
            {
                match check(&mut server) {
                    Ok(()) => pauses = BACKOFF.build(),
                    Err(error) => {
                        tracing::error!(
                            "cannot look after the private Postgres, and will try again: {error:#}"
                        );
                    }
                }
            }
            server
        };
        let thread = thread::Builder::new().name("postgres-watchdog".into()).spawn(watch);
        Ok(Self { keep_watching, thread: thread.context("cannot start a thread")? })
    }

    /// Lets a restart that is under way finish, and hands the server back.
    pub fn stop(self) -> Result<Server> {
        drop(self.keep_watching);
        self.thread.join().map_err(|_| anyhow!("the watchdog thread panicked"))
    }
}

fn check(server: &mut Server) -> Result<()> {
    let Some(_control) = server.folder.try_lock(Lock::Control)? else { return Ok(()) };
    if server.has_exited()? {
        tracing::warn!("the private Postgres died; starting it again");
        server.ensure_running()?;
    }
    log::rotate_if_full(&server.folder)
}
