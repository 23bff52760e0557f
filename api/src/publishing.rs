//! Reads the upload of a release's file, for the API and the console alike.

use ledger_app::identity::Manager;
use ledger_app::releases::{NewRelease, ReleaseNotes, ReleaseView};
use ledger_domain::Refusal;
use ledger_domain::release::{
    Arch, Archive, AudienceChange, Channel, Compatibility, FileKind, Installer, Platform, Signature, composer,
};
use ledger_domain::wordpress::Details;
use serde_json::Value;

use crate::AppState;
use crate::error::{ApiError, Result};
use crate::upload::Upload;
use crate::zip_check::checked_zip;

pub const RELEASE_FIELDS: [&str; 10] = [
    "version",
    "file",
    "channel",
    "rollout_percent",
    "changelog",
    "description",
    "requires",
    "requires_php",
    "tested",
    "platform",
];
/// These describe a build for one platform.
pub const INSTALLER_FIELDS: [&str; 4] = ["arch", "signature", "build", "minimum_system_version"];

impl AppState {
    pub async fn publish_release(
        &self,
        manager: &Manager,
        product_slug: &str,
        mut upload: Upload,
    ) -> Result<ReleaseView> {
        let mut details = Details {
            version: text(&mut upload, "version").await?,
            changelog: text(&mut upload, "changelog").await?,
            description: text(&mut upload, "description").await?,
            requires: text(&mut upload, "requires").await?,
            requires_php: text(&mut upload, "requires_php").await?,
            tested: text(&mut upload, "tested").await?,
        };
        let percent = |text: &str| {
            text.trim_end_matches(['%', ' ']).parse().map_err(|_| "must be from 0 to 100".to_owned())
        };
        let audience = AudienceChange {
            channel: parsed(&mut upload, "channel", Channel::parse).await?,
            rollout_percent: parsed(&mut upload, "rollout_percent", percent).await?,
        };
        let (installer, mut manifest) = (installer(&mut upload).await?, composer::Manifest::new());
        let missing = || ApiError::invalid("file", "must be the release's zip, or its build for a platform");
        let mut content = upload.files.remove("file").ok_or_else(missing)?;
        let kind = match installer {
            Some(installer) => FileKind::Installer(installer),
            None => {
                let zip = checked_zip(content, details).await?;
                (content, details) = (zip.file, zip.details);
                if let Some(text) = zip.composer_json.filter(|text| !text.trim().is_empty()) {
                    manifest = composer::read_manifest(&text).map_err(Refusal::invalid("file"))?;
                }
                let composer_name = manifest.get("name").and_then(Value::as_str).map(str::to_owned);
                FileKind::Archive(Archive { sha1: None, main_file: zip.main_file, composer_name })
            }
        };
        let Details { version, changelog, description, requires, requires_php, tested } = details;
        let new = NewRelease {
            version: version.ok_or_else(|| ApiError::invalid("version", "must not be empty"))?,
            notes: ReleaseNotes {
                changelog: changelog.unwrap_or_default(),
                description: description.unwrap_or_default(),
                composer: manifest,
            },
            compatibility: Compatibility { requires, requires_php, tested },
            audience,
            kind,
        };
        Ok(self.releases.publish(manager, product_slug, new, content).await?)
    }
}

/// `None` if the upload names no platform.
async fn installer(upload: &mut Upload) -> Result<Option<Installer>> {
    let Some(platform) = parsed(upload, "platform", Platform::parse).await? else {
        for field in INSTALLER_FIELDS {
            if text(upload, field).await?.is_some() {
                return Err(ApiError::invalid("platform", format!("must be given with {field}")));
            }
        }
        return Ok(None);
    };
    // Not a default: a build for one architecture that passed for universal would be installed on all.
    let arch = |name: &str| match name {
        "universal" => Ok(None),
        _ => Arch::parse(name).map(Some).map_err(|problem| format!("{problem}, or universal")),
    };
    let missing = || {
        ApiError::invalid("arch", "must be given with platform: x86_64, aarch64, i686, armv7 or universal")
    };
    Ok(Some(Installer {
        name: upload.file_names.remove("file").unwrap_or_default(),
        platform,
        arch: parsed(upload, "arch", arch).await?.ok_or_else(missing)?,
        sha512: String::new(),
        signature: parsed(upload, "signature", Signature::parse).await?,
        build: text(upload, "build").await?,
        minimum_system_version: text(upload, "minimum_system_version").await?,
    }))
}

/// `None` if it is absent or blank.
async fn text(upload: &mut Upload, name: &str) -> Result<Option<String>> {
    let text = ledger_domain::text::trim_pasted(&upload.take_text(name).await?).replace("\r\n", "\n");
    Ok(Some(text).filter(|text| !text.is_empty()))
}

async fn parsed<T>(
    upload: &mut Upload,
    name: &str,
    parse: impl FnOnce(&str) -> Result<T, String>,
) -> Result<Option<T>> {
    Ok(text(upload, name).await?.as_deref().map(parse).transpose().map_err(Refusal::invalid(name))?)
}
