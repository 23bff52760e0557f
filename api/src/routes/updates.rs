//! Update checks and release downloads, for installed products.

use axum::Json;
use axum::extract::State;
use axum::http::header;
use axum::response::Response;
use ledger_app::identity::Holder;
use ledger_app::licensing::{FoundKey, LicenseStatus};
use ledger_domain::brand::Release;
use ledger_domain::{Instance, KeyText};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::releases;
use super::schemas::Time;
use crate::download::{Attachment, ChunkSender};
use crate::error::Result;
use crate::extract::{As, Body, RateLimitAddress, Segments};
use crate::key_lookup::PresentedKey;
use crate::{App, AppState};

pub fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new().routes(routes!(check_for_update)).routes(routes!(download_release))
}

impl AppState {
    /// The URL ends in a file name, because WordPress names the unpacked folder after it.
    pub(crate) fn download_url(
        &self,
        key: &FoundKey,
        held: &LicenseStatus,
        instance: Option<&Instance>,
        release: &Release,
    ) -> ledger_store::Result<String> {
        let token = self.download_links.token(key, &held.license, instance, release)?;
        // Only a release from before its product became an edition is not the base's.
        let name = if release.product_id == held.product.id {
            &held.product.slug
        } else {
            held.product.software_slug()
        };
        Ok(format!("{}/api/v1/products/downloads/{token}/{name}.zip", self.settings.public_url))
    }

    pub(crate) async fn send_release(&self, token: &str) -> Result<Response> {
        let mut ticket = self.download_links.redeem(token).await?;
        let (name, size) =
            (format!("{}-{}.zip", ticket.product_slug, ticket.release.version), ticket.release.size_bytes);
        let send = async move |chunks: ChunkSender| {
            while let Some(chunk) = ticket.next_chunk().await? {
                chunks.send(chunk).await?;
            }
            Ok(())
        };
        let mut response =
            self.release_downloads.start(Attachment { content_type: "application/zip", name }, send).await?;
        response.headers_mut().insert(header::CONTENT_LENGTH, size.into());
        Ok(response)
    }
}

#[derive(Deserialize, ToSchema)]
struct UpdateCheck {
    #[schema(value_type = String)]
    license_key: KeyText,
    #[schema(value_type = String, example = "https://example.com")]
    instance_identifier: Instance,
    /// Says which of the key's licenses is meant.
    product_slug: Option<String>,
    /// Also considers versions such as `2.0-beta1`.
    beta: Option<bool>,
}

#[derive(Serialize, ToSchema)]
struct Update {
    /// The highest version that was published by `updates_until`; `null` if there is none.
    release: Option<releases::Release>,
    /// `null` if the license's updates have no end.
    updates_until: Option<Time>,
    /// The highest version of all. If it is not that of `release`, a renewal would bring it.
    latest_version: Option<String>,
    /// Good for 24 hours, and checked again when it is used. `null` if there is a `refusal`.
    download_url: Option<String>,
    /// `LICENSE_CANCELLED`, `LICENSE_SUSPENDED`, `LICENSE_EXPIRED`, `NOT_ACTIVATED`, or `UPDATES_ENDED` if every
    /// release is too new.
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
    let instance = Some(&check.instance_identifier);
    let key = app
        .look_up_current_key(PresentedKey { holder: &holder, address, key: &check.license_key, instance })
        .await?;
    let status = app.status.check(&holder, &key, check.product_slug.as_deref(), instance).await?;
    let held = status.select_license()?;
    let brand = app.brands.get(held.license.brand).await?;
    let (product, wants_beta) = (brand.product_by_id(held.product.id)?, check.beta.unwrap_or(false));
    let updates_until = held.license.updates_until;
    let newest = app.releases.newest(&brand, product, wants_beta, updates_until).await?;
    let latest_version =
        brand.newest_release(product, wants_beta, None).map(|(latest, _)| latest.version.clone());
    let covered = brand.require_some_release_covered(product, wants_beta, updates_until);
    let refusal = held.require_in_use(app.clock.now()).and(covered).err().map(|refusal| refusal.code());
    let offered = newest.as_ref().filter(|_| refusal.is_none());
    let download_url =
        offered.map(|newest| app.download_url(&key, held, instance, &newest.release)).transpose()?;
    Ok(Json(Update {
        release: newest.map(Into::into),
        updates_until: updates_until.map(Time),
        latest_version,
        download_url,
        refusal,
    }))
}

/// Download a release
///
/// By the link that an update check gave. It is refused as an activation would be, or with 403 `NOT_ACTIVATED`
/// or `UPDATES_ENDED`.
#[utoipa::path(
    get, path = "/products/downloads/{token}/{name}", tag = "Installed products",
    params(("token" = String, Path), ("name" = String, Path)),
    responses((status = OK, content_type = "application/zip", description = "The release"))
)]
async fn download_release(State(app): State<App>, Segments(token, _): Segments) -> Result<Response> {
    app.send_release(&token.0).await
}
