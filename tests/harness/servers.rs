//! Servers for one test, which may copy, kill and restart them. Postgres and PgBouncer listen on a socket in their
//! folder.

use std::fs::{self, File, Permissions};
use std::net::TcpListener;
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};

use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, Uid, User};
use sqlx::postgres::PgConnectOptions;
use sqlx::{Connection, Executor, PgConnection};
use tempfile::TempDir;

use super::cluster::Cluster;
use super::ledger::Ledger;
use super::program::Run;
use super::wait::wait_until;

/// An ordinary role, and the database that it owns.
const OWNER: &str = "ledger";
const SUPERUSER: &str = "postgres";

pub struct Postgres(Server, Vec<String>);

impl Postgres {
    pub async fn start() -> Postgres {
        let server = Server::new();
        let options = ["--pgdata=cluster", "--no-sync", "--auth=trust", "--encoding=UTF8", "--locale=C"];
        server.run("initdb", &[&options[..], &["--username", SUPERUSER]].concat()).await;
        let mut postgres = Postgres(server, Vec::new());
        postgres.start_again().await;
        postgres.execute_in("postgres", &format!("CREATE ROLE {OWNER} LOGIN")).await;
        postgres.add_database(OWNER).await;
        postgres
    }

    /// A streaming replica of this server.
    pub async fn standby(&self) -> Postgres {
        let (server, source) = (Server::new(), self.0.url(SUPERUSER, "postgres"));
        let options = ["--pgdata=cluster", "--no-sync", "--checkpoint=fast", "--write-recovery-conf"];
        server.run("pg_basebackup", &[&options[..], &["--dbname", &source]].concat()).await;
        let mut standby = Postgres(server, Vec::new());
        standby.start_again().await;
        standby
    }

    pub fn url(&self) -> String {
        self.0.url(OWNER, OWNER)
    }

    /// An installation on this server.
    pub fn ledger(&self) -> Ledger {
        Ledger::without_database().with("DATABASE_URL", &self.url())
    }

    pub fn url_of(&self, database: &str) -> String {
        self.0.url(OWNER, database)
    }

    /// Returns the new database's URL.
    pub async fn add_database(&self, name: &str) -> String {
        self.execute_in("postgres", &format!("CREATE DATABASE {name} OWNER {OWNER}")).await;
        self.url_of(name)
    }

    /// Connects as a superuser.
    pub async fn connect(&self) -> PgConnection {
        connect(&self.0.url(SUPERUSER, OWNER)).await.unwrap()
    }

    pub async fn execute(&self, sql: &str) {
        self.execute_in(OWNER, sql).await;
    }

    pub async fn wait_until(&self, condition: &str) {
        let (mut connection, sql) = (self.connect().await, format!("SELECT {condition}"));
        let holds = async || sqlx::query_scalar(&sql).fetch_one(&mut connection).await.unwrap();
        wait_until(condition, holds).await;
    }

    pub async fn promote(&self) {
        self.execute("SELECT pg_promote()").await;
        self.wait_until("NOT pg_is_in_recovery()").await;
    }

    /// Stops this standby from receiving anything more from `primary`, whose only standby it must be.
    pub async fn cut_off_from(&self, primary: &Postgres) {
        self.configure("primary_conninfo", "").await;
        primary.wait_until("NOT EXISTS (SELECT FROM pg_stat_replication)").await;
    }

    /// Changes a setting for good, and for the standbys that are made afterwards.
    pub async fn configure(&self, setting: &str, value: &str) {
        self.execute(&format!("ALTER SYSTEM SET {setting} = '{value}'")).await;
        self.execute("SELECT pg_reload_conf()").await;
        self.wait_until(&format!("current_setting('{setting}') = '{value}'")).await;
    }

    /// The id of the postmaster, whose children are all the other processes.
    pub fn pid(&self) -> Pid {
        Pid::from_raw(self.0.process.as_ref().expect("Postgres runs").0.id().cast_signed())
    }

    pub fn socket(&self) -> PathBuf {
        self.folder().join(format!(".s.PGSQL.{}", self.0.port))
    }

    /// An immediate shutdown: clients are cut off, and the next start runs crash recovery.
    pub fn kill(&mut self) {
        self.0.kill();
    }

    pub async fn start_again(&mut self) {
        let sockets = format!("--unix_socket_directories={}", self.0.path().display());
        let arguments = ["-D", "cluster", "--listen_addresses=", &sockets, "--fsync=off"];
        let arguments = Vec::from_iter(arguments.into_iter().chain(self.1.iter().map(String::as_str)));
        let url = self.0.url(SUPERUSER, "postgres");
        self.0.start("postgres", &arguments, async || connect(&url).await.is_ok(), Signal::SIGQUIT).await;
    }

    /// For a server that was told to stop. Unlike `kill`, this lets the test's relays run: Postgres stays up to a minute
    /// for a connection that has not sent its first message.
    pub async fn wait_for_exit(&mut self) {
        let (postmaster, _) = self.0.process.as_mut().unwrap();
        wait_until("Postgres has ended", async || postmaster.try_wait().unwrap().is_some()).await;
    }

    /// Restarts with more arguments for `postgres`, which also listens on a free port of loopback. Returns that port.
    pub async fn listen(&mut self, arguments: &[&str]) -> u16 {
        let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        self.kill();
        self.0.port = port;
        self.1 = vec!["--listen_addresses=127.0.0.1".to_owned(), format!("--port={port}")];
        self.1.extend(arguments.iter().map(|argument| (*argument).to_owned()));
        self.start_again().await;
        port
    }

    /// Holds the socket, and the cluster in `cluster`.
    pub fn folder(&self) -> &Path {
        self.0.path()
    }

    /// Writes a file in the cluster that only the server may read.
    pub fn save(&self, name: &str, text: &str) {
        let path = self.folder().join("cluster").join(name);
        fs::write(&path, text).unwrap();
        chown(&path, self.0.account.map(|(uid, _)| uid), None).unwrap();
        fs::set_permissions(&path, Permissions::from_mode(0o600)).unwrap();
    }

    async fn execute_in(&self, database: &str, sql: &str) {
        let mut connection = connect(&self.0.url(SUPERUSER, database)).await.unwrap();
        connection.execute(sql).await.unwrap_or_else(|error| panic!("{sql}: {error}"));
    }
}

pub struct PgBouncer(Server);

impl PgBouncer {
    /// In the mode `session` or `transaction`, with `pool_size` connections to each database.
    pub async fn before(postgres: &Postgres, mode: &str, pool_size: usize) -> PgBouncer {
        let server = Server::new();
        let (here, there) = (server.path().display(), postgres.0.path().display());
        let settings = format!(
            "[databases]\n* = host={there}\n\
             [pgbouncer]\nunix_socket_dir = {here}\nlisten_port = 5432\nauth_type = trust\nauth_file = users\n\
             pool_mode = {mode}\ndefault_pool_size = {pool_size}\nmax_prepared_statements = 200\n"
        );
        fs::write(server.path().join("pgbouncer.ini"), settings).unwrap();
        fs::write(server.path().join("users"), format!("\"{OWNER}\" \"\"\n\"{SUPERUSER}\" \"\"\n")).unwrap();
        let mut pooler = PgBouncer(server);
        pooler.start_again().await;
        pooler
    }

    pub fn url(&self) -> String {
        self.0.url(OWNER, OWNER)
    }

    pub fn kill(&mut self) {
        self.0.kill();
    }

    pub async fn start_again(&mut self) {
        let url = self.url();
        let answers = async || connect(&url).await.is_ok();
        self.0.start("pgbouncer", &["pgbouncer.ini"], answers, Signal::SIGKILL).await;
    }
}

/// A program with a folder of its own. Its stderr goes to the file `log` there.
pub struct Server {
    folder: TempDir,
    /// Also a part of the socket's name.
    port: u16,
    /// The user and group to run as when the tests run as root, which these programs refuse.
    account: Option<(u32, u32)>,
    /// The running process, and the signal that ends it and its children at once.
    process: Option<(Child, Signal)>,
}

impl Server {
    pub fn new() -> Server {
        // Not in `TMPDIR`, which may be too long for a socket or unreadable for `nobody`.
        let folder = TempDir::new_in("/tmp").unwrap();
        let nobody = Uid::effective().is_root().then(|| User::from_name("nobody").unwrap().unwrap());
        let account = nobody.map(|user| (user.uid.as_raw(), user.gid.as_raw()));
        chown(&folder, account.map(|(uid, _)| uid), account.map(|(_, gid)| gid)).unwrap();
        fs::set_permissions(&folder, Permissions::from_mode(0o700)).unwrap();
        Server { folder, port: 5432, account, process: None }
    }

    pub fn path(&self) -> &Path {
        self.folder.path()
    }

    fn url(&self, user: &str, database: &str) -> String {
        format!("postgres://{user}@localhost:{}/{database}?host={}", self.port, self.path().display())
    }

    fn command(&self, program: &str, arguments: &[&str]) -> Command {
        let mut command = Cluster::shared().tool(program);
        command.args(arguments).current_dir(self.path()).env("HOME", self.path()).env("LC_ALL", "C");
        if let Some((uid, gid)) = self.account {
            command.uid(uid).gid(gid);
        }
        command
    }

    pub async fn run(&self, program: &str, arguments: &[&str]) {
        Run::of(self.command(program, arguments)).await.text();
    }

    pub async fn start(
        &mut self,
        program: &str,
        arguments: &[&str],
        mut is_ready: impl AsyncFnMut() -> bool,
        kill_signal: Signal,
    ) {
        let log = self.path().join("log");
        let child = self.command(program, arguments).stderr(File::create(&log).unwrap()).spawn();
        let child = child.unwrap_or_else(|error| panic!("cannot run {program}: {error}"));
        let (child, _) = self.process.insert((child, kill_signal));
        wait_until(&format!("{program} answers"), async || {
            assert!(child.try_wait().unwrap().is_none(), "{}", fs::read_to_string(&log).unwrap());
            is_ready().await
        })
        .await;
    }

    fn kill(&mut self) {
        // The id of a process that has ended may have been reused.
        if let Some((mut child, kill_signal)) = self.process.take()
            && matches!(child.try_wait(), Ok(None))
        {
            kill(Pid::from_raw(child.id().cast_signed()), kill_signal).ok();
            child.wait().ok();
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
    }
}

async fn connect(url: &str) -> sqlx::Result<PgConnection> {
    PgConnection::connect_with(&url.parse::<PgConnectOptions>()?.extra_float_digits(None)).await
}
