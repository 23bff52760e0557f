//! Tauri 2's updater.

use axum::Json;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use ledger_domain::Refusal;
use ledger_domain::release::{Arch, Channel, Installation, Platform, Updater, Version};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::FeedCaller;
use crate::App;
use crate::error::Result;
use crate::extract::{Query, Segment};
use crate::routes::schemas::Time;

pub fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new().routes(routes!(tauri_feed))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct TauriQuery {
    /// `{{target}}`
    target: String,
    /// `{{arch}}`
    arch: String,
    /// `{{current_version}}`
    current_version: String,
    /// `{{bundle_type}}`. Without it, Linux gets an AppImage, and Windows NSIS's installer before an MSI.
    bundle_type: Option<String>,
    /// `stable` by default.
    #[param(value_type = Option<String>)]
    channel: Option<Channel>,
}

#[derive(Serialize, ToSchema)]
struct TauriUpdate {
    version: String,
    url: String,
    /// The content of the build's `.sig` file.
    signature: String,
    /// Plain text.
    notes: String,
    pub_date: Time,
}

/// Tauri 2's feed
///
/// Offers only files with Tauri's signature. 401 for an unknown key, and 403 as for a download.
#[utoipa::path(
    get, path = "/feeds/tauri/{product}", tag = "Update feeds", security(("license_key" = [])),
    params(
        ("product" = String, Path, description = "The product's slug"),
        ("X-Instance-Identifier" = String, Header, description = "The identifier that holds the seat"), TauriQuery
    ),
    responses((status = OK, body = TauriUpdate), (status = NO_CONTENT, description = "Nothing newer fits"))
)]
async fn tauri_feed(
    caller: FeedCaller,
    Segment(product): Segment,
    Query(query): Query<TauriQuery>,
) -> Result<Response> {
    let updater = Updater::Tauri {
        platform: Platform::parse(&query.target).map_err(Refusal::invalid("target"))?,
        arch: Arch::parse(&query.arch).map_err(Refusal::invalid("arch"))?,
        // An older updater sends the placeholder itself.
        bundle: query.bundle_type.and_then(|bundle| bundle.parse().ok()).unwrap_or_default(),
    };
    let (app, instance, licensee) =
        (&caller.app, caller.instance.as_ref(), caller.licensee_with_seat(&product).await?);
    let channel = Some(query.channel.unwrap_or_else(Channel::stable));
    let newest =
        licensee.newest_release(&Installation { channel, updater, instance, ..Installation::default() });
    // The app never shows an error's body, so a license that covers no release simply has no update.
    let Some(offer) =
        newest.unwrap_or_default().filter(|offer| offer.release.is_newer_than(&query.current_version))
    else {
        return Ok(StatusCode::NO_CONTENT.into_response());
    };
    let update = TauriUpdate {
        version: Version::as_semver(&offer.release.version).unwrap_or_default(),
        url: app.download_url(&licensee, instance, offer)?,
        signature: offer.file.signature().unwrap_or_default().to_owned(),
        notes: app.releases.view(offer.release).await?.notes.changelog,
        pub_date: Time(offer.release.published_at),
    };
    Ok(Json(update).into_response())
}
