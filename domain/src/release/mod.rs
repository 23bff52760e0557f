//! A version of a product that licensed installations may download, and which of them it fits.
//!
//! Releases are part of the [brand's state](crate::brand::Brand::releases_that_fit).

pub mod composer;

mod audience;
mod file;
mod fit;
mod signature;
mod updater;
mod version;

use serde::{Deserialize, Serialize};

pub use audience::{Audience, AudienceChange, Channel};
pub use file::{Arch, Archive, FILE_BYTES_MAX, FileKind, Installer, Platform, ReleaseFile};
pub use fit::{Coverage, Installation, Offer};
pub use signature::Signature;
pub use updater::{TauriBundle, Updater};
pub use version::Version;
pub(crate) use version::check_version;

use crate::{Digest, FileId, ProductId, ReleaseId, Timestamp, VaultRef};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Release {
    pub id: ReleaseId,
    pub product_id: ProductId,
    pub version: String,
    /// The changelog and the description. They are long, so they stay out of the brand's state.
    pub notes: VaultRef,
    pub compatibility: Compatibility,
    pub audience: Audience,
    /// In the order of their uploads. There is at least one.
    pub files: Vec<ReleaseFile>,
    pub published_at: Timestamp,
    /// Earlier than `published_at` if this version was withdrawn and published again. Licenses keep what they covered.
    pub first_published_at: Timestamp,
}

/// A release with its first file, as `ReleasePublished` has it. That file has the release's id.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Publication {
    pub id: ReleaseId,
    pub product_id: ProductId,
    pub version: String,
    pub sha256: Digest,
    pub size_bytes: u64,
    pub notes: VaultRef,
    #[serde(rename = "platform")]
    pub compatibility: Compatibility,
}

/// The versions of WordPress and PHP that a release runs on.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Compatibility {
    /// The minimum WordPress version.
    pub requires: Option<String>,
    pub requires_php: Option<String>,
    /// The newest WordPress version that the release was tested on.
    pub tested: Option<String>,
}

impl Compatibility {
    /// Each under the name that requests give it.
    pub(crate) fn fields(&self) -> [(&'static str, Option<&str>); 3] {
        [("requires", &self.requires), ("requires_php", &self.requires_php), ("tested", &self.tested)]
            .map(|(name, version)| (name, version.as_deref()))
    }
}

impl Release {
    /// An event of version 1 has neither `audience` nor `kind`: its file is a zip, for everyone on its version's channel.
    pub fn new(
        publication: Publication,
        audience: Option<Audience>,
        kind: Option<FileKind>,
        published_at: Timestamp,
    ) -> Self {
        let Publication { id, product_id, version, sha256, size_bytes, notes, compatibility } = publication;
        let kind = kind.unwrap_or(FileKind::Archive(Archive::default()));
        Self {
            id,
            product_id,
            audience: audience.unwrap_or_else(|| Audience::default_for(&version)),
            version,
            notes,
            compatibility,
            files: vec![ReleaseFile { id: FileId(id.0), size_bytes, sha256, kind }],
            published_at,
            first_published_at: published_at,
        }
    }

    /// Its zip for every platform, if it has one.
    pub fn archive(&self) -> Option<&Archive> {
        self.files.iter().find_map(ReleaseFile::archive)
    }

    pub fn is_newer_than(&self, installed: &str) -> bool {
        Version::of(&self.version) > Version::of(installed)
    }
}
