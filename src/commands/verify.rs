//! `audit verify`.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::process::ExitCode;

use anyhow::Result;
use ledger_audit::{TrustAnchors, VerificationReport, VerifierKey};
use serde::Serialize;

use crate::cli::Verify;
use crate::output::{print, usage_error};
use crate::progress::with_progress_bar;
use crate::settings::Settings;
use crate::storage::with_log;

const FILE_BYTES_MAX: u64 = 1 << 20;

#[derive(Serialize)]
struct Outcome<'report> {
    ok: bool,
    #[serde(flatten)]
    report: &'report VerificationReport,
}

pub async fn run(verify: Verify, settings: &Settings) -> Result<ExitCode> {
    let anchors = TrustAnchors {
        key: verify.verifier_key.as_deref().map(verifier_key).transpose()?,
        checkpoint: verify.checkpoint.as_deref().map(read_checkpoint_note).transpose()?,
    };
    let report = match verify.bundle {
        Some(folder) if !folder.is_dir() => {
            return Err(usage_error(
                "--bundle",
                format!("{} is not a folder; unpack an archive first", folder.display()),
            ));
        }
        Some(folder) => {
            let verify = |progress| move || ledger_audit::verify_bundle(&folder, anchors, &progress);
            with_progress_bar(async |progress| tokio::task::spawn_blocking(verify(progress)).await).await??
        }
        None => verify_database(verify.brand.as_deref(), anchors, settings).await?,
    };
    print(&Outcome { ok: report.is_ok(), report: &report }, to_text(&report))?;
    Ok(if report.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

async fn verify_database(
    brand: Option<&str>,
    anchors: TrustAnchors,
    settings: &Settings,
) -> Result<VerificationReport> {
    with_log(settings, async |opened| {
        let only = match brand {
            Some(slug) => match ledger_audit::Verifier::new(&opened.store).brand_created_as(slug).await? {
                None => Some(opened.operate(slug).await?.brand().id),
                found => found,
            },
            None => None,
        };
        let mut report = with_progress_bar(async |progress| {
            ledger_audit::Verifier::new(&opened.store).verify(only, anchors, progress).await
        })
        .await?;
        // Checked after verifying, so that a wiped database fails against its checkpoints and is not merely called
        // empty.
        if report.is_ok() {
            opened.require_events().await?;
        } else if opened.is_empty().await? {
            report.notes.push(opened.empty_message());
        }
        Ok(report)
    })
    .await
}

fn verifier_key(key_or_file: &str) -> Result<VerifierKey> {
    let path = Path::new(key_or_file);
    let text = if path.is_file() {
        field_or_text("--verifier-key", path, "verifier_key")?
    } else {
        key_or_file.to_owned()
    };
    text.parse()
        .map_err(|problem| usage_error("--verifier-key", format!("{problem}, or a file that holds one")))
}

fn read_checkpoint_note(path: &Path) -> Result<String> {
    Ok(ledger_audit::normalize_note(&field_or_text("--checkpoint", path, "note")?))
}

/// A file's text, or one field of it if it is a saved answer of `/audit/checkpoint`.
fn field_or_text(flag: &str, path: &Path, field: &str) -> Result<String> {
    let text = File::open(path).and_then(|file| io::read_to_string(file.take(FILE_BYTES_MAX)));
    let text = text.map_err(|error| usage_error(flag, format!("cannot read {}: {error}", path.display())))?;
    let answer = serde_json::from_str::<serde_json::Value>(text.trim_start_matches('\u{feff}')).ok();
    Ok(answer.and_then(|answer| Some(answer[field].as_str()?.to_owned())).unwrap_or(text))
}

fn to_text(report: &VerificationReport) -> String {
    let VerificationReport { events, problems, more_problems, unsealed, imported_activations, notes } =
        report;
    let mut lines = Vec::from_iter(problems.iter().map(|problem| format!("Problem: {problem}")));
    lines.extend((*more_problems > 0).then(|| format!("There are {more_problems} more problems.")));
    lines.extend(notes.iter().map(|note| format!("Note: {note}")));
    lines.extend(
        (*unsealed > 0).then(|| format!("Note: No checkpoint covers the last {unsealed} events yet.")),
    );
    lines.extend(
        (*imported_activations > 0)
            .then(|| format!("Note: {imported_activations} imported activations were exempt from limits.")),
    );
    lines.push(format!(
        "{} {events} events were replayed.",
        if report.is_ok() { "Verified:" } else { "FAILED:" }
    ));
    lines.join("\n")
}
