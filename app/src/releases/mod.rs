//! Versions of a brand's products, and their files.

mod download;
mod download_links;
mod packages;
mod publishing;
mod queries;

pub use download::DownloadTicket;
pub use download_links::DownloadLinks;
pub use packages::PACKAGE_BYTES_MAX;
pub use publishing::NewRelease;
pub use queries::{ReleaseNotes, ReleaseView};

pub(crate) use packages::sweep_packages;

use ledger_store::{Store, Vault, Writer};

use self::packages::Packages;
use crate::catalog::Brands;

/// Publishes, withdraws and lists releases.
#[derive(Clone)]
pub struct Releases {
    writer: Writer,
    vault: Vault,
    brands: Brands,
    packages: Packages,
}

impl Releases {
    pub(crate) fn new(store: &Store, brands: &Brands) -> Self {
        Self {
            writer: store.writer.clone(),
            vault: store.vault.clone(),
            brands: brands.clone(),
            packages: Packages::new(store),
        }
    }
}
