//! A running server process.

use std::fs;
use std::process::{Child, ExitStatus};
use std::time::Instant;

use nix::unistd::Pid;
use serde_json::Value;
use tempfile::NamedTempFile;

use super::client::Client;
use super::json::Fields;
use super::ledger::Ledger;
use super::program::clean_command;
use super::wait::{POLL_INTERVAL, WAIT_MAX, wait_until};

const LOG_LINES_SHOWN_MAX: usize = 100;

pub struct Node {
    /// The line of JSON that the node printed once it listened.
    pub greeting: Value,
    client: Client,
    process: Process,
}

impl Node {
    pub(super) async fn start(ledger: &Ledger, arguments: &[&str]) -> Node {
        // Files rather than pipes: a node must never stall on output that nobody reads.
        let (stdout, log) = (NamedTempFile::new().unwrap(), NamedTempFile::new().unwrap());
        let mut command = ledger.command(arguments);
        let child = command.stdout(stdout.reopen().unwrap()).stderr(log.reopen().unwrap()).spawn().unwrap();
        let mut process = Process { child, log, ledger: ledger.clone() };

        let printed = || fs::read_to_string(&stdout).unwrap();
        wait_until("the node listens", async || process.has_ended() || printed().ends_with('\n')).await;
        let greeting: Value = serde_json::from_str(&printed()).unwrap_or_default();
        assert!(greeting["url"].is_string(), "the node did not start; it printed {:?}", printed());
        Node { client: Client::new(greeting.text("url")), greeting, process }
    }

    /// A caller of the routes under `/api/v1`, with no credentials.
    pub fn api(&self) -> Client {
        self.client.under("/api/v1")
    }

    /// A caller of the routes at the root, such as `/healthz`.
    pub fn root(&self) -> Client {
        self.client.clone()
    }

    /// A caller of the address that the node listens on, for a node with another public URL.
    pub async fn bound(&self) -> Client {
        wait_until("the node logs its address", async || self.log().contains("version=")).await;
        Client::new(&format!("http://{}", super::between(&self.log(), "address=", " ")))
    }

    /// `host:port`.
    pub fn address(&self) -> &str {
        self.greeting.text("url").trim_start_matches("http://")
    }

    pub fn pid(&self) -> Pid {
        Pid::from_raw(self.process.child.id().cast_signed())
    }

    /// What the node has written to stderr so far.
    pub fn log(&self) -> String {
        self.process.log()
    }

    pub fn send_sigterm(&mut self) {
        self.process.send_sigterm();
    }

    pub async fn exit_status(&mut self) -> ExitStatus {
        wait_until("the node exits", async || self.process.has_ended()).await;
        self.process.child.wait().unwrap()
    }

    /// Sends SIGTERM and expects a clean exit.
    pub async fn stop(&mut self) {
        self.send_sigterm();
        assert_eq!(self.exit_status().await.code(), Some(0), "exit status after SIGTERM");
    }

    /// `kill -9`.
    pub fn kill(&mut self) {
        self.process.kill();
    }
}

struct Process {
    child: Child,
    log: NamedTempFile,
    /// Keeps the database and the data folder until the process is gone.
    ledger: Ledger,
}

impl Process {
    fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into_owned()
    }

    fn has_ended(&mut self) -> bool {
        !matches!(self.child.try_wait(), Ok(None))
    }

    fn send_sigterm(&mut self) {
        // The id of a process that has ended may have been reused.
        if !self.has_ended() {
            let kill = format!("kill -TERM {}", self.child.id());
            clean_command("sh").args(["-c", &kill]).status().unwrap();
        }
    }

    fn kill(&mut self) {
        self.child.kill().ok();
        self.child.wait().ok();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let log = self.log();
            let lines: Vec<&str> = log.lines().collect();
            let last_lines = lines[lines.len().saturating_sub(LOG_LINES_SHOWN_MAX)..].join("\n");
            eprintln!("---- log of node {} ----\n{last_lines}", self.child.id());
        }
        // Killed outright, a node would leave its private Postgres running.
        if !self.ledger.has_database() {
            self.send_sigterm();
            let deadline = Instant::now() + WAIT_MAX;
            while !self.has_ended() && Instant::now() < deadline {
                std::thread::sleep(POLL_INTERVAL);
            }
        }
        self.kill();
    }
}
