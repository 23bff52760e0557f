//! A Composer 2 repository of the packages that a customer's keys pay for.

use std::collections::{BTreeMap, BTreeSet};

use axum::Json;
use axum::http::{HeaderMap, StatusCode};
use axum::response::Response;
use ledger_domain::Refusal;
use ledger_domain::release::composer::{Manifest, package_version};
use ledger_domain::release::{Channel, Installation, Offer, Updater};
use serde::{Deserialize, Serialize};
use serde_json::json;
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::{FeedCaller, forbidden};
use crate::App;
use crate::error::{ApiError, Result};
use crate::extract::{Query, Segment, Segments};
use crate::routes::schemas::Time;
use crate::updates::Licensee;

/// Composer keeps one credential for each host, so that may list several keys.
const KEYS_MAX: usize = 20;

pub fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new()
        .routes(routes!(composer_repository))
        .routes(routes!(composer_package))
        .routes(routes!(composer_download))
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
struct ComposerRepository {
    metadata_url: String,
    available_packages: BTreeSet<String>,
}

/// Composer 2's repository
///
/// The credential is a license key, or several with commas between them. No seat is needed. A package is listed even
/// if its license is unusable, so that Composer reports the cause instead of looking for that name elsewhere.
#[utoipa::path(
    get, path = "/feeds/composer/packages.json", tag = "Update feeds", security(("license_key" = [])),
    responses((status = OK, body = ComposerRepository))
)]
async fn composer_repository(caller: FeedCaller) -> Result<Json<ComposerRepository>> {
    let mut available_packages = BTreeSet::new();
    for licensee in licensees(&caller).await? {
        available_packages.extend(licensee.brand.composer_packages(licensee.product()?));
    }
    let metadata_url = format!("{}/packages/%package%.json", base_url(&caller));
    Ok(Json(ComposerRepository { metadata_url, available_packages }))
}

#[derive(Serialize, ToSchema)]
struct ComposerPackages {
    /// The package's name, with a `composer.json` for each version.
    #[schema(value_type = HashMap<String, Vec<Object>>)]
    packages: BTreeMap<String, Vec<Manifest>>,
}

/// A package in Composer 2's repository
///
/// The versions that the license covers. 403 if it is unusable.
#[utoipa::path(
    get, path = "/feeds/composer/packages/{vendor}/{file}", tag = "Update feeds", security(("license_key" = [])),
    params(("vendor" = String, Path), ("file" = String, Path, description = "`NAME.json` or `NAME~dev.json`")),
    responses((status = OK, body = ComposerPackages))
)]
async fn composer_package(
    caller: FeedCaller,
    Segments(Segment(vendor), Segment(file)): Segments,
) -> Result<Json<ComposerPackages>> {
    let stem = file.strip_suffix(".json").ok_or(Refusal::ReleaseNotFound)?;
    let name = format!("{vendor}/{}", stem.trim_end_matches("~dev"));
    let licensees = usable_licensees(&caller, &name).await?;
    // Composer takes a pre-release only where the project's own stability allows it.
    let installation = Installation {
        channel: Some(Channel::beta()),
        updater: Updater::Composer,
        instance: caller.instance.as_ref(),
        ..Installation::default()
    };
    let (mut versions, mut listed) = (Vec::new(), BTreeSet::new());
    // That second file is for branches, and a release is none.
    for licensee in licensees.iter().filter(|_| !stem.ends_with("~dev")) {
        let offers = licensee.releases_that_fit(&installation)?.into_iter().map(|offer| offer.release);
        let releases = Vec::from_iter(
            offers.filter(|release| licensee.brand.composer_name(release).as_ref() == Some(&name)),
        );
        for view in caller.app.releases.views(&releases).await? {
            let release = view.release;
            let Some(mut version) = package_version(&release, view.notes.composer) else { continue };
            // The link goes into composer.lock, so it is permanent and holds no secret.
            let url = format!(
                "{}/files/{name}.zip?version={}",
                base_url(&caller),
                release.version.replace('+', "%2B")
            );
            let shasum = release.archive().and_then(|archive| archive.sha1.as_ref());
            version.insert("name".to_owned(), json!(name));
            version.insert("time".to_owned(), json!(Time::in_seconds(release.published_at)));
            version.insert("dist".to_owned(), json!({"type": "zip", "url": url, "shasum": shasum}));
            if listed.insert(version["version"].to_string()) {
                versions.push(version);
            }
        }
    }
    Ok(Json(ComposerPackages { packages: BTreeMap::from([(name, versions)]) }))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct ComposerFileQuery {
    version: String,
}

/// Download a package from Composer 2's repository
///
/// 403 if the license is unusable, or does not cover the version.
#[utoipa::path(
    get, path = "/feeds/composer/files/{vendor}/{file}", tag = "Update feeds", security(("license_key" = [])),
    params(("vendor" = String, Path), ("file" = String, Path, description = "`NAME.zip`"), ComposerFileQuery),
    responses((status = OK, content_type = "application/zip", description = "The package"))
)]
async fn composer_download(
    caller: FeedCaller,
    Segments(Segment(vendor), Segment(file)): Segments,
    Query(ComposerFileQuery { version }): Query<ComposerFileQuery>,
    headers: HeaderMap,
) -> Result<Response> {
    let name = format!("{vendor}/{}", file.strip_suffix(".zip").ok_or(Refusal::ReleaseNotFound)?);
    let mut refusal = ApiError::from(Refusal::ReleaseNotFound);
    for Licensee { held, brand, .. } in usable_licensees(&caller, &name).await? {
        let release = brand.release(held.product.id, &version).ok();
        let release = release.filter(|release| brand.composer_name(release).as_ref() == Some(&name));
        let Some(Offer { release, file }) = release.and_then(|release| Updater::Composer.offer(release))
        else {
            continue;
        };
        match held.license.coverage().require(release) {
            Ok(()) => {
                return caller
                    .app
                    .send_release(caller.app.download_links.ticket(&held.license, file.id).await?, &headers)
                    .await;
            }
            Err(uncovered) => refusal = with_warning(forbidden(uncovered)),
        }
    }
    Err(refusal)
}

fn base_url(caller: &FeedCaller) -> String {
    format!("{}/api/v1/feeds/composer", caller.app.settings.public_url)
}

/// Every license on the caller's keys.
async fn licensees(caller: &FeedCaller) -> Result<Vec<Licensee>> {
    let (app, keys) =
        (&caller.app, Vec::from_iter(caller.credential.split(',').filter(|key| !key.trim().is_empty())));
    if keys.len() > KEYS_MAX {
        return Err(with_warning(ApiError::invalid(
            "Authorization",
            format!("must have at most {KEYS_MAX} keys"),
        )));
    }
    let mut licensees = Vec::new();
    for (number, key) in (1..).zip(&keys) {
        let key = caller.look_up(key).await.map_err(|mut error| {
            if keys.len() > 1 && error.status == StatusCode::UNAUTHORIZED {
                error.message += &format!(" (key {number} of {})", keys.len());
            }
            with_warning(error)
        })?;
        let status = app.status.check(&caller.holder, &key, None, None).await;
        for held in status.map_err(|error| with_warning(forbidden(error)))?.licenses {
            licensees.push(Licensee {
                key: key.clone(),
                brand: app.brands.get(held.license.brand).await?,
                held,
            });
        }
    }
    Ok(licensees)
}

/// The licenses that give the package now. If the caller has only others, the first one's refusal.
async fn usable_licensees(caller: &FeedCaller, package: &str) -> Result<Vec<Licensee>> {
    let (mut usable, mut refusal) = (Vec::new(), None);
    for licensee in licensees(caller).await? {
        let product = licensee.product()?;
        if licensee.brand.composer_packages(product).contains(package) {
            let standing = licensee.held.license.standing();
            match standing.require_usable(caller.app.clock.now()).and(product.require_download_without_seat())
            {
                Ok(()) => usable.push(licensee),
                Err(own) => refusal = refusal.or(Some(own)),
            }
        }
    }
    match refusal {
        _ if !usable.is_empty() => Ok(usable),
        Some(refusal) => Err(with_warning(forbidden(refusal))),
        None => Err(Refusal::ReleaseNotFound.into()),
    }
}

/// Of an error's body, Composer prints only a `warning` at its top.
fn with_warning(error: ApiError) -> ApiError {
    let warning = error.message.clone();
    error.with("warning", warning)
}
