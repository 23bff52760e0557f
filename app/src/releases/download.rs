//! Streams a release's file, and checks it against the hash in the log.

use std::ops::Range;

use bytes::Bytes;
use futures::stream::{BoxStream, TryStreamExt};
use ledger_domain::release::ReleaseFile;
use ledger_domain::{BrandId, FileId};
use ledger_store::{Error, Result};
use ring::digest::{Context, SHA256};

use super::files::Files;

/// Leave to download one file.
pub struct DownloadTicket {
    pub file: ReleaseFile,
    /// What to save it as.
    pub name: String,
    pub(super) brand: BrandId,
    pub(super) files: Files,
}

impl DownloadTicket {
    /// `range` lies within the file.
    pub async fn open(self, range: Range<u64>) -> Result<Download> {
        let ReleaseFile { id, size_bytes, sha256, .. } = self.file;
        Ok(Download {
            id,
            bytes_left: range.end - range.start,
            check: (range == (0..size_bytes)).then(|| (Context::new(&SHA256), sha256.0)),
            chunks: self.files.read((self.brand, id), range).await?,
        })
    }
}

pub struct Download {
    id: FileId,
    chunks: BoxStream<'static, Result<Bytes>>,
    bytes_left: u64,
    /// The hash so far, and the one in the log. A part of a file has none to be checked against.
    check: Option<(Context, [u8; 32])>,
}

impl Download {
    /// The last chunk is withheld if the file's hash is not the one in the log, so no site installs an altered file.
    pub async fn next_chunk(&mut self) -> Result<Option<Bytes>> {
        if self.bytes_left == 0 {
            return Ok(None);
        }
        let id = self.id;
        let damaged = || Error::Internal(format!("the release file {id} was cut short or altered"));
        let chunk = self.chunks.try_next().await?.ok_or_else(damaged)?;
        self.bytes_left = self.bytes_left.checked_sub(chunk.len() as u64).ok_or_else(damaged)?;
        if let Some((hash, logged)) = &mut self.check {
            hash.update(&chunk);
            if self.bytes_left == 0 && hash.clone().finish().as_ref() != logged {
                return Err(damaged());
            }
        }
        Ok(Some(chunk))
    }
}
