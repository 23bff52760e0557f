//! Asks which release this installation may have.

use std::env::consts::{ARCH, OS};
use std::time::SystemTime;

use serde_json::Value;

use crate::document::{field, time};
use crate::{Client, Error, Flaw};

/// The server's answer to an update check. It is not signed.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Update {
    /// The newest release that fits the license and this system. It may be the one that is installed.
    pub release: Option<Release>,
    /// Whether the release is newer than the `version` setting; `None` without either.
    pub is_newer: Option<bool>,
    /// Good for 24 hours. `None` if there is no release, or a `refusal`.
    pub download_url: Option<String>,
    /// Why there is no download, such as `NOT_ACTIVATED` or `UPDATES_ENDED`.
    pub refusal: Option<String>,
    /// The highest version of all, which the license may not cover.
    pub latest_version: Option<String>,
    pub updates_until: Option<SystemTime>,
}

/// A release, and its file for this system.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Release {
    pub version: String,
    pub channel: Option<String>,
    pub changelog: String,
    pub size_bytes: u64,
    pub sha256: String,
    pub file_name: Option<String>,
    /// The vendor's own signature of the file, if one was published.
    pub signature: Option<String>,
}

impl Client {
    /// Asks for the newest release on a channel, which is `stable` by default. Needs the server.
    pub fn check_for_update(&self, key: &str, channel: Option<&str>) -> Result<Update, Error> {
        let mut request = self.request(key, "instance_identifier");
        request["version"] = self.config.version.as_deref().into();
        request["format"] = self.config.update_format.as_deref().into();
        request["channel"] = channel.into();
        request["platform"] = self.config.platform.as_deref().unwrap_or(OS).into();
        request["arch"] = self.config.arch.as_deref().unwrap_or(ARCH).into();
        let answer = self.ask(key, "/products/updates", &request, None)?;
        read_update(&answer).map_err(|_| Error::Unreachable("the answer is no update check".to_owned()))
    }
}

fn read_update(answer: &Value) -> Result<Update, Flaw> {
    let release = answer.get("release").ok_or(Flaw::Malformed)?;
    Ok(Update {
        release: (!release.is_null()).then(|| read_release(release, &answer["file"])).transpose()?,
        is_newer: field(answer, "is_newer")?,
        download_url: field(answer, "download_url")?,
        refusal: field(answer, "refusal")?,
        latest_version: field(answer, "latest_version")?,
        updates_until: time(answer, "updates_until")?,
    })
}

fn read_release(release: &Value, file: &Value) -> Result<Release, Flaw> {
    Ok(Release {
        version: field(release, "version")?,
        channel: field(release, "channel")?,
        changelog: field(release, "changelog")?,
        size_bytes: field(release, "size_bytes")?,
        sha256: field(release, "sha256")?,
        file_name: field(file, "name")?,
        signature: field(file, "signature")?,
    })
}
