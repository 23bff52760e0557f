use std::ffi::OsString;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitCode;

use anyhow::{Context, Result};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tokio::process::Command;
use tokio::signal::unix::{SignalKind, signal};

use crate::output::usage_error;
use crate::settings::Settings;
use crate::storage::with_private_postgres;

/// Passes on the program's output and exit status.
pub async fn exec(call: &[OsString], settings: &Settings) -> Result<ExitCode> {
    if settings.database_url.is_some() {
        return Err(usage_error(
            "DATABASE_URL",
            "is set, so there is no private Postgres; give the tool that URL",
        ));
    }
    let (program, arguments) = call.split_first().context("no program was named")?;
    // The terminal sends Ctrl-C to the program too. This process ignores it, so that it can still stop Postgres.
    let _interrupts = signal(SignalKind::interrupt())?;
    let mut terminations = signal(SignalKind::terminate())?;

    with_private_postgres(settings, async |postgres| {
        let child = Command::new(program).args(arguments).envs(postgres.client_environment()).spawn();
        let mut child = child.with_context(|| format!("cannot run {}", program.display()))?;
        let status = loop {
            tokio::select! {
                status = child.wait() => break status?,
                _ = terminations.recv() => if let Some(id) = child.id() {
                    kill(Pid::from_raw(id.cast_signed()), Signal::SIGTERM)?;
                },
            }
        };
        let code = status.code().or(status.signal().map(|signal| 128 + signal));
        Ok(code.and_then(|code| u8::try_from(code).ok()).map_or(ExitCode::FAILURE, ExitCode::from))
    })
    .await
}
