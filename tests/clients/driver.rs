//! Calls a client in any language with the same JSON. `clients/cases/README.md` has the fields.

use std::process::{Command, Stdio};

use serde_json::Value;
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::process::{Child, ChildStdout};
use tokio::sync::Mutex;

use super::{REPOSITORY, npm_package, rust_driver};
use crate::harness::{Browser, WAIT_MAX, clean_command};

pub enum Driver {
    Rust,
    Program(Box<Mutex<Program>>),
    /// Its page has loaded the TypeScript client's driver as `window.driver`.
    Page(Box<Browser>),
}

/// Answers each line of its input with a line.
pub struct Program {
    child: Child,
    output: BufReader<ChildStdout>,
    _folder: Option<TempDir>,
}

impl Driver {
    pub fn python() -> Driver {
        let mut python = clean_command("python3");
        python.current_dir(format!("{REPOSITORY}/clients/python")).env("PYTHONPATH", "src");
        python.arg("tests/driver.py");
        Driver::start(python, None)
    }

    /// The packed package, installed outside the checkout.
    pub async fn typescript() -> Driver {
        let (app, mut node) = (npm_package::install().await, clean_command("node"));
        node.current_dir(&app).arg("node-driver.js");
        Driver::start(node, Some(app))
    }

    fn start(command: Command, folder: Option<TempDir>) -> Driver {
        let mut command = tokio::process::Command::from(command);
        let mut child =
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).kill_on_drop(true).spawn().unwrap();
        let output = BufReader::new(child.stdout.take().unwrap());
        Driver::Program(Box::new(Mutex::new(Program { child, output, _folder: folder })))
    }

    /// Each call is made by a new client, as after a restart.
    pub async fn call(&self, call: Value) -> Value {
        match self {
            Driver::Rust => tokio::task::spawn_blocking(move || rust_driver::drive(&call)).await.unwrap(),
            Driver::Program(program) => program.lock().await.call(&call).await,
            Driver::Page(browser) => browser.evaluate(&format!("driver.then(it => it.drive({call}))")).await,
        }
    }
}

impl Program {
    async fn call(&mut self, call: &Value) -> Value {
        self.child.stdin.as_mut().unwrap().write_all(format!("{call}\n").as_bytes()).await.unwrap();
        let mut line = String::new();
        tokio::time::timeout(WAIT_MAX, self.output.read_line(&mut line)).await.unwrap().unwrap();
        serde_json::from_str(&line).unwrap_or_else(|_| panic!("the driver crashed on {call}"))
    }
}
