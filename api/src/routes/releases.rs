use axum::Json;
use axum::extract::{Request, State};
use ledger_app::identity::{Access, Manager, Reader};
use ledger_app::releases::{NewRelease, PACKAGE_BYTES_MAX, ReleaseNotes, ReleaseView};
use ledger_domain::brand::Platform;
use ledger_domain::wordpress::Details;
use ledger_store::RequestContext;
use serde::Serialize;
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::schemas::{Time, convert_all};
use super::{Created, PaginationQuery, created};
use crate::error::{ApiError, Result};
use crate::extract::{As, Query, Segment, Segments};
use crate::idempotency::idempotency_from_header;
use crate::upload::Upload;
use crate::zip_check::checked_zip;
use crate::{App, AppState};

const FIELDS: [&str; 7] =
    ["version", "file", "changelog", "description", "requires", "requires_php", "tested"];

pub fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new().routes(routes!(publish_release, list_releases)).routes(routes!(withdraw_release))
}

impl AppState {
    pub(crate) async fn publish_release(
        &self,
        manager: &Manager,
        product_slug: &str,
        mut upload: Upload,
    ) -> Result<ReleaseView> {
        let mut text = async |name: &str| {
            let text = upload.take_text(name).await?;
            Ok::<_, ApiError>(Some(text.trim().replace("\r\n", "\n")).filter(|text| !text.is_empty()))
        };
        let given = Details {
            version: text("version").await?,
            changelog: text("changelog").await?,
            description: text("description").await?,
            requires: text("requires").await?,
            requires_php: text("requires_php").await?,
            tested: text("tested").await?,
        };
        let package = upload
            .files
            .remove("file")
            .ok_or_else(|| ApiError::invalid("file", "must be the release's zip"))?;
        let zip = checked_zip(package, given).await?;
        let Details { version, changelog, description, requires, requires_php, tested } = zip.details;
        let new = NewRelease {
            version: version.ok_or_else(|| ApiError::invalid("version", "must not be empty"))?,
            notes: ReleaseNotes {
                changelog: changelog.unwrap_or_default(),
                description: description.unwrap_or_default(),
            },
            platform: Platform { requires, requires_php, tested },
        };
        Ok(self.releases.publish(manager, product_slug, new, zip.file).await?)
    }
}

/// Describes the form; it is read part by part.
#[derive(ToSchema)]
#[expect(dead_code)]
struct ReleaseForm {
    #[schema(example = "1.4.2")]
    version: String,
    /// A zip of up to 100 MiB. For WordPress, its top folder is the plugin's.
    #[schema(format = Binary)]
    file: String,
    /// Plain text of up to 64 KiB.
    changelog: Option<String>,
    description: Option<String>,
    /// The oldest WordPress that it runs on.
    requires: Option<String>,
    requires_php: Option<String>,
    /// The newest WordPress that it was tried on.
    tested: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub struct Release {
    version: String,
    is_beta: bool,
    /// Plain text.
    changelog: String,
    description: String,
    requires: Option<String>,
    requires_php: Option<String>,
    tested: Option<String>,
    size_bytes: u64,
    sha256: String,
    published_at: Time,
}

impl From<ReleaseView> for Release {
    fn from(ReleaseView { release, published_at, notes }: ReleaseView) -> Self {
        Self {
            is_beta: release.is_beta(),
            version: release.version,
            changelog: notes.changelog,
            description: notes.description,
            requires: release.platform.requires,
            requires_php: release.platform.requires_php,
            tested: release.platform.tested,
            size_bytes: release.size_bytes,
            sha256: release.sha256.to_string(),
            published_at: Time(published_at),
        }
    }
}

/// Publish a release
///
/// The highest version is offered, to all editions. 409 `RELEASE_ALREADY_EXISTS` if the product has this version.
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
    let upload = app.uploads.read(request, PACKAGE_BYTES_MAX).await?;
    let mut names = upload.fields.iter().map(|field| &field.0).chain(upload.files.keys());
    if let Some(unknown) = names.find(|name| !FIELDS.contains(&name.as_str())) {
        return Err(ApiError::invalid(unknown, format!("is not one of {}", FIELDS.join(", "))));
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

/// Withdraw a release
///
/// Its file is deleted, and the links to it stop working.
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
