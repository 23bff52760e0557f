//! The Postgres cluster that all tests share. The product itself runs it, so the tests need no set-up.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;

use url::Url;

use super::program::{binary, clean_command};

static CLUSTER: LazyLock<Result<Cluster, String>> = LazyLock::new(|| {
    // Its files outlast a run, so another version of Postgres needs another folder.
    let name = std::env::var_os("LEDGER_TEST_CLUSTER").unwrap_or_default();
    Cluster::start(&Path::new(env!("CARGO_TARGET_TMPDIR")).join(name))
});

pub struct Cluster {
    /// Connects as a superuser, over a Unix socket.
    pub url: Url,
    tools_path: String,
    /// Runs Postgres until its stdin closes. A static is never dropped, but the pipe closes however the test program
    /// ends.
    _db_exec: Child,
}

impl Cluster {
    pub fn shared() -> &'static Cluster {
        CLUSTER.as_ref().unwrap_or_else(|log| panic!("Postgres did not start:\n{log}"))
    }

    /// One of Postgres's own programs, in the cluster's version.
    pub fn tool(&self, name: &str) -> Command {
        let mut command = clean_command(name);
        command.env("PATH", &self.tools_path);
        command
    }

    /// Starts a cluster in `folder/postgres`. The product restarts Postgres if it dies.
    fn start(folder: &Path) -> Result<Cluster, String> {
        fs::create_dir_all(folder).unwrap();
        let log_path = folder.join("postgres.log");
        let mut db_exec = clean_command(binary())
            .args(["db", "exec", "--", "sh", "-c", r#"echo "$DATABASE_URL"; echo "$PATH"; cat"#])
            .env("LEDGER_DATA_DIR", folder.join("postgres"))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(File::create(&log_path).unwrap())
            .spawn()
            .unwrap();

        let mut lines = BufReader::new(db_exec.stdout.take().unwrap()).lines().map_while(Result::ok);
        match (lines.next().and_then(|line| line.parse().ok()), lines.next()) {
            (Some(url), Some(tools_path)) => Ok(Cluster { url, tools_path, _db_exec: db_exec }),
            _ => {
                db_exec.wait().unwrap();
                Err(fs::read_to_string(log_path).unwrap())
            }
        }
    }
}
