//! Versions of a brand's products, and their files.

mod changes;
mod download;
mod download_links;
mod files;
mod postgres_store;
mod publishing;
mod queries;

pub use download::DownloadTicket;
pub use download_links::DownloadLinks;
pub use files::ExternalStore;
pub use publishing::NewRelease;
pub use queries::{ReleaseNotes, ReleaseView};

pub(crate) use files::Files;

use ledger_store::{Store, Vault, Writer};

use crate::catalog::Brands;

/// Publishes, changes, withdraws and lists releases.
#[derive(Clone)]
pub struct Releases {
    writer: Writer,
    vault: Vault,
    brands: Brands,
    pub(crate) files: Files,
}

impl Releases {
    pub(crate) fn new(store: &Store, brands: &Brands, files: &Files) -> Self {
        Self {
            writer: store.writer.clone(),
            vault: store.vault.clone(),
            brands: brands.clone(),
            files: files.clone(),
        }
    }
}
