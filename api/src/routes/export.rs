//! The audit bundle as a zip, which unlike a tar can be written before the sizes of its files are known.

use std::io::{self, Write};

use axum::extract::State;
use axum::response::Response;
use ledger_app::identity::Reader;
use ledger_audit::{BundleFile, Export};
use ledger_store::Error;
use tokio::sync::mpsc;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;
use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, ZipWriter};

use crate::App;
use crate::download::{Attachment, ChunkSender};
use crate::error::Result;
use crate::extract::As;

pub fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new().routes(routes!(export_bundle))
}

/// Export the log
///
/// A zip of `entries.jsonl`, `checkpoint` and `verifier-key`, for `audit verify --bundle`. It holds no personal data.
#[utoipa::path(
    get, path = "/audit/export", tag = "Audit", security(("api_key" = [])),
    responses((status = OK, content_type = "application/zip", description = "The bundle"))
)]
pub async fn export_bundle(State(app): State<App>, As(reader): As<Reader>) -> Result<Response> {
    let export = app.proofs.export(reader.brand().id).await?;
    let name = format!("{}-log-{}.zip", reader.brand().slug, export.checkpoint.head.size);
    app.log_downloads
        .start(Attachment { content_type: "application/zip", name }, |chunks| archive(export, chunks))
        .await
}

async fn archive(export: Export, chunks: ChunkSender) -> ledger_store::Result<()> {
    let (sender, mut written) = mpsc::unbounded_channel();
    let mut zip = ZipWriter::new_stream(ChannelWriter(sender));
    let mut take_written = || Vec::from_iter(std::iter::from_fn(|| written.try_recv().ok())).concat();
    let options = SimpleFileOptions::default()
        .compression_method(CompressionMethod::Deflated)
        .compression_level(Some(1));
    for file in BundleFile::ALL {
        zip.start_file(file.name(), options.large_file(file == BundleFile::Entries))
            .map_err(archive_error)?;
        let mut line = 0;
        while let Some((text, lines)) = export.read(file, line).await? {
            tokio::task::block_in_place(|| zip.write_all(text.as_bytes())).map_err(archive_error)?;
            chunks.send(take_written()).await?;
            line += lines;
        }
    }
    zip.finish().map_err(archive_error)?;
    chunks.send(take_written()).await
}

fn archive_error(error: impl std::fmt::Display) -> Error {
    Error::Internal(format!("cannot write the archive: {error}"))
}

/// Collects the zip writer's output. The task that writes the zip also drains the channel, after each page.
struct ChannelWriter(mpsc::UnboundedSender<Vec<u8>>);

impl Write for ChannelWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        // The receiver is gone only after a failure. An error here would just make `ZipWriter` print it when dropped.
        drop(self.0.send(bytes.to_vec()));
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
