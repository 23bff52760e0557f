//! The private Postgres, driven through `db exec` as a user would.

use std::fs::{self, File, Permissions};
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown, symlink};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill, killpg};
use nix::unistd::{Pid, Uid, User};
use tempfile::TempDir;

const PSQL: [&str; 4] = ["psql", "--no-psqlrc", "-qAt", "-c"];
const WAIT_LIMIT: Duration = Duration::from_secs(60);

/// A private home with a data folder in it.
struct Home {
    root: TempDir,
    data_dir: PathBuf,
    program: PathBuf,
    user: Option<User>,
}

impl Home {
    fn new() -> Self {
        Self::with_data_dir("data")
    }

    fn with_data_dir(relative: &str) -> Self {
        let root = tempfile::Builder::new().permissions(Permissions::from_mode(0o700)).tempdir().unwrap();
        let data_dir = root.path().join(relative);
        Self { root, data_dir, program: env!("CARGO_BIN_EXE_license-ledger").into(), user: None }
    }

    /// When the tests run as root, this home and its commands belong to `nobody`.
    fn of_ordinary_user() -> Self {
        let mut home = Self::new();
        if Uid::effective().is_root() {
            let user = nobody();
            chown(home.root.path(), Some(user.uid.as_raw()), Some(user.gid.as_raw())).unwrap();
            // The build folder may be closed to that user. Were this process to write the copy, a child
            // forked by another test could hold it open, and running it would fail.
            let copy = home.root.path().join("license-ledger");
            succeed(Command::new("install").args(["-m", "755"]).arg(&home.program).arg(&copy));
            (home.program, home.user) = (copy, Some(user));
        }
        home
    }

    fn exec(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(&self.program);
        self.configure(&mut command);
        command.args(["db", "exec", "--"]).args(arguments);
        command
    }

    fn configure(&self, command: &mut Command) {
        command.current_dir(self.root.path()).stdin(Stdio::null()).env_remove("DATABASE_URL");
        command.env("LEDGER_DATA_DIR", &self.data_dir).env("LEDGER_POSTGRES_DOWNLOAD", "off");
        command.env("TMPDIR", self.root.path());
        if let Some(user) = &self.user {
            command.uid(user.uid.as_raw()).gid(user.gid.as_raw()).env("HOME", self.root.path());
        }
    }

    fn psql(&self, sql: &str) -> Command {
        let mut command = self.exec(&PSQL);
        command.arg(sql);
        command
    }

    fn query(&self, sql: &str) -> String {
        succeed(&mut self.psql(sql))
    }

    fn hold(&self) -> Holder {
        let mut holder = self.start_holder();
        holder.wait_until_open();
        holder
    }

    fn start_holder(&self) -> Holder {
        let script = r#"trap '' INT; echo open; while read -r sql; do psql -XqAtc "$sql" 2>/dev/null || echo failed; done"#;
        let mut command = self.exec(&["sh", "-c", script]);
        Holder(command.stdin(Stdio::piped()).stdout(Stdio::piped()).process_group(0).spawn().unwrap())
    }

    fn file(&self, name: &str) -> PathBuf {
        self.data_dir.join("postgres").join(name)
    }

    fn postgres_pid(&self) -> Pid {
        let pid_file = fs::read_to_string(self.file("cluster/postmaster.pid")).unwrap();
        Pid::from_raw(pid_file.lines().next().unwrap().parse().unwrap())
    }

    /// Every process of Postgres holds this lock.
    fn postgres_is_running(&self) -> bool {
        File::open(self.file("server.lock")).is_ok_and(|lock| lock.try_lock().is_err())
    }

    fn assert_stopped_cleanly(&self) {
        assert!(!self.postgres_is_running());
        let log = fs::read_to_string(self.file("postgres.log")).unwrap();
        assert!(log.trim_end().ends_with("database system is shut down"), "{log}");
    }

    fn assert_keeps_data(&self) {
        self.query("CREATE TABLE kept AS SELECT 'é' AS value");
        self.assert_stopped_cleanly();
        let by_url = r#"psql -XqAt "$DATABASE_URL" -c 'TABLE kept'"#;
        assert_eq!(succeed(&mut self.exec(&["sh", "-c", by_url])), "é");
    }
}

impl Drop for Home {
    /// After a failed test, joins the orphaned server in order to stop it.
    fn drop(&mut self) {
        if self.postgres_is_running() {
            eprintln!("stopping a leftover Postgres: {:?}", self.exec(&["true"]).status());
        }
    }
}

/// Stands for a server: it has Postgres open, and runs each statement it is sent, until its input ends.
struct Holder(Child);

impl Holder {
    fn wait_until_open(&mut self) {
        assert_eq!(self.read_line(), "open");
    }

    /// Unlike [`Home::query`], this starts no Postgres.
    fn query(&mut self, sql: &str) -> String {
        writeln!(self.0.stdin.as_mut().unwrap(), "{sql}").unwrap();
        self.read_line()
    }

    fn read_line(&mut self) -> String {
        let mut line = String::new();
        BufReader::new(self.0.stdout.as_mut().unwrap()).read_line(&mut line).unwrap();
        line.trim_end().to_owned()
    }

    fn pid(&self) -> Pid {
        Pid::from_raw(self.0.id().try_into().unwrap())
    }

    fn close(mut self) {
        assert!(self.0.wait().unwrap().success());
    }

    fn kill_9(mut self) {
        self.0.kill().unwrap();
    }
}

impl Drop for Holder {
    fn drop(&mut self) {
        // Waiting closes its input first.
        self.0.wait().unwrap();
    }
}

fn nobody() -> User {
    User::from_name("nobody").unwrap().unwrap()
}

fn mode(path: &Path) -> u32 {
    fs::metadata(path).unwrap().mode() & 0o777
}

fn succeed(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().trim_end().to_owned()
}

fn assert_fails_with(command: &mut Command, phrases: &[&str]) {
    let output = command.output().unwrap();
    let message = String::from_utf8_lossy(&output.stderr);
    assert!(!output.status.success(), "{command:?} succeeded");
    for phrase in phrases {
        assert!(message.contains(phrase), "{phrase:?} is not in: {message}");
    }
}

fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < WAIT_LIMIT, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

#[test]
fn a_new_postgres_is_durable_private_and_keeps_values_out_of_its_log() {
    let home = Home::new();
    let mut holder = home.hold();
    for (setting, expected) in [
        ("server_encoding", "UTF8"),
        ("data_checksums", "on"),
        ("fsync", "on"),
        ("synchronous_commit", "on"),
        ("listen_addresses", ""),
        ("max_connections", "200"),
    ] {
        assert_eq!(holder.query(&format!("SHOW {setting}")), expected, "{setting}");
    }
    let database = "SELECT datname, datcollate, datctype FROM pg_database WHERE datname = current_database()";
    assert_eq!(holder.query(database), "ledger|C|C");
    for folder in [home.root.path(), &home.data_dir, &home.file(""), &home.file("cluster")] {
        assert_eq!(mode(folder), 0o700, "{folder:?}");
    }

    let duplicate = "CREATE TABLE t (v text UNIQUE); INSERT INTO t VALUES ('s3cret'), ('s3cret')";
    for sql in [duplicate, "SELECT 's3cret'::int"] {
        assert_fails_with(&mut home.psql(sql), &["s3cret"]);
    }
    assert!(!fs::read_to_string(home.file("postgres.log")).unwrap().contains("s3cret"));

    // Settings meant for another server do not lead clients astray.
    let both_ways = r#"psql -XqAt -c 'SELECT 1' && env -u PGPORT psql -XqAt "$DATABASE_URL" -c 'SELECT 2'"#;
    assert_eq!(succeed(home.exec(&["sh", "-c", both_ways]).env("PGPORT", "6543")), "1\n2");
    assert_eq!(home.exec(&["sh", "-c", "exit 7"]).status().unwrap().code(), Some(7));
    holder.close();
    home.assert_stopped_cleanly();
}

#[test]
fn an_ordinary_user_keeps_data_under_an_awkward_path_and_root_can_use_it_too() {
    let mut home = Home::of_ordinary_user();
    home.data_dir = home.root.path().join(format!("it's \"ä\", $HOME `x` \\ 100%/{}", "long".repeat(40)));
    home.assert_keeps_data();

    let owner = home.user.take();
    home.query("CREATE TABLE by_root AS SELECT 1");
    home.user = owner;
    assert_eq!(home.query("TABLE by_root"), "1");
}

#[test]
fn a_long_awkward_or_relative_path_works() {
    let relative = format!("it's \"ä\", $HOME `x` \\ 100%/{}", "long".repeat(40));
    let home = Home::with_data_dir(&relative);
    home.assert_keeps_data();
    assert_eq!(succeed(home.psql("TABLE kept").env("LEDGER_DATA_DIR", format!("./{relative}"))), "é");
    assert_eq!(fs::read_dir(home.root.path()).unwrap().count(), 1, "a link to the socket was left behind");
}

#[test]
#[ignore = "needs root"]
fn roots_postgres_is_closed_to_other_users_and_needs_no_admin_capability() {
    assert!(Uid::effective().is_root(), "this test must run as root");
    let home = Home::new();
    // Root has just these in a default Docker container, and a few that have no bearing here.
    let mut confined = Command::new("setpriv");
    home.configure(&mut confined);
    confined
        .args(["--bounding-set=-all,+chown,+dac_override,+fowner,+kill,+setgid,+setuid", "--inh-caps=-all"]);
    confined.arg(&home.program).args(["db", "exec", "--"]).args(PSQL).arg("SELECT 1");
    assert_eq!(succeed(&mut confined), "1");
    home.assert_stopped_cleanly();

    // A copy that root restored without its owner is adopted.
    succeed(Command::new("chown").args(["-R", "0:0"]).arg(&home.data_dir));
    for folder in [home.root.path(), &home.data_dir, &home.file("")] {
        fs::set_permissions(folder, Permissions::from_mode(0o755)).unwrap();
    }
    let _holder = home.hold();
    let process = PathBuf::from(format!("/proc/{}", home.postgres_pid()));
    let uid = fs::metadata(&process).unwrap().uid();
    assert!(User::from_uid(uid.into()).unwrap().is_none(), "Postgres shares user id {uid} with an account");

    let psql = succeed(&mut home.exec(&["sh", "-c", "command -v psql"]));
    for socket_folder in [home.file("cluster"), process.join("cwd")] {
        let mut outsider = Command::new(&psql);
        outsider.env_clear().current_dir("/").uid(nobody().uid.as_raw()).gid(nobody().gid.as_raw());
        outsider.args(["-U", "ledger", "-c", "SELECT 1", "-h"]).arg(socket_folder);
        assert_fails_with(&mut outsider, &["Permission denied"]);
    }
}

#[test]
fn processes_that_start_together_share_one_postgres_and_the_last_stops_it() {
    let home = Home::new();
    let mut holders: Vec<_> = (0..4).map(|_| home.start_holder()).collect();
    holders.iter_mut().for_each(Holder::wait_until_open);
    let start_time = "SELECT pg_postmaster_start_time()";
    let started = home.query(start_time);
    for mut holder in holders {
        assert_eq!(holder.query(start_time), started);
        holder.close();
    }
    home.assert_stopped_cleanly();

    // Here starts and stops overlap.
    std::thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| (0..3).for_each(|_| assert_eq!(home.query("SELECT 1"), "1")));
        }
    });
    home.assert_stopped_cleanly();
}

#[test]
fn ctrl_c_does_not_reach_postgres() {
    let home = Home::new();
    let starter = home.hold();
    let mut other = home.hold();
    let postgres = home.postgres_pid();
    // A terminal signals its whole foreground process group.
    killpg(starter.pid(), Signal::SIGINT).unwrap();
    drop(starter);
    assert_eq!(other.query("SELECT 1"), "1");
    assert_eq!(home.postgres_pid(), postgres);
}

#[test]
fn a_killed_postgres_is_restarted_by_whoever_has_it_open() {
    let home = Home::new();
    let starter = home.hold();
    let mut holder = home.hold();
    home.query("CREATE TABLE kept AS SELECT 42");
    starter.close();
    for _ in 0..2 {
        kill(home.postgres_pid(), Signal::SIGKILL).unwrap();
        wait_until("Postgres is back", || holder.query("TABLE kept") == "42");
    }
    holder.close();
    home.assert_stopped_cleanly();
}

#[test]
fn the_postgres_of_a_killed_process_is_taken_over_and_stopped() {
    let home = Home::new();
    let mut holder = home.hold();
    let started = holder.query("SELECT pg_postmaster_start_time()");
    holder.kill_9();
    assert_eq!(home.query("SELECT pg_postmaster_start_time()"), started);
    home.assert_stopped_cleanly();
}

#[test]
fn killing_both_loses_nothing_even_if_the_pid_is_recycled() {
    let home = Home::of_ordinary_user();
    let holder = home.hold();
    home.query("CREATE TABLE kept AS SELECT 42");
    let postgres = home.postgres_pid();
    holder.kill_9();
    kill(postgres, Signal::SIGKILL).unwrap();

    // Postgres itself would see through the pid of another user's process.
    let mut bystander = Command::new("cat");
    home.configure(&mut bystander);
    let bystander = Holder(bystander.stdin(Stdio::piped()).spawn().unwrap());
    for name in ["cluster/postmaster.pid", "cluster/.s.PGSQL.5432.lock"] {
        let stale = fs::read_to_string(home.file(name)).unwrap();
        fs::write(home.file(name), stale.replacen(&postgres.to_string(), &bystander.pid().to_string(), 1))
            .unwrap();
    }
    assert_eq!(home.query("TABLE kept"), "42");
    home.assert_stopped_cleanly();
    bystander.close();
}

#[test]
fn a_creation_killed_halfway_is_done_again() {
    let home = Home::new();
    // initdb's helper writes its pid, negated, while it works.
    let initdb_group = || {
        let pid_file = fs::read_to_string(home.file("cluster.new/postmaster.pid")).ok()?;
        let helper: i32 = pid_file.split_once('\n')?.0.parse().ok()?;
        nix::unistd::getpgid(Some(Pid::from_raw(helper.abs()))).ok()
    };
    let holder = home.start_holder();
    wait_until("initdb is killed", || {
        initdb_group().is_some_and(|group| killpg(group, Signal::SIGKILL).is_ok())
    });
    holder.kill_9();
    assert!(!home.file("cluster").exists());

    // This time only `license-ledger` is killed, and initdb goes on writing.
    wait_until("initdb has ended", || !home.postgres_is_running());
    let marker = home.file("cluster.new/from-the-first-try");
    fs::write(&marker, "").unwrap();
    let holder = home.start_holder();
    wait_until("initdb runs again", || !marker.exists() && initdb_group().is_some());
    holder.kill_9();

    assert_eq!(home.query("SELECT 1"), "1");
    assert!(!home.file("cluster.new").exists());
    home.assert_stopped_cleanly();
}

#[test]
fn a_backup_restores_into_a_new_data_folder() {
    let (old, new) = (Home::new(), Home::new());
    old.query("CREATE TABLE kept AS SELECT 42");
    let dump = old.root.path().join("ledger.dump");
    let dump = dump.to_str().unwrap();
    succeed(&mut old.exec(&["pg_dump", "--format=custom", "--file", dump]));
    succeed(&mut new.exec(&["pg_restore", "--dbname=ledger", "--single-transaction", dump]));
    assert_eq!(new.query("TABLE kept"), "42");
}

#[test]
fn a_failed_start_quotes_postgres_and_a_server_started_by_hand_is_left_alone() {
    let home = Home::of_ordinary_user();
    let pg_ctl = succeed(&mut home.exec(&["sh", "-c", "command -v pg_ctl"]));
    let by_hand = |action: &str| {
        let mut command = Command::new(&pg_ctl);
        home.configure(&mut command);
        command.env_clear().env("LC_ALL", "C").env("PGDATA", home.file("cluster"));
        succeed(command.args([action, "--log=by-hand.log", "-o", "-k . -h ''"]));
    };
    by_hand("start");
    let refusal = home.exec(&["true"]).output().unwrap();
    by_hand("stop");
    assert!(String::from_utf8_lossy(&refusal.stderr).contains("did not start"), "{refusal:?}");

    fs::write(home.file("cluster/postgresql.auto.conf"), "shared_buffers = 'plenty'").unwrap();
    assert_fails_with(&mut home.exec(&["true"]), &["postgres.log", "shared_buffers"]);
    assert!(!home.postgres_is_running());
}

#[test]
fn without_fitting_programs_the_error_says_what_to_install() {
    let home = Home::new();
    let bin = home.root.path().join("bin");
    fs::create_dir(&bin).unwrap();
    symlink("/bin/sh", bin.join("psql")).unwrap();
    let advice =
        ["apt install postgresql", "dnf install", "brew install", "DATABASE_URL", "lacks the server"];
    assert_fails_with(home.exec(&["true"]).env("LEDGER_POSTGRES_BIN", &bin), &advice);

    fs::create_dir(home.file("cluster")).unwrap();
    assert_fails_with(&mut home.exec(&["true"]), &["PG_VERSION", "restore a backup"]);
    fs::write(home.file("cluster/PG_VERSION"), "99\n").unwrap();
    assert_fails_with(&mut home.exec(&["true"]), &["the data needs version 99", "apt install postgresql-99"]);
}
