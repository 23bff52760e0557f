//! Streams a release's file, and checks it against the hash in the log.

use ledger_domain::brand::Release;
use ledger_store::{Error, Result};
use ring::digest::{Context, SHA256};

use super::packages::Packages;

/// An authorized download, which yields the release's file chunk by chunk.
pub struct DownloadTicket {
    pub release: Release,
    pub product_slug: String,
    packages: Packages,
    next_chunk: i32,
    hash: Context,
    sent_bytes: u64,
}

impl DownloadTicket {
    pub(super) fn new(release: Release, product_slug: String, packages: Packages) -> Self {
        Self { release, product_slug, packages, next_chunk: 0, hash: Context::new(&SHA256), sent_bytes: 0 }
    }

    /// The last chunk is withheld if the file's hash is not the one in the log, so no site installs an altered
    /// file.
    pub async fn next_chunk(&mut self) -> Result<Option<Vec<u8>>> {
        let Release { id, size_bytes, sha256, .. } = self.release;
        if self.sent_bytes >= size_bytes {
            return Ok(None);
        }
        let damaged = || Error::Internal(format!("the file of release {id} is missing or was altered"));
        let chunk = self.packages.chunk(id, self.next_chunk).await?.ok_or_else(damaged)?;
        self.hash.update(&chunk);
        self.next_chunk += 1;
        self.sent_bytes += chunk.len() as u64;
        if self.sent_bytes >= size_bytes && self.hash.clone().finish().as_ref() != sha256.0 {
            return Err(damaged());
        }
        Ok(Some(chunk))
    }
}
