//! electron-updater's generic provider.

use axum::Json;
use ledger_domain::Refusal;
use ledger_domain::release::{Arch, Channel, Installation, Installer, Offer, Platform, Updater, Version};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::{FeedCaller, forbidden, optional_arch};
use crate::App;
use crate::error::{ApiError, Result};
use crate::extract::{Query, Segment, Segments};
use crate::routes::schemas::Time;

pub fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new().routes(routes!(electron_updater_feed))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct ElectronQuery {
    /// The installed version. With it, the app is never offered an older one, and gets no error if nothing fits.
    version: Option<String>,
    /// `process.arch`. On Linux, the file's name says it.
    arch: Option<String>,
}

/// It is JSON, which YAML includes.
#[derive(Default, Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct ElectronUpdate {
    version: String,
    files: Vec<ElectronFile>,
    #[serde(skip_serializing_if = "Option::is_none")]
    release_date: Option<Time>,
    /// Plain text.
    release_notes: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    minimum_system_version: Option<String>,
}

#[derive(Serialize, ToSchema)]
struct ElectronFile {
    url: String,
    sha512: String,
    size: u64,
}

/// electron-updater's feed
///
/// The app's base URL is this path without `{file}`. 401 for an unknown key, 403 as for a download, and 404
/// `RELEASE_NOT_FOUND` if nothing fits and the query has no `version`.
#[utoipa::path(
    get, path = "/feeds/electron/{product}/{file}", tag = "Update feeds", security(("license_key" = [])),
    params(
        ("product" = String, Path, description = "The product's slug"),
        ("file" = String, Path, description = "Such as `latest.yml`, `beta-mac.yml` or `latest-linux-arm64.yml`"),
        ("X-Instance-Identifier" = String, Header, description = "The identifier that holds the seat"), ElectronQuery
    ),
    responses((status = OK, body = ElectronUpdate))
)]
async fn electron_updater_feed(
    caller: FeedCaller,
    Segments(Segment(product), Segment(file)): Segments,
    Query(query): Query<ElectronQuery>,
) -> Result<Json<ElectronUpdate>> {
    let (channel, platform, linux_arch) = read_file_name(&file).map_err(Refusal::invalid("file"))?;
    let updater = Updater::Electron { platform, arch: linux_arch.or(optional_arch(query.arch.as_deref())?) };
    let not_semver = || ApiError::invalid("version", "must be a semantic version such as 1.4.2");
    // A space was a `+` that the app did not percent-encode.
    let installed = query
        .version
        .map(|version| Version::as_semver(&version.replace(' ', "+")).ok_or_else(not_semver))
        .transpose()?;
    let (app, instance, licensee) =
        (&caller.app, caller.instance.as_ref(), caller.licensee_with_seat(&product).await?);
    let installation = Installation { channel: Some(channel), updater, instance, ..Installation::default() };
    let Offer { release, file: best } = match (licensee.newest_release(&installation), installed) {
        (Ok(Some(offer)), Some(installed)) if offer.release.is_newer_than(&installed) => offer,
        // The protocol has no empty answer, and an app that sets its channel installs a lower version too.
        (_, Some(version)) => return Ok(Json(ElectronUpdate { version, ..ElectronUpdate::default() })),
        (newest, None) => newest.map_err(forbidden)?.ok_or(Refusal::ReleaseNotFound)?,
    };
    let mut files = Vec::new();
    for file in installation.updater.files_of(release) {
        let Some(installer) = file.installer() else { continue };
        let url =
            app.named_download_url(&licensee, instance, Offer { release, file }, &name_with_arch(installer))?;
        files.push(ElectronFile { url, sha512: installer.sha512.clone(), size: file.size_bytes });
    }
    Ok(Json(ElectronUpdate {
        version: Version::as_semver(&release.version).unwrap_or_default(),
        files,
        release_date: Some(Time(release.published_at)),
        release_notes: app.releases.view(release).await?.notes.changelog,
        minimum_system_version: best
            .installer()
            .and_then(|own| Version::as_semver(own.minimum_system_version.as_ref()?)),
    }))
}

/// Only on Linux does the name tell the architecture.
fn read_file_name(name: &str) -> Result<(Channel, Platform, Option<Arch>), String> {
    let stem = name.strip_suffix(".yml").ok_or("must be a name such as latest.yml")?;
    let (channel, platform, arch) = match (stem.strip_suffix("-mac"), stem.rsplit_once("-linux")) {
        (Some(channel), _) => (channel, Platform::Macos, None),
        (_, Some((channel, ""))) => (channel, Platform::Linux, Some(Arch::X86_64)),
        (_, Some((channel, arch))) => {
            (channel, Platform::Linux, Some(Arch::parse(arch.trim_start_matches('-'))?))
        }
        _ => (stem, Platform::Windows, None),
    };
    Ok((Channel::parse(channel)?, platform, arch))
}

/// On Windows and macOS, the updater tells architectures apart by Node's word for them in the URL.
fn name_with_arch(installer: &Installer) -> String {
    let word = match installer.arch.filter(|_| installer.platform != Platform::Linux) {
        Some(Arch::X86_64) => "x64",
        Some(Arch::Aarch64) => "arm64",
        Some(Arch::I686) => "ia32",
        Some(Arch::Armv7) | None => "",
    };
    match installer.name.rsplit_once('.') {
        Some((stem, ending)) if !stem.contains(word) => format!("{stem}-{word}.{ending}"),
        _ => installer.name.clone(),
    }
}
