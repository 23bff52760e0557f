//! One installation: a database, a data folder and settings.

use std::path::Path;
use std::process::Command;
use std::sync::Arc;

use tempfile::TempDir;

use super::database::Database;
use super::node::Node;
use super::program::{Run, binary, clean_command};

/// Clones share the database and the data folder, which are deleted when the last clone is dropped.
#[derive(Clone)]
pub struct Ledger {
    database: Option<Arc<Database>>,
    folder: Arc<TempDir>,
    settings: Vec<(String, String)>,
    ulimit: Option<&'static str>,
}

impl Ledger {
    /// An empty, unmigrated database in the shared cluster. Make only one at a time in a test: the number
    /// of databases is bounded, so tests that each wait for a second one would wait forever.
    pub async fn new() -> Ledger {
        let database = Database::create().await;
        let ledger = Ledger::without_database().with("DATABASE_URL", database.url.as_str());
        Ledger { database: Some(Arc::new(database)), ..ledger }
    }

    /// What a new user has: no `DATABASE_URL`, so commands start a private Postgres.
    pub fn without_database() -> Ledger {
        Ledger {
            database: None,
            folder: Arc::new(TempDir::new().unwrap()),
            settings: Vec::new(),
            ulimit: None,
        }
    }

    /// The same installation, with one setting changed for the commands and nodes started from the result.
    pub fn with(&self, setting: &str, value: &str) -> Ledger {
        let mut ledger = self.clone();
        ledger.settings.push((setting.to_owned(), value.to_owned()));
        ledger
    }

    /// The same installation, started after `ulimit` with these options.
    pub fn with_ulimit(&self, options: &'static str) -> Ledger {
        Ledger { ulimit: Some(options), ..self.clone() }
    }

    pub fn has_database(&self) -> bool {
        self.database.is_some()
    }

    pub fn db(&self) -> &Database {
        self.database.as_ref().expect("this ledger runs its own Postgres")
    }

    /// Holds the data folder, and has room for a test's own files.
    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    pub async fn serve(&self) -> Node {
        Node::start(self, &["serve"]).await
    }

    pub async fn serve_demo(&self) -> Node {
        Node::start(self, &["serve", "--demo"]).await
    }

    pub async fn run(&self, arguments: &[&str]) -> Run {
        Run::of(self.command(arguments)).await
    }

    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = clean_command(if self.ulimit.is_some() { "sh".into() } else { binary() });
        if let Some(options) = self.ulimit {
            command.args(["-c", &format!(r#"ulimit {options} && exec "$0" "$@""#)]).arg(binary());
        }
        command
            .args(arguments)
            .current_dir(self.folder())
            .env("LEDGER_DATA_DIR", self.folder().join("data"))
            .env("LEDGER_LISTEN", "127.0.0.1:0")
            .envs(self.settings.iter().cloned());
        command
    }
}
