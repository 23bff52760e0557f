//! A Postgres that one test has to itself, and may crash.

use std::path::PathBuf;

use nix::errno::Errno;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use sqlx::postgres::PgConnectOptions;
use sqlx::{Connection, PgConnection};
use tempfile::TempDir;
use url::Url;

use crate::harness::{Cluster, wait_until};

pub struct Postgres {
    cluster: Cluster,
    _folder: TempDir,
}

impl Postgres {
    pub fn start() -> Postgres {
        let folder = TempDir::new().unwrap();
        Postgres { cluster: Cluster::start(folder.path()).unwrap(), _folder: folder }
    }

    pub fn url(&self) -> &Url {
        &self.cluster.url
    }

    pub fn socket(&self) -> PathBuf {
        let options: PgConnectOptions = self.url().as_str().parse().unwrap();
        options.get_socket().unwrap().join(format!(".s.PGSQL.{}", options.get_port()))
    }

    pub async fn connect(&self) -> PgConnection {
        PgConnection::connect(self.url().as_str()).await.unwrap()
    }

    /// `kill -9` for all its processes. Returns when it has replayed its write-ahead log and answers again.
    pub async fn crash(&self) {
        let sql = "SELECT pg_read_file('postmaster.pid'), array_agg(pid) FROM pg_stat_activity";
        let (pid_file, children): (String, Vec<i32>) =
            sqlx::query_as(sql).fetch_one(&mut self.connect().await).await.unwrap();
        let postmaster = pid_file.lines().next().unwrap().parse().unwrap();
        for pid in [postmaster].into_iter().chain(children) {
            let killed = kill(Pid::from_raw(pid), Signal::SIGKILL);
            assert!(matches!(killed, Ok(()) | Err(Errno::ESRCH)), "{killed:?}");
        }
        wait_until("Postgres has recovered", async || {
            let Ok(mut connection) = PgConnection::connect(self.url().as_str()).await else { return false };
            let read = sqlx::query_scalar("SELECT pg_read_file('postmaster.pid')").fetch_one(&mut connection);
            read.await.is_ok_and(|now: String| now.lines().next() != pid_file.lines().next())
        })
        .await;
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.cluster.stop();
    }
}
