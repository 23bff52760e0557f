//! The vendor's own signature of a file. The ledger has no public key to verify it with: the installed app has.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::{Deserialize, Serialize};

use super::{Installer, Platform, Updater, Version};

const CHARS_MAX: usize = 2_000;
const ED25519_BYTES: usize = 64;
/// An algorithm's tag and a key's id come first.
const MINISIGN_BYTES: usize = 2 + 8 + ED25519_BYTES;

/// Each holds Base64, as its updater reads it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Signature {
    /// Of a whole minisign signature file.
    Tauri(String),
    /// Of an Ed25519 signature.
    Sparkle(String),
}

impl Signature {
    /// Reads Tauri's `.sig` file, or what Sparkle's `sign_update` prints with or without `-p`.
    pub fn parse(text: &str) -> Result<Self, String> {
        let attribute = text.split_once("edSignature=\"").and_then(|(_, rest)| rest.split('"').next());
        let encoded = String::from_iter(attribute.unwrap_or(text).split_whitespace());
        if decoded_length(&encoded) == Some(ED25519_BYTES) {
            Ok(Self::Sparkle(encoded))
        } else if encoded.len() <= CHARS_MAX && trusted_comment(&encoded).is_some() {
            Ok(Self::Tauri(encoded))
        } else {
            Err("must be the content of Tauri's .sig file, or what Sparkle's sign_update prints".to_owned())
        }
    }

    pub fn as_str(&self) -> &str {
        let (Self::Tauri(encoded) | Self::Sparkle(encoded)) = self;
        encoded
    }

    /// Refuses what its updater would refuse on every customer's machine, or would never be offered.
    pub(super) fn check(&self, installer: &Installer, version: &str) -> Result<(), String> {
        let Self::Tauri(encoded) = self else {
            return match installer.platform {
                Platform::Macos => Ok(()),
                other => Err(format!("is Sparkle's, which updates macos, and the file is for {other}")),
            };
        };
        let Some(semver) = Version::as_semver(version) else {
            return Err(format!("is Tauri's, which needs a semantic version such as 1.4.2, not {version}"));
        };
        if !Updater::tauri_installs(installer) {
            return Err(format!(
                "is Tauri's, which installs no .{} file on {}",
                installer.format(),
                installer.platform
            ));
        }
        let comment = trusted_comment(encoded).unwrap_or_default();
        match comment.split('\t').find_map(|field| field.strip_prefix("version:")) {
            Some(signed) if signed != semver => Err(format!("was made for version {signed}, not {semver}")),
            _ => Ok(()),
        }
    }
}

fn decoded_length(encoded: &str) -> Option<usize> {
    BASE64_STANDARD.decode(encoded).ok().map(|bytes| bytes.len())
}

/// `None` unless `encoded` is a whole minisign signature file.
fn trusted_comment(encoded: &str) -> Option<String> {
    let file = String::from_utf8(BASE64_STANDARD.decode(encoded).ok()?).ok()?;
    let [_, of_file, comment, of_comment] = Vec::from_iter(file.lines())[..] else { return None };
    let is_whole = [of_file, of_comment].map(decoded_length) == [Some(MINISIGN_BYTES), Some(ED25519_BYTES)];
    comment.strip_prefix("trusted comment: ").filter(|_| is_whole).map(str::to_owned)
}
