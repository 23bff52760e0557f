//! Runs programs and reads what they print.

use std::ffi::OsStr;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use serde_json::Value;

use super::wait::WAIT_MAX;

/// The program under test: this checkout's, unless `LEDGER_TEST_BINARY` has the absolute path of another.
pub fn binary() -> PathBuf {
    std::env::var_os("LEDGER_TEST_BINARY").unwrap_or(env!("CARGO_BIN_EXE_license-ledger").into()).into()
}

/// A command with an empty environment, so that a developer's own `DATABASE_URL` or other settings never reach a test.
pub fn clean_command(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(program);
    command.env_clear().stdin(Stdio::null());
    // Postgres is looked for on the path, and under the home folder if it had to be downloaded.
    for name in ["PATH", "HOME"] {
        if let Some(value) = std::env::var_os(name) {
            command.env(name, value);
        }
    }
    command
}

/// A command that has ended.
#[derive(Debug)]
pub struct Run {
    pub exit_code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Run {
    pub async fn of(command: Command) -> Run {
        let mut command = tokio::process::Command::from(command);
        let output = tokio::time::timeout(WAIT_MAX, command.kill_on_drop(true).output())
            .await
            .expect("the command did not end")
            .expect("the command did not start");
        Run {
            exit_code: output.status.code(),
            stdout: String::from_utf8_lossy(&output.stdout).into_owned(),
            stderr: String::from_utf8_lossy(&output.stderr).into_owned(),
        }
    }

    /// The output of a command that must have succeeded.
    #[track_caller]
    pub fn text(self) -> String {
        assert_eq!(self.exit_code, Some(0), "{self:#?}");
        self.stdout
    }

    /// The one JSON document printed by a command that must have ended with `exit_code`.
    #[track_caller]
    pub fn expect(&self, exit_code: i32) -> Value {
        assert_eq!(self.exit_code, Some(exit_code), "{self:#?}");
        match serde_json::from_str(&self.stdout) {
            Ok(document) => document,
            Err(error) => panic!("stdout is not one JSON document ({error}): {self:#?}"),
        }
    }
}

/// Where `scripts/test` installs what `tests/package.json` names.
pub const NODE_PACKAGES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/target/node");
