//! The files of a release.

use serde::{Deserialize, Serialize};

use super::{Signature, check_version};
use crate::{Digest, FileId, Refusal, text};

pub const FILE_BYTES_MAX: u64 = 2 << 30;
/// Endings of several parts. Longer ones come first.
const COMPOUND_FORMATS: [&str; 5] = ["appimage.tar.gz", "app.tar.gz", "tar.gz", "nsis.zip", "msi.zip"];
/// What builds leave beside an installer. Published by mistake, one would be offered as the update.
const SIDE_FORMATS: [&str; 4] = ["blockmap", "sig", "yml", "json"];

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ReleaseFile {
    pub id: FileId,
    pub size_bytes: u64,
    pub sha256: Digest,
    pub kind: FileKind,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum FileKind {
    Archive(Archive),
    Installer(Installer),
}

/// A zip for every platform, such as a plugin. Nothing is known of one whose event has version 1.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Archive {
    /// In hex. Composer checks it.
    pub sha1: Option<String>,
    /// The path of the file that has WordPress's header, such as `forms/forms.php`.
    pub main_file: Option<String>,
    /// The name in its `composer.json`.
    pub composer_name: Option<String>,
}

/// A build for one platform.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Installer {
    pub name: String,
    pub platform: Platform,
    /// `None` for a universal build.
    pub arch: Option<Arch>,
    /// In Base64. electron-updater checks it.
    pub sha512: String,
    pub signature: Option<Signature>,
    /// The app's `CFBundleVersion`, by which Sparkle compares.
    pub build: Option<String>,
    pub minimum_system_version: Option<String>,
}

/// Each is also read under the names that Node, Python and Tauri give it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, strum::EnumString, strum::Display)]
#[serde(rename_all = "snake_case")]
#[strum(ascii_case_insensitive)]
pub enum Platform {
    #[strum(to_string = "windows", serialize = "win32", serialize = "win")]
    Windows,
    #[strum(to_string = "macos", serialize = "darwin", serialize = "mac")]
    Macos,
    #[strum(to_string = "linux")]
    Linux,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, strum::EnumString, strum::Display)]
#[serde(rename_all = "snake_case")]
#[strum(ascii_case_insensitive)]
pub enum Arch {
    #[strum(to_string = "x86_64", serialize = "x64", serialize = "amd64")]
    X86_64,
    #[strum(to_string = "aarch64", serialize = "arm64")]
    Aarch64,
    #[strum(to_string = "i686", serialize = "i386", serialize = "x86", serialize = "ia32")]
    I686,
    #[strum(to_string = "armv7", serialize = "armv7l", serialize = "arm")]
    Armv7,
}

impl Platform {
    pub fn parse(name: &str) -> Result<Self, String> {
        name.parse().map_err(|_| "must be windows, macos or linux".to_owned())
    }
}

impl Arch {
    pub fn parse(name: &str) -> Result<Self, String> {
        name.parse().map_err(|_| "must be x86_64, aarch64, i686 or armv7".to_owned())
    }
}

impl ReleaseFile {
    pub fn archive(&self) -> Option<&Archive> {
        if let FileKind::Archive(archive) = &self.kind { Some(archive) } else { None }
    }

    pub fn installer(&self) -> Option<&Installer> {
        if let FileKind::Installer(installer) = &self.kind { Some(installer) } else { None }
    }

    pub fn signature(&self) -> Option<&str> {
        self.installer()?.signature.as_ref().map(Signature::as_str)
    }

    /// The ending of its name in lower case, such as `exe` or `app.tar.gz`.
    pub fn format(&self) -> String {
        self.installer().map_or("zip".to_owned(), Installer::format)
    }
}

impl Installer {
    pub fn format(&self) -> String {
        let name = self.name.to_ascii_lowercase();
        let ends_with = |format: &&str| name.strip_suffix(*format).is_some_and(|stem| stem.ends_with('.'));
        let last = name.rsplit_once('.').map_or("", |(_, ending)| ending);
        COMPOUND_FORMATS.into_iter().find(ends_with).unwrap_or(last).to_owned()
    }

    pub fn arch_name(&self) -> String {
        self.arch.map_or("universal".to_owned(), |arch| arch.to_string())
    }

    /// A release has one file for each platform, architecture and format.
    pub(crate) fn is_rival_of(&self, other: &Self) -> bool {
        (self.platform, self.arch, self.format()) == (other.platform, other.arch, other.format())
    }

    pub(crate) fn check(&self, version: &str) -> Result<(), Refusal> {
        self.check_name().map_err(Refusal::invalid("file"))?;
        for (field, version) in
            [("build", &self.build), ("minimum_system_version", &self.minimum_system_version)]
        {
            version.as_deref().map_or(Ok(()), check_version).map_err(Refusal::invalid(field))?;
        }
        let check = |signature: &Signature| signature.check(self, version);
        self.signature.iter().try_for_each(check).map_err(Refusal::invalid("signature"))
    }

    fn check_name(&self) -> Result<(), String> {
        text::check_name(&self.name).map_err(|problem| format!("has a name that {problem}"))?;
        if self.name.starts_with('.') || self.name.contains(|c: char| c.is_control() || "/\\".contains(c)) {
            return Err("must have a plain name, without a folder or a leading dot".to_owned());
        }
        if SIDE_FORMATS.contains(&self.format().as_str()) {
            return Err(format!("must be the build itself, and not the .{} file beside it", self.format()));
        }
        Ok(())
    }
}
