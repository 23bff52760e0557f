//! Sparkle 2's appcast.

use std::collections::BTreeSet;

use askama::Template;
use axum::http::header;
use axum::response::{IntoResponse, Response};
use chrono::{DateTime, Utc};
use ledger_domain::release::{Arch, Channel, Installation, Installer, Offer, Updater};
use serde::Deserialize;
use utoipa::IntoParams;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::{FeedCaller, optional_arch};
use crate::App;
use crate::error::{ApiError, Result};
use crate::extract::{Query, Segment};
use crate::protocols::text_to_html;

pub fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new().routes(routes!(sparkle_feed))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct SparkleQuery {
    /// `x86_64` by default, which every Mac runs. A universal build is offered to both.
    arch: Option<String>,
}

#[derive(Template)]
#[template(path = "feeds/appcast.xml")]
struct Appcast<'brand> {
    title: &'brand str,
    items: Vec<Item<'brand>>,
}

struct Item<'brand> {
    offer: Offer<'brand>,
    installer: &'brand Installer,
    /// `None` for stable, which reaches everyone.
    channel: Option<&'brand Channel>,
    date: String,
    notes_html: String,
    url: String,
}

/// Sparkle 2's appcast
///
/// Lists the newest release of each channel and minimum system version, of the files with Sparkle's signature. 401
/// for an unknown key, and 403 as for a download.
#[utoipa::path(
    get, path = "/feeds/sparkle/{product}/appcast.xml", tag = "Update feeds", security(("license_key" = [])),
    params(
        ("product" = String, Path, description = "The product's slug"),
        ("X-Instance-Identifier" = String, Header, description = "The identifier that holds the seat"), SparkleQuery
    ),
    responses((status = OK, content_type = "application/rss+xml", description = "The appcast"))
)]
async fn sparkle_feed(
    caller: FeedCaller,
    Segment(product): Segment,
    Query(query): Query<SparkleQuery>,
) -> Result<Response> {
    let updater = Updater::Sparkle { arch: optional_arch(query.arch.as_deref())?.unwrap_or(Arch::X86_64) };
    let (app, instance, licensee) =
        (&caller.app, caller.instance.as_ref(), caller.licensee_with_seat(&product).await?);
    let offers =
        licensee.releases_that_fit(&Installation { updater, instance, ..Installation::default() })?;
    let (mut items, mut listed) = (Vec::new(), BTreeSet::new());
    for offer in offers {
        let (release, Some(installer)) = (offer.release, offer.file.installer()) else { continue };
        // The app picks by these two, so it would never take an older release that has the same.
        if listed.insert((&release.audience.channel, &installer.minimum_system_version)) {
            items.push(Item {
                offer,
                installer,
                channel: Some(&release.audience.channel).filter(|channel| !channel.is_stable()),
                date: DateTime::<Utc>::from(release.published_at)
                    .format("%a, %d %b %Y %H:%M:%S %z")
                    .to_string(),
                notes_html: text_to_html(&app.releases.view(release).await?.notes.changelog),
                url: app.download_url(&licensee, instance, offer)?,
            });
        }
    }
    let mut xml = Appcast { title: &licensee.product()?.name, items }.render().map_err(ApiError::internal)?;
    // XML has no way to write these, and one of them would make the whole feed unreadable.
    xml.retain(
        |c| !matches!(c, '\0'..='\u{8}' | '\u{B}' | '\u{C}' | '\u{E}'..='\u{1F}' | '\u{FFFE}' | '\u{FFFF}'),
    );
    Ok(([(header::CONTENT_TYPE, "application/rss+xml; charset=utf-8")], xml).into_response())
}
