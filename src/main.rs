//! The `license-ledger` program.

mod cli;
mod commands;
mod demo;
mod logging;
mod mirror;
mod open_files;
mod output;
mod progress;
mod settings;
mod storage;
mod tls;

use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[tokio::main]
async fn main() -> ExitCode {
    let matches = settings::ignore_empty_variables(cli::Cli::command()).get_matches();
    let cli = cli::Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    let ran = async {
        logging::start(&cli.settings)?;
        tls::install_provider(&cli.command)?;
        commands::run(cli.command, &cli.settings).await
    };
    ran.await.unwrap_or_else(|error| output::fail(&error))
}
