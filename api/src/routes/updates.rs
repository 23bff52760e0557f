//! Update checks and release downloads, for installed products.

use axum::Json;
use axum::extract::State;
use axum::http::HeaderMap;
use axum::response::Response;
use ledger_app::identity::Holder;
use ledger_domain::release::{Channel, Installation, Offer, Updater};
use ledger_domain::{Instance, KeyText, Refusal};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::releases::{Release, ReleaseFile};
use super::schemas::Time;
use crate::App;
use crate::error::Result;
use crate::extract::{As, Body, RateLimitAddress, Segment, Segments};
use crate::key_lookup::PresentedKey;

pub fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new().routes(routes!(check_for_update)).routes(routes!(download_release))
}

#[derive(Deserialize, ToSchema)]
struct UpdateCheck {
    #[schema(value_type = String)]
    license_key: KeyText,
    #[schema(value_type = String, example = "https://example.com")]
    instance_identifier: Instance,
    /// Says which of the key's licenses is meant.
    product_slug: Option<String>,
    /// The installed one, for `is_newer`.
    version: Option<String>,
    /// `stable` by default. Every channel gets stable releases too, and `alpha` those of `beta`.
    #[schema(value_type = Option<String>)]
    channel: Option<Channel>,
    /// Short for the channel `beta`.
    beta: Option<bool>,
    /// `windows`, `macos` or `linux`. Without one of these, only a zip for every platform is offered.
    platform: Option<String>,
    /// `x86_64`, `aarch64`, `i686` or `armv7`. Without one of these, only a universal build is offered.
    arch: Option<String>,
    /// The ending of the file's name, such as `deb`, where a platform has several kinds.
    format: Option<String>,
    php_version: Option<String>,
    wp_version: Option<String>,
}

impl UpdateCheck {
    /// A client sends whatever its machine calls itself, so an unknown platform is no error.
    fn installation(&self) -> Installation<'_> {
        let arch = self.arch.as_ref().and_then(|arch| arch.parse().ok());
        let own = |platform| Updater::Own { platform, arch, format: self.format.clone() };
        Installation {
            channel: Some(self.channel.clone().unwrap_or_else(|| Channel::beta_if(self.beta == Some(true)))),
            updater: self
                .platform
                .as_ref()
                .and_then(|platform| platform.parse().ok())
                .map_or(Updater::Zip, own),
            instance: Some(&self.instance_identifier),
            wordpress: self.wp_version.as_deref(),
            php: self.php_version.as_deref(),
        }
    }
}

#[derive(Serialize, ToSchema)]
struct Update {
    /// The highest version that fits the license and the caller, with the size and hash of `file`; `null` if none does.
    release: Option<Release>,
    /// What `download_url` gives.
    file: Option<ReleaseFile>,
    /// Whether `release` is newer than the request's `version`; `null` without either.
    is_newer: Option<bool>,
    /// `null` if the license's updates have no end.
    updates_until: Option<Time>,
    /// The highest version that fits the caller. If it is not that of `release`, a renewal or an upgrade would bring it.
    latest_version: Option<String>,
    /// Good for 24 hours, and checked again when it is used. `null` if there is a `refusal`.
    download_url: Option<String>,
    /// `LICENSE_CANCELLED`, `LICENSE_SUSPENDED`, `LICENSE_EXPIRED` or `NOT_ACTIVATED`; or `UPDATES_ENDED` or
    /// `VERSION_NOT_ALLOWED` if the license covers no release.
    refusal: Option<&'static str>,
}

/// Check for an update
///
/// Any key of the product learns of the release. Only an active instance of a usable license gets a link.
#[utoipa::path(
    post, path = "/products/updates", tag = "Installed products", security((), ("api_key" = [])),
    request_body = UpdateCheck, responses((status = OK, body = Update))
)]
async fn check_for_update(
    State(app): State<App>,
    As(holder): As<Holder>,
    address: RateLimitAddress,
    Body(check): Body<UpdateCheck>,
) -> Result<Json<Update>> {
    let (instance, installation) = (Some(&check.instance_identifier), check.installation());
    let key = app
        .look_up_current_key(PresentedKey { holder: &holder, address, key: &check.license_key, instance })
        .await?;
    let licensee = app.licensee(&holder, key, check.product_slug.as_deref(), instance).await?;
    let newest = licensee.newest_release(&installation);
    let offer = newest.clone().unwrap_or_default();
    let refusal =
        licensee.held.require_in_use(app.clock.now()).and(newest).err().map(|refusal| refusal.code());
    let latest = licensee.brand.newest_release(licensee.product()?, &installation, None)?;
    let link = |offer| app.download_url(&licensee, instance, offer);
    Ok(Json(Update {
        release: match offer {
            Some(Offer { release, file }) => {
                Some(Release::with_file(app.releases.view(release).await?, Some(file)))
            }
            None => None,
        },
        file: offer.map(|offer| offer.file.into()),
        is_newer: offer
            .zip(check.version.as_ref())
            .map(|(offer, installed)| offer.release.is_newer_than(installed)),
        updates_until: licensee.held.license.updates_until.map(Time),
        latest_version: latest.map(|latest| latest.release.version.clone()),
        download_url: offer.filter(|_| refusal.is_none()).map(link).transpose()?,
        refusal,
    }))
}

/// Download a release
///
/// By the link that an update check or a feed gave. It takes one `Range`, with `If-Range`. It is refused as an
/// activation would be, or with 403 `NOT_ACTIVATED`, `UPDATES_ENDED` or `VERSION_NOT_ALLOWED`.
#[utoipa::path(
    get, path = "/products/downloads/{token}/{name}", tag = "Installed products",
    params(("token" = String, Path), ("name" = String, Path)),
    responses(
        (status = OK, description = "The file", content(("application/zip"), ("application/octet-stream"))),
        (status = PARTIAL_CONTENT, description = "The range that was asked for")
    )
)]
async fn download_release(
    State(app): State<App>,
    Segments(Segment(token), Segment(name)): Segments,
    headers: HeaderMap,
) -> Result<Response> {
    // electron-updater looks for a map of the file's blocks under its link. Without one, it fetches the file whole.
    if name.ends_with(".blockmap") {
        return Err(Refusal::ReleaseNotFound.into());
    }
    app.send_release(app.download_links.redeem(&token).await?, &headers).await
}
