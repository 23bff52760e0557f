//! A thread that restarts a dead server and rotates its log. Each process has one; they take turns.

use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};

use super::folder::Lock;
use super::log;
use super::server::Server;

const PAUSE: Duration = Duration::from_millis(250);
const PAUSE_AFTER_FAILURES_MAX: Duration = Duration::from_secs(10);

pub struct Watchdog {
    /// Never sent to: dropping it ends the thread.
    keep_watching: Sender<()>,
    thread: JoinHandle<Server>,
}

impl Watchdog {
    pub fn start(mut server: Server) -> Result<Self> {
        let (keep_watching, dismissed) = mpsc::channel();
        let watch = move || {
            let mut pause = PAUSE;
            while dismissed.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
                pause = match look_after(&mut server) {
                    Ok(()) => PAUSE,
                    Err(error) => {
                        tracing::error!(
                            "cannot look after the private Postgres, and will try again: {error:#}"
                        );
                        (pause * 2).min(PAUSE_AFTER_FAILURES_MAX)
                    }
                };
            }
            server
        };
        let thread = thread::Builder::new().name("postgres-watchdog".into()).spawn(watch);
        Ok(Self { keep_watching, thread: thread.context("cannot start a thread")? })
    }

    /// Lets a restart that is under way finish, and hands the server back.
    pub fn dismiss(self) -> Result<Server> {
        drop(self.keep_watching);
        self.thread.join().map_err(|_| anyhow!("the watchdog thread panicked"))
    }
}

fn look_after(server: &mut Server) -> Result<()> {
    let Some(_turn) = server.folder.try_lock(Lock::Turn)? else { return Ok(()) };
    if server.is_gone()? {
        tracing::warn!("the private Postgres died; starting it again");
        server.ensure_running()?;
    }
    log::rotate_if_full(&server.folder)
}
