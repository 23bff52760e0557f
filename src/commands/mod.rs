mod audit;
mod brand;
mod db;
mod export;
mod import;
mod serve;
mod signing_key;
mod staff;
mod stripe;
mod token;
mod verify;

use std::process::ExitCode;

use anyhow::Result;
use serde_json::json;

use crate::cli::{Command, DbCommand};
use crate::output::print;
use crate::settings::Settings;
use crate::storage::with_ledger;

pub async fn run(command: Command, settings: &Settings) -> Result<ExitCode> {
    match command {
        Command::Serve(serve) => serve::run(*serve, settings).await?,
        Command::Migrate => migrate(settings).await?,
        Command::Brand(command) => brand::run(command, settings).await?,
        Command::Staff(command) => staff::run(command, settings).await?,
        Command::SigningKey(command) => signing_key::run(command, settings).await?,
        Command::Stripe(command) => return stripe::run(command, settings).await,
        Command::Token { brand, email } => token::run(&brand, &email, settings).await?,
        Command::Import(import) => return import::run(import, settings).await,
        Command::Audit(command) => return audit::run(command, settings).await,
        Command::Db(DbCommand::Exec { program }) => return db::exec(&program, settings).await,
    }
    Ok(ExitCode::SUCCESS)
}

async fn migrate(settings: &Settings) -> Result<()> {
    let applied = with_ledger(settings, None, async |opened| {
        ledger_audit::drop_retired(&opened.store.database).await;
        Ok(opened.migrations_applied)
    })
    .await?;
    let version = ledger_migrations::VERSION;
    print(
        &json!({ "applied": applied, "version": version }),
        format!("The schema is at version {version}. Migrations applied now: {applied}."),
    )
}
