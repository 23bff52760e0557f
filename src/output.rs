//! What a command prints: text on a terminal, one JSON document otherwise.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::process::ExitCode;

use anyhow::{Context, Result};
use ledger_domain::Refusal;
use serde::Serialize;
use serde_json::json;

const USAGE_ERROR_STATUS: u8 = 2;

pub fn print(document: &impl Serialize, text: impl Display) -> Result<()> {
    let mut stdout = io::stdout().lock();
    let output = if stdout.is_terminal() { text.to_string() } else { serde_json::to_string(document)? };
    writeln!(stdout, "{}", output.trim_end()).context("cannot write to standard output")
}

pub fn usage_error(what: &str, problem: impl Display) -> anyhow::Error {
    ledger_store::Error::from(Refusal::invalid(what)(problem.to_string())).into()
}

pub fn fail(error: &anyhow::Error) -> ExitCode {
    let cause = error.downcast_ref::<ledger_store::Error>();
    let message = format!("{error:#}");
    // A failed write cannot be reported anywhere. The exit status still shows the failure.
    drop(writeln!(io::stderr(), "error: {message}"));
    if !io::stdout().is_terminal() {
        let code = cause.map_or("FAILED", ledger_store::Error::code);
        drop(writeln!(io::stdout(), "{}", json!({ "error": { "code": code, "message": message } })));
    }
    match cause {
        Some(ledger_store::Error::Refused(Refusal::InvalidRequest { .. })) => {
            ExitCode::from(USAGE_ERROR_STATUS)
        }
        _ => ExitCode::FAILURE,
    }
}
