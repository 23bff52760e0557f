use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::process::ExitCode;

use anyhow::Result;
use ledger_importer::{ImportDifference, ImportFiles, ImportOptions, ImportReport, copy_to_temporary_file};

use crate::cli::Import;
use crate::output::{print, usage_error};
use crate::progress::with_progress_bar;
use crate::settings::Settings;
use crate::storage::with_ledger;

const FILE_BYTES_MAX: u64 = 256 << 20;
const DIFFERENCES_SHOWN_MAX: usize = 20;

pub async fn run(import: Import, settings: &Settings) -> Result<ExitCode> {
    let Import { file, brand, product, dry_run, dates, emails, instances, without_instances } = import;
    let files = ImportFiles {
        licenses: open("FILE", &file)?,
        emails: emails.map(|path| open("--emails", &path)).transpose()?,
        instances: instances.map(|path| open("--instances", &path)).transpose()?,
    };
    let options = ImportOptions { product, date_order: dates, without_instances, dry_run };
    let report = with_ledger(settings, None, async |opened| {
        let manager = opened.operate(&brand).await?;
        Ok(with_progress_bar(async |progress| {
            ledger_importer::Importer::new(&opened.store).import(&manager, files, options, progress).await
        })
        .await?)
    });
    let report = report.await?;
    print(&report, to_text(&report))?;
    Ok(if report.problems.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn open(argument: &str, path: &Path) -> Result<File> {
    let shown = path.display();
    let open = || -> io::Result<_> {
        let mut file = File::open(path)?;
        if !file.metadata()?.is_file() {
            file = copy_to_temporary_file(file.take(FILE_BYTES_MAX + 1))?;
        }
        Ok((file.metadata()?.len(), file))
    };
    let (bytes, file) =
        open().map_err(|error| usage_error(argument, format!("cannot read {shown}: {error}")))?;
    if bytes > FILE_BYTES_MAX {
        return Err(usage_error(
            argument,
            format!("{shown} has more than {} MiB; split it", FILE_BYTES_MAX >> 20),
        ));
    }
    Ok(file)
}

fn to_text(report: &ImportReport) -> String {
    let ImportReport { imported, unchanged, skipped, problems, more_problems, notes, dry_run, .. } = report;
    // A cause quotes the file, whose control characters must not reach the terminal.
    let printable = |text: &str| text.replace(char::is_control, " ");
    let mut lines = Vec::from_iter(
        problems.iter().map(|problem| format!("Line {}: {}", problem.line, printable(&problem.cause))),
    );
    lines.extend((*more_problems > 0).then(|| format!("There are {more_problems} more problems.")));
    lines.extend(differences_to_text(report));
    lines.extend(notes.iter().map(|note| format!("Note: {}", printable(note))));
    lines.push(match (problems.is_empty(), dry_run) {
        (false, _) => "Nothing was imported. Mend these, and run it again.".to_owned(),
        (true, true) => {
            format!("A dry run. To import: {imported}. There already: {unchanged}. To skip: {skipped}.")
        }
        (true, false) => format!("Imported: {imported}. There already: {unchanged}. Skipped: {skipped}."),
    });
    lines.join("\n")
}

fn differences_to_text(report: &ImportReport) -> Vec<String> {
    let to_text =
        |ImportDifference { line, field, in_file, in_ledger, .. }: &ImportDifference| match field.as_str() {
            "sites" => format!(
                "Line {line}, not changed: sites only in the file: {in_file}; only here: {in_ledger}."
            ),
            _ => format!("Line {line}, not changed: {field} is {in_file} in the file, and {in_ledger} here."),
        };
    let mut lines = Vec::from_iter(report.differences.iter().take(DIFFERENCES_SHOWN_MAX).map(to_text));
    let more = (report.differences.len() - lines.len()) as u64 + report.more_differences;
    lines.extend(
        (more > 0)
            .then(|| format!("There are {more} more differences. Pipe the output to get them as JSON.")),
    );
    lines
}
