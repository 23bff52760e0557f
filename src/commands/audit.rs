use std::process::ExitCode;

use anyhow::Result;
use ledger_audit::Resumed;
use serde_json::json;

use crate::cli::AuditCommand;
use crate::output::print;
use crate::progress::with_progress_bar;
use crate::settings::Settings;
use crate::storage::{OpenLedger, with_ledger};

pub async fn run(command: AuditCommand, settings: &Settings) -> Result<ExitCode> {
    match command {
        AuditCommand::Verify(verify) => return super::verify::run(verify, settings).await,
        AuditCommand::Export { brand, out } => {
            with_ledger(settings, None, async |opened| super::export::run(&opened, &brand, &out).await)
                .await?;
        }
        AuditCommand::Rebuild => {
            with_ledger(settings, None, async |opened| rebuild(&opened).await).await?;
        }
        AuditCommand::Resume { new_key } => {
            with_ledger(settings, None, async |opened| resume(&opened, new_key).await).await?;
        }
    }
    Ok(ExitCode::SUCCESS)
}

async fn rebuild(opened: &OpenLedger) -> Result<()> {
    let rebuilt =
        with_progress_bar(async |progress| ledger_audit::rebuild(&opened.store.database, &progress).await)
            .await?;
    if rebuilt.events == 0 {
        opened.require_events().await?;
    }
    print(&rebuilt, format!("Rebuilt the read models from {} events.", rebuilt.events))
}

async fn resume(opened: &OpenLedger, allows_new_key: bool) -> Result<()> {
    opened.require_events().await?;
    let resumed =
        ledger_audit::Checkpointer::new(&opened.store).resume(&opened.store.writer, allows_new_key).await?;
    let mut lines = Vec::new();
    for Resumed { brand, abandoned_size, has_new_key } in &resumed {
        lines.extend(
            abandoned_size.map(|size| format!("Brand {brand}: gave up the checkpoint of {size} entries.")),
        );
        lines.extend(has_new_key.then(|| format!("Brand {brand}: signed with a new key.")));
    }
    lines.push(if lines.is_empty() { "No log was halted." } else { "Tell your auditors." }.to_owned());
    print(&json!({ "resumed": resumed }), lines.join("\n"))
}
