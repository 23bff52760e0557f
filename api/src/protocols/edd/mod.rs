//! EDD Software Licensing. Every verdict is a 200 with JSON, since its clients take any other status for an outage.

mod licenses;
mod versions;

use std::sync::Arc;

use axum::extract::State;
use axum::http::StatusCode;
use axum::response::{Html, IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
use chrono::{DateTime, Utc};
use ledger::{FoundKey, Holder, KeyStatus};
use ledger_domain::brand::{Brand, Product};
use ledger_domain::{Instance, KeyText, Timestamp};
use percent_encoding::percent_decode_str;

use super::as_html;
use super::parameters::{Call, Parameters, verdict};
use crate::App;
use crate::error::{ApiError, Result};
use crate::extract::{Segment, Segments};
use crate::guessing::Presented;

const DOWNLOADS: &str = "/edd-sl/package_download";

pub fn routes() -> Router<App> {
    let at_brand = async |State(app): State<App>, Segment(brand): Segment, call: Call| {
        answer(app, Some(&brand), call).await
    };
    Router::new()
        .route("/edd/{brand}", get(at_brand).post(at_brand))
        .route(&format!("{DOWNLOADS}/{{token}}/{{name}}"), get(download))
}

/// `None` for a request to `/` that is not EDD's.
pub async fn at_root(app: App, call: Call) -> Option<Result<Response>> {
    call.parameters.0.get("edd_action")?;
    Some(answer(app, None, call).await)
}

async fn answer(app: App, brand: Option<&str>, call: Call) -> Result<Response> {
    let brand = app.brand_or_default(brand).await?;
    let store = Store { holder: call.holder().at_brand(brand.id), app, brand, call };
    let request = Asked::of(&store.call.parameters, &store.call);
    let answer = match store.call.parameters.get("edd_action") {
        Some("activate_license") => licenses::activate(&store, &request).await?,
        Some("check_license") => licenses::check(&store, &request).await?,
        Some("deactivate_license") => licenses::deactivate(&store, &request).await?,
        Some("get_version") => versions::answer(&store).await?,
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
                Html(format!("<!doctype html><title>Refused</title><p>{}.", as_html(&error.message))),
            )
                .into_response())
        }
        sent => sent,
    }
}

/// One call to one brand.
struct Store {
    app: App,
    brand: Arc<Brand>,
    holder: Holder,
    call: Call,
}

/// What every action names. PHP sends `false` as `0`, and its clients encode some values twice.
struct Asked {
    key: Option<String>,
    item_id: Option<u64>,
    item_name: Option<String>,
    site: Option<Instance>,
}

impl Asked {
    fn of(parameters: &Parameters, call: &Call) -> Self {
        let given = |name| parameters.get(name).filter(|value| *value != "0");
        let decoded =
            |name| given(name).map(|value| percent_decode_str(value).decode_utf8_lossy().into_owned());
        let url = decoded("url").or(call.calling_site.clone());
        Self {
            key: given("license").map(str::to_owned),
            item_id: given("item_id").and_then(|id| id.parse().ok()),
            item_name: decoded("item_name").or_else(|| decoded("name")),
            site: url.and_then(|url| Instance::parse(&url).ok()).map(Instance::without_port),
        }
    }

    /// An id decides, if one is given.
    fn names(&self, product: &Product) -> bool {
        match (self.item_id, &self.item_name) {
            (Some(id), _) => product.external_ids.edd_item_id == Some(id),
            (None, name) => name.as_ref().is_some_and(|name| product.matches_name(name)),
        }
    }
}

impl Store {
    /// `None` for a key that this brand does not know, or that needs an API key.
    async fn open(&self, asked: &Asked) -> Result<Option<(FoundKey, KeyStatus)>> {
        let Some(sent) = &asked.key else { return Ok(None) };
        // A key with a percent sign in it may have been encoded once or twice.
        let mut spellings = vec![sent.as_str().into(), percent_decode_str(sent).decode_utf8_lossy()];
        spellings.dedup();
        for key in spellings.iter().filter_map(|text| KeyText::parse(text).ok()) {
            let (holder, instance) = (&self.holder, asked.site.as_ref());
            if let Ok(found) = verdict(
                self.app
                    .open_current_key(Presented { holder, address: self.call.address, key: &key, instance })
                    .await,
            )? {
                let status = verdict(self.app.ledger.status(holder, &found, None, instance).await)?;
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
fn wall_clock(at: Timestamp) -> String {
    DateTime::<Utc>::from(at).format("%Y-%m-%d %H:%M:%S").to_string()
}
