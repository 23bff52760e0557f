use axum::Json;
use axum::extract::{Request, State};
use ledger_app::identity::{Access, Manager, Reader};
use ledger_app::releases::ReleaseView;
use ledger_domain::release::{self, AudienceChange, Channel, FILE_BYTES_MAX};
use ledger_store::RequestContext;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::schemas::{Time, convert_all};
use super::{Created, PaginationQuery, created};
use crate::App;
use crate::error::{ApiError, Result};
use crate::extract::{As, Body, Query, Segment, Segments};
use crate::idempotency::idempotency_from_header;
use crate::publishing::{INSTALLER_FIELDS, RELEASE_FIELDS};

pub fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new()
        .routes(routes!(publish_release, list_releases))
        .routes(routes!(change_release, withdraw_release))
}

/// Describes the form; it is read part by part.
#[derive(ToSchema)]
#[expect(dead_code)]
struct ReleaseForm {
    /// For a WordPress plugin or theme, this and the notes and requirements are read from the zip if they are left out.
    #[schema(example = "1.4.2")]
    version: Option<String>,
    /// Up to 2 GiB. Without `platform`, a zip.
    #[schema(format = Binary)]
    file: String,
    /// By default `stable`, or `beta` for a pre-release.
    channel: Option<String>,
    /// The share of installations that is offered it, from 0 to 100; 100 by default.
    rollout_percent: Option<u32>,
    /// Plain text of up to 64 KiB.
    changelog: Option<String>,
    description: Option<String>,
    /// The oldest WordPress that it runs on.
    requires: Option<String>,
    requires_php: Option<String>,
    /// The newest WordPress that it was tried on.
    tested: Option<String>,
    /// `windows`, `macos` or `linux`.
    platform: Option<String>,
    /// Required with `platform`: `x86_64`, `aarch64`, `i686`, `armv7` or `universal`.
    arch: Option<String>,
    /// The content of Tauri's `.sig` file, or what Sparkle's `sign_update` prints.
    signature: Option<String>,
    /// For Sparkle: the app's `CFBundleVersion`, if that is not `version`.
    build: Option<String>,
    /// For Sparkle the version of macOS, and for electron-updater that of the kernel.
    minimum_system_version: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub struct Release {
    version: String,
    channel: String,
    /// Its channel is not `stable`.
    is_beta: bool,
    rollout_percent: u32,
    /// Plain text.
    changelog: String,
    description: String,
    requires: Option<String>,
    requires_php: Option<String>,
    tested: Option<String>,
    /// Of its first file, as is `sha256`.
    size_bytes: u64,
    sha256: String,
    files: Vec<ReleaseFile>,
    published_at: Time,
}

impl Release {
    /// With the size and hash of `file` in place of its first file's.
    pub fn with_file(
        ReleaseView { release, notes }: ReleaseView,
        file: Option<&release::ReleaseFile>,
    ) -> Self {
        let file = file.or(release.files.first());
        Self {
            size_bytes: file.map_or(0, |file| file.size_bytes),
            sha256: file.map(|file| file.sha256.to_string()).unwrap_or_default(),
            files: release.files.iter().map(Into::into).collect(),
            version: release.version,
            channel: release.audience.channel.to_string(),
            is_beta: !release.audience.channel.is_stable(),
            rollout_percent: release.audience.rollout_percent,
            changelog: notes.changelog,
            description: notes.description,
            requires: release.compatibility.requires,
            requires_php: release.compatibility.requires_php,
            tested: release.compatibility.tested,
            published_at: Time(release.published_at),
        }
    }
}

impl From<ReleaseView> for Release {
    fn from(view: ReleaseView) -> Self {
        Self::with_file(view, None)
    }
}

#[derive(Serialize, ToSchema)]
pub struct ReleaseFile {
    /// `null` for a zip for every platform, as are `platform` and `arch`.
    name: Option<String>,
    platform: Option<String>,
    arch: Option<String>,
    size_bytes: u64,
    sha256: String,
    /// The vendor's own, in Base64.
    signature: Option<String>,
    build: Option<String>,
    minimum_system_version: Option<String>,
}

impl From<&release::ReleaseFile> for ReleaseFile {
    fn from(file: &release::ReleaseFile) -> Self {
        let installer = file.installer();
        Self {
            name: installer.map(|own| own.name.clone()),
            platform: installer.map(|own| own.platform.to_string()),
            arch: installer.map(|own| own.arch_name()),
            size_bytes: file.size_bytes,
            sha256: file.sha256.to_string(),
            signature: file.signature().map(str::to_owned),
            build: installer.and_then(|own| own.build.clone()),
            minimum_system_version: installer.and_then(|own| own.minimum_system_version.clone()),
        }
    }
}

/// Publish a release
///
/// The first file of a version publishes it, for all editions, and each further one with a `platform` joins it. 409
/// `RELEASE_ALREADY_EXISTS` if the version has a file for that platform and architecture with the same ending, or if
/// a further file has no `platform`.
#[utoipa::path(
    post, path = "/brands/products/{slug}/releases", tag = "Products", security(("api_key" = [])),
    params(("slug" = String, Path)), request_body(content = ReleaseForm, content_type = "multipart/form-data"),
    responses((status = CREATED, body = Release))
)]
async fn publish_release(
    State(app): State<App>,
    As(manager): As<Manager>,
    axum::Extension(request_context): axum::Extension<RequestContext>,
    Segment(slug): Segment,
    request: Request,
) -> Result<Created<Release>> {
    manager.brand().product(&slug)?;
    let (method, uri, headers) = (request.method().clone(), request.uri().clone(), request.headers().clone());
    let upload = app.uploads.read(request, FILE_BYTES_MAX).await?;
    let known = [&RELEASE_FIELDS[..], &INSTALLER_FIELDS].concat();
    let mut names = upload.fields.iter().map(|field| &field.0).chain(upload.files.keys());
    if let Some(unknown) = names.find(|name| !known.contains(&name.as_str())) {
        return Err(ApiError::invalid(unknown, format!("is not one of {}", known.join(", "))));
    }
    // What a signing step that failed leaves. Without a signature, the build would never be offered.
    let is_empty_file =
        upload.file_names.contains_key("signature") && !upload.files.contains_key("signature");
    if is_empty_file || upload.fields.iter().any(|(name, text)| name == "signature" && text.trim().is_empty())
    {
        return Err(ApiError::invalid("signature", "is empty; leave it out for a build that has none"));
    }
    let request_context = RequestContext {
        idempotency: idempotency_from_header(&method, &uri, &headers, &upload.hash)?,
        ..request_context
    };
    Ok(created(
        app.publish_release(&Access::clone(&manager).into_manager(request_context)?, &slug, upload).await?,
    ))
}

#[derive(Serialize, ToSchema)]
struct Releases {
    releases: Vec<Release>,
    next_cursor: Option<String>,
}

/// List a product's releases
#[utoipa::path(
    get, path = "/brands/products/{slug}/releases", tag = "Products", security(("api_key" = [])),
    params(("slug" = String, Path), PaginationQuery), responses((status = OK, body = Releases))
)]
async fn list_releases(
    State(app): State<App>,
    As(reader): As<Reader>,
    Segment(slug): Segment,
    Query(query): Query<PaginationQuery>,
) -> Result<Json<Releases>> {
    let page = app.releases.list(&reader, &slug, query.pagination()?).await?;
    Ok(Json(Releases { releases: convert_all(page.items), next_cursor: page.next_cursor }))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct ReleaseChange {
    /// A pre-release cannot be `stable`.
    #[schema(value_type = Option<String>)]
    channel: Option<Channel>,
    /// From 0 to 100. Raising it keeps the installations that were in it.
    rollout_percent: Option<u32>,
}

/// Change a release's channel or rollout
#[utoipa::path(
    patch, path = "/brands/products/{slug}/releases/{version}", tag = "Products", security(("api_key" = [])),
    params(("slug" = String, Path), ("version" = String, Path)), request_body = ReleaseChange,
    responses((status = OK, body = Release))
)]
async fn change_release(
    State(app): State<App>,
    As(manager): As<Manager>,
    Segments(Segment(slug), Segment(version)): Segments,
    Body(ReleaseChange { channel, rollout_percent }): Body<ReleaseChange>,
) -> Result<Json<Release>> {
    let change = AudienceChange { channel, rollout_percent };
    Ok(Json(app.releases.change_audience(&manager, &slug, version, change).await?.into()))
}

/// Withdraw a release
///
/// Its files are deleted, and the links to them stop working.
#[utoipa::path(
    delete, path = "/brands/products/{slug}/releases/{version}", tag = "Products", security(("api_key" = [])),
    params(("slug" = String, Path), ("version" = String, Path)), responses((status = OK, body = Release))
)]
async fn withdraw_release(
    State(app): State<App>,
    As(manager): As<Manager>,
    Segments(Segment(slug), Segment(version)): Segments,
) -> Result<Json<Release>> {
    Ok(Json(app.releases.withdraw(&manager, &slug, version).await?.into()))
}
