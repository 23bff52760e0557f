//! `audit export`.

use std::path::Path;

use anyhow::{Context, Result};
use ledger_audit::{BundleFile, Export};
use ledger_store::Progress;
use serde_json::json;
use tokio::fs::{self, File};
use tokio::io::AsyncWriteExt;

use crate::output::{print, usage_error};
use crate::progress::with_progress_bar;
use crate::storage::OpenLedger;

pub async fn run(opened: &OpenLedger, slug: &str, folder: &Path) -> Result<()> {
    // An older bundle's checkpoint is evidence, which an export must not replace.
    if folder.join(BundleFile::Checkpoint.name()).exists() {
        return Err(usage_error("--out", format!("{} holds a bundle already", folder.display())));
    }
    let export =
        ledger_audit::Proofs::new(&opened.store).export(opened.operate(slug).await?.brand().id).await?;
    let (size, verifier_key) = (export.checkpoint.head.size, export.checkpoint.verifier_key.to_string());
    let written = with_progress_bar(async |progress| {
        progress.start("Exporting", size);
        write(&export, folder, &progress).await
    });
    written.await.with_context(|| format!("cannot export to {}", folder.display()))?;
    print(
        &json!({ "brand": slug, "out": folder.to_string_lossy(), "events": size, "verifier_key": verifier_key }),
        format!("Wrote {size} events to {}. Their verifier key is:\n\n  {verifier_key}", folder.display()),
    )
}

async fn write(export: &Export, folder: &Path, progress: &Progress) -> Result<()> {
    fs::create_dir_all(folder).await?;
    for part in BundleFile::ALL {
        let (mut file, mut line) = (File::create(folder.join(part.name())).await?, 0);
        while let Some((text, lines)) = export.read(part, line).await? {
            file.write_all(text.as_bytes()).await?;
            progress.advance(lines as usize);
            line += lines;
        }
        file.flush().await?;
        file.sync_all().await?;
    }
    Ok(())
}
