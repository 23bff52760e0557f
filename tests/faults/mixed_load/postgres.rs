//! A primary and its synchronous standby, which one test has to itself, and may crash, freeze and fail over.

use std::path::PathBuf;

use nix::errno::Errno;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::harness::{Postgres, number_from_environment};

/// The places in `DATABASE_URL`. A new standby takes that of the primary that died.
pub const HOSTS: usize = 2;

const SETTINGS: [(&str, &str); 3] = [
    // A standby's default name. `*` would let `pg_basebackup` confirm commits too.
    ("synchronous_standby_names", "walreceiver"),
    // These two let the standby go on at once after the primary has crashed.
    ("wal_retrieve_retry_interval", "50ms"),
    ("wal_keep_size", "64MB"),
];

pub struct Pair {
    hosts: [Postgres; HOSTS],
    pub primary_host: usize,
}

impl Pair {
    pub async fn start() -> Pair {
        let primary = Postgres::start().await;
        for (setting, value) in SETTINGS {
            primary.configure(setting, value).await;
        }
        if number_from_environment("FAULT_ASYNCHRONOUS", 0) == 1 {
            primary.configure("synchronous_commit", "local").await;
        }
        let standby = synchronous_standby_of(&primary).await;
        Pair { hosts: [primary, standby], primary_host: 0 }
    }

    pub fn primary(&self) -> &Postgres {
        &self.hosts[self.primary_host]
    }

    pub fn standby_host(&self) -> usize {
        1 - self.primary_host
    }

    pub fn socket(&self, host: usize) -> PathBuf {
        self.hosts[host].socket()
    }

    /// Returns when the primary has replayed its write-ahead log and answers again.
    pub async fn crash_primary(&mut self) {
        self.kill_primary().await;
        self.hosts[self.primary_host].start_again().await;
    }

    pub async fn kill_primary(&mut self) {
        drop(Frozen::of(self.primary()).await);
        self.hosts[self.primary_host].wait_for_exit().await;
    }

    pub async fn cut_off_standby(&self) {
        self.hosts[self.standby_host()].cut_off_from(self.primary()).await;
    }

    /// Promotes the standby, and returns a new standby of it. Commits wait for that one, as they did for the last.
    pub async fn promote(&mut self) -> Postgres {
        self.primary_host = self.standby_host();
        self.primary().promote().await;
        synchronous_standby_of(self.primary()).await
    }

    /// Deletes the former primary, which must not be frozen any more.
    pub async fn replace_former_primary(&mut self, standby: Postgres) {
        let former = &mut self.hosts[self.standby_host()];
        former.wait_for_exit().await;
        *former = standby;
    }
}

async fn synchronous_standby_of(primary: &Postgres) -> Postgres {
    let standby = primary.standby().await;
    primary.wait_until("EXISTS (SELECT FROM pg_stat_replication WHERE sync_state = 'sync')").await;
    standby
}

/// A server whose processes are all stopped, so that its connections are open and silent. Dropping this kills them.
pub struct Frozen {
    postmaster: Pid,
    children: Vec<Pid>,
}

impl Frozen {
    pub async fn of(postgres: &Postgres) -> Frozen {
        let mut connection = postgres.connect().await;
        let mut frozen = Frozen { postmaster: postgres.pid(), children: Vec::new() };
        // First, so that it neither starts a child nor frees the id of one that has ended.
        signal(frozen.postmaster, Signal::SIGSTOP);
        let children =
            sqlx::query_scalar("SELECT pid FROM pg_stat_activity").fetch_all(&mut connection).await;
        frozen.children.extend(children.unwrap().into_iter().map(Pid::from_raw));
        frozen.children.iter().for_each(|child| signal(*child, Signal::SIGSTOP));
        frozen
    }
}

impl Drop for Frozen {
    fn drop(&mut self) {
        self.children.iter().for_each(|child| signal(*child, Signal::SIGKILL));
        // The postmaster writes no data. Killed outright, it would leave its shared memory behind.
        signal(self.postmaster, Signal::SIGQUIT);
        signal(self.postmaster, Signal::SIGCONT);
    }
}

fn signal(pid: Pid, signal: Signal) {
    let sent = kill(pid, signal);
    assert!(matches!(sent, Ok(()) | Err(Errno::ESRCH)), "{sent:?}");
}
