//! The protocol of Easy Digital Downloads (EDD) Software Licensing. A refusal is also a 200 with JSON, since its
//! clients treat any other status as an outage.

mod licenses;
mod versions;

use std::sync::Arc;

use axum::extract::State;
use axum::http::StatusCode;
use axum::response::{Html, IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
use chrono::{DateTime, Utc};
use ledger_app::identity::Holder;
use ledger_app::licensing::{FoundKey, KeyStatus, LicenseStatus};
use ledger_domain::brand::{Brand, Product};
use ledger_domain::{Instance, KeyText, Timestamp};
use percent_encoding::percent_decode_str;

use super::request::{Parameters, ProtocolRequest, split_refusal};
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
    let arguments = Arguments::parse(&context.request.parameters, &context.request);
    let answer = match context.request.parameters.get("edd_action") {
        Some("activate_license") => licenses::activate(&context, &arguments).await?,
        Some("check_license") => licenses::check(&context, &arguments).await?,
        Some("deactivate_license") => licenses::deactivate(&context, &arguments).await?,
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

async fn download(State(app): State<App>, Segments(token, _): Segments) -> Result<Response> {
    match app.send_release(&token.0).await {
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

/// The arguments that all actions share. PHP sends `false` as `0`, and EDD's clients percent-encode some values twice.
struct Arguments {
    key: Option<String>,
    item_id: Option<u64>,
    item_name: Option<String>,
    site: Option<Instance>,
}

impl Arguments {
    fn parse(parameters: &Parameters, request: &ProtocolRequest) -> Self {
        let given = |name| parameters.get(name).filter(|value| *value != "0");
        let decoded =
            |name| given(name).map(|value| percent_decode_str(value).decode_utf8_lossy().into_owned());
        let url = decoded("url").or(request.calling_site.clone());
        Self {
            key: given("license").map(str::to_owned),
            item_id: given("item_id").and_then(|id| id.parse().ok()),
            item_name: decoded("item_name").or_else(|| decoded("name")),
            site: url.and_then(|url| Instance::parse(&url).ok()).map(Instance::without_port),
        }
    }

    /// Whether the request names this product. `item_id` takes precedence over the name.
    fn names_product(&self, product: &Product) -> bool {
        match (self.item_id, &self.item_name) {
            (Some(id), _) => product.external_ids.edd_item_id == Some(id),
            (None, name) => name.as_ref().is_some_and(|name| product.matches_name(name)),
        }
    }
}

impl EddContext {
    /// The products whose software accepts the license: its own first, then its base, then the editions it has had.
    fn products_accepting<'context>(
        &'context self,
        held: &'context LicenseStatus,
    ) -> impl Iterator<Item = &'context Product> {
        self.brand.products_accepting(held.license.product_id, &held.license.former_product_ids)
    }

    /// `None` for a key that this brand does not know, or that needs an API key.
    async fn look_up(&self, arguments: &Arguments) -> Result<Option<(FoundKey, KeyStatus)>> {
        let Some(sent) = &arguments.key else { return Ok(None) };
        // A key with a percent sign in it may have been encoded once or twice.
        let mut spellings = vec![sent.as_str().into(), percent_decode_str(sent).decode_utf8_lossy()];
        spellings.dedup();
        for key in spellings.iter().filter_map(|text| KeyText::parse(text).ok()) {
            let (holder, instance) = (&self.holder, arguments.site.as_ref());
            if let Ok(found) = split_refusal(
                self.app
                    .look_up_current_key(PresentedKey {
                        holder,
                        address: self.request.address,
                        key: &key,
                        instance,
                    })
                    .await,
            )? {
                let status = split_refusal(self.app.status.check(holder, &found, None, instance).await)?;
                return Ok(status
                    .ok()
                    .filter(|status| !status.licenses.is_empty())
                    .map(|status| (found, status)));
            }
        }
        Ok(None)
    }
}

/// EDD's times have no zone. Ours are in UTC.
fn format_time(at: Timestamp) -> String {
    DateTime::<Utc>::from(at).format("%Y-%m-%d %H:%M:%S").to_string()
}
