//! The protocol of Easy Digital Downloads (EDD) Software Licensing. A refusal is also a 200 with JSON, since its
//! clients treat any other status as an outage.

mod arguments;
mod licenses;
mod versions;

use std::sync::Arc;

use axum::extract::State;
use axum::http::{HeaderMap, StatusCode};
use axum::response::{Html, IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
use chrono::{DateTime, Utc};
use ledger_app::identity::Holder;
use ledger_app::licensing::{FoundKey, KeyStatus, LicenseStatus};
use ledger_domain::brand::{Brand, Product};
use ledger_domain::{Instance, KeyText, Timestamp};
use ledger_store::Error;

use self::arguments::Arguments;
use super::request::{ProtocolRequest, split_refusal};
use super::text_to_html;
use crate::App;
use crate::error::{ApiError, Result};
use crate::extract::{Segment, Segments};
use crate::key_lookup::PresentedKey;

const DOWNLOADS: &str = "/edd-sl/package_download";

pub fn routes() -> Router<App> {
    let at_brand = async |State(app): State<App>, Segment(brand): Segment, request: ProtocolRequest| {
        respond(app, Some(&brand), request).await
    };
    Router::new()
        .route("/edd/{brand}", get(at_brand).post(at_brand))
        .route(&format!("{DOWNLOADS}/{{token}}/{{name}}"), get(download))
}

/// `None` for a request to `/` that is not EDD's.
pub async fn handle_at_root(app: App, request: ProtocolRequest) -> Option<Result<Response>> {
    request.parameters.0.get("edd_action")?;
    Some(respond(app, None, request).await)
}

async fn respond(app: App, brand: Option<&str>, request: ProtocolRequest) -> Result<Response> {
    let brand = app.brand_or_default(brand).await?;
    let context = EddContext { holder: request.holder().at_brand(brand.id), app, brand, request };
    let mut arguments = Arguments::parse(&context.request.parameters, &context.request);
    let answer = match context.request.parameters.get("edd_action").map(str::to_ascii_lowercase).as_deref() {
        Some("activate_license") => licenses::activate(&context, &mut arguments).await?,
        Some("check_license") => licenses::check(&context, &mut arguments).await?,
        Some("deactivate_license") => licenses::deactivate(&context, &mut arguments).await?,
        Some("get_version") => versions::get_version(&context).await?,
        _ => {
            return Err(ApiError::invalid(
                "edd_action",
                "must be activate_license, check_license, deactivate_license or get_version",
            ));
        }
    };
    Ok(Json(answer).into_response())
}

async fn download(
    State(app): State<App>,
    Segments(token, _): Segments,
    headers: HeaderMap,
) -> Result<Response> {
    let send = async { app.send_release(app.download_links.redeem(&token.0).await?, &headers).await };
    match send.await {
        Err(error) if error.status.is_client_error() && error.status != StatusCode::TOO_MANY_REQUESTS => {
            Ok((
                StatusCode::UNAUTHORIZED,
                Html(format!("<!doctype html><title>Refused</title><p>{}.", text_to_html(&error.message))),
            )
                .into_response())
        }
        sent => sent,
    }
}

/// A request, with the brand that it is addressed to.
struct EddContext {
    app: App,
    brand: Arc<Brand>,
    holder: Holder,
    request: ProtocolRequest,
}

impl EddContext {
    /// The products whose software accepts the license: its own first, then its base, then the editions it has had.
    fn products_accepting<'context>(
        &'context self,
        held: &'context LicenseStatus,
    ) -> impl Iterator<Item = &'context Product> {
        self.brand.products_accepting(held.license.product_id, &held.license.former_product_ids)
    }

    /// Whether the request names software that accepts the license. `item_id` takes precedence over the name.
    fn names_license(&self, arguments: &Arguments, held: &LicenseStatus) -> bool {
        self.products_accepting(held).any(|product| match (arguments.item_id, &arguments.item_name) {
            (Some(id), _) => product.external_ids.edd_item_id == Some(id),
            (None, name) => name.as_ref().is_some_and(|name| self.brand.has_had_name(product, name)),
        })
    }

    /// `None` for a key that this brand does not know, or that needs an API key. If the site holds a seat under
    /// another of its spellings, or an unnamed one stands for it, that becomes `arguments.site`.
    async fn look_up(&self, arguments: &mut Arguments) -> Result<Option<(FoundKey, KeyStatus)>> {
        for text in arguments.key_spellings() {
            let Ok(key) = split_refusal(self.find_key(&text, arguments).await)? else { continue };
            if arguments.site_spellings.len() > 1
                && let Some(active) = self.active_instances(&key, arguments).await?.into_iter().next()
            {
                arguments.site = Some(active);
            }
            let mut status = self.status(&key, arguments).await?;
            let licenses = status.iter().flat_map(|status| &status.licenses);
            if licenses.clone().all(|held| held.activated != Some(true))
                && let Some(held) = licenses
                    .clone()
                    .find(|held| self.names_license(arguments, held))
                    .or(licenses.clone().next())
                && let Some(last) = self.app.status.last_unnamed_seat(&held.license).await?
            {
                (arguments.site, arguments.last_unnamed) = (Some(Instance::unnamed_at_edd(last)), Some(last));
                status = self.status(&key, arguments).await?;
            }
            return Ok(status.map(|status| (key, status)));
        }
        Ok(None)
    }

    async fn status(&self, key: &FoundKey, arguments: &Arguments) -> Result<Option<KeyStatus>> {
        let status = self.app.status.check(&self.holder, key, None, arguments.site.as_ref()).await;
        Ok(split_refusal(status)?.ok().filter(|status| !status.licenses.is_empty()))
    }

    /// An address that is blocked for guessing still serves a site that holds a seat, under any of its spellings.
    async fn find_key(&self, key: &KeyText, arguments: &Arguments) -> ledger_store::Result<FoundKey> {
        let mut spellings = arguments.site_spellings.iter();
        loop {
            let instance = spellings.next().and_then(|parts| parts.first());
            let presented =
                PresentedKey { holder: &self.holder, address: self.request.address, key, instance };
            match self.app.look_up_current_key(presented).await {
                Err(Error::RateLimited { .. }) if spellings.len() > 0 => {}
                found => return found,
            }
        }
    }

    /// The instances under which the request's site is active on the key.
    async fn active_instances(&self, key: &FoundKey, arguments: &Arguments) -> Result<Vec<Instance>> {
        let mut active = Vec::new();
        'spellings: for parts in &arguments.site_spellings {
            for part in parts {
                if !self.app.status.holds_a_seat(key, Some(part), None).await? {
                    continue 'spellings;
                }
            }
            active.extend_from_slice(parts);
        }
        Ok(active)
    }
}

/// EDD's times have no zone. Ours are in UTC.
fn format_time(at: Timestamp) -> String {
    DateTime::<Utc>::from(at).format("%Y-%m-%d %H:%M:%S").to_string()
}
