//! The Postgres cluster that all tests share. The product itself runs it, so the tests need no set-up.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;

use url::Url;

use super::program::{BINARY, clean_command};

static CLUSTER: LazyLock<Result<Cluster, String>> =
    LazyLock::new(|| Cluster::start(Path::new(env!("CARGO_TARGET_TMPDIR"))));

pub struct Cluster {
    /// A superuser's, over a Unix socket.
    pub url: Url,
    tools_path: String,
    /// Statics are never dropped, so the end of this child's stdin is what stops Postgres. It comes
    /// when the test program ends, however that happens.
    keeper: Child,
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

    /// Returns once Postgres has stopped, so that its folder can go.
    pub fn stop(&mut self) {
        drop(self.keeper.stdin.take());
        self.keeper.wait().ok();
    }

    /// With its files in `postgres` under `folder`. If it dies, it is started again.
    pub fn start(folder: &Path) -> Result<Cluster, String> {
        fs::create_dir_all(folder).unwrap();
        let log_path = folder.join("postgres.log");
        let mut keeper = clean_command(BINARY)
            .args(["db", "exec", "--", "sh", "-c", r#"echo "$DATABASE_URL"; echo "$PATH"; cat"#])
            .env("LEDGER_DATA_DIR", folder.join("postgres"))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(File::create(&log_path).unwrap())
            .spawn()
            .unwrap();

        let mut lines = BufReader::new(keeper.stdout.take().unwrap()).lines().map_while(Result::ok);
        match (lines.next().and_then(|line| line.parse().ok()), lines.next()) {
            (Some(url), Some(tools_path)) => Ok(Cluster { url, tools_path, keeper }),
            _ => {
                keeper.wait().unwrap();
                Err(fs::read_to_string(log_path).unwrap())
            }
        }
    }
}
