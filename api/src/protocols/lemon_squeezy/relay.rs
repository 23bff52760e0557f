//! The routes that Lemon Squeezy's WordPress plugin serves on a vendor's site, for that vendor's own plugins.

use axum::Router;
use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::get;
use ledger_app::releases::ReleaseView;
use serde_json::json;

use super::{Action, JsonResponse, calling_site, look_up, status_and_message};
use crate::App;
use crate::error::Result;
use crate::protocols::request::{ProtocolRequest, split_refusal};
use crate::protocols::text_to_html;

pub fn routes() -> Router<App> {
    let route = |action: Action| {
        get(async move |State(app): State<App>, request: ProtocolRequest| relay(action, &app, &request).await)
    };
    Router::new()
        .route("/wp-json/lsq/v1/activate", route(Action::Activate))
        .route("/wp-json/lsq/v1/validate", route(Action::Validate))
        .route("/wp-json/lsq/v1/deactivate", route(Action::Deactivate))
        .route("/wp-json/lsq/v1/update", get(update))
}

async fn relay(action: Action, app: &App, request: &ProtocolRequest) -> Result<JsonResponse> {
    let JsonResponse { status, body } = action.respond(app, request).await?;
    let body = match action {
        Action::Deactivate => json!({"success": status.is_success(), "error": body["error"]}),
        _ => {
            json!({"success": status.is_success(), "error": body["error"].as_str().unwrap_or_default(), "data": body})
        }
    };
    Ok(JsonResponse { status: if status.is_success() { status } else { StatusCode::BAD_REQUEST }, body })
}

async fn update(State(app): State<App>, request: ProtocolRequest) -> Result<JsonResponse> {
    let refuse = |status, code: &str, error: &str| {
        Ok(JsonResponse { status, body: json!({"success": false, "error": error, "error_code": code}) })
    };
    if request.parameters.get("license_key").is_none() {
        return refuse(StatusCode::UNAUTHORIZED, "missing_license_key", "Missing license_key");
    }
    let entitled = async {
        let (key, _) = look_up(&app, &request).await?;
        let site = calling_site(&request);
        let held =
            app.status.check(&request.holder(), &key, None, site.as_ref()).await?.select_license()?.clone();
        held.license.standing().require_usable(app.clock.now())?;
        // The request names no instance, so any seat in use counts, even one activated under a name other than this
        // site's.
        let site = site.filter(|_| held.activated == Some(true));
        if site.is_none() && held.license.seats_used == 0 {
            return Err(ledger_domain::Refusal::NotActivated.into());
        }
        Ok((key, held, site))
    };
    let (key, held, site) = match split_refusal(entitled.await)? {
        Ok(entitled) => entitled,
        Err(refusal) => {
            return refuse(StatusCode::UNAUTHORIZED, "invalid_license_key", &status_and_message(&refusal).1);
        }
    };
    let brand = app.brands.get(held.license.brand).await?;
    let (product, updates_until) = (brand.product_by_id(held.product.id)?, held.license.updates_until);
    let Some(ReleaseView { release, notes, .. }) =
        app.releases.newest(&brand, product, false, updates_until).await?
    else {
        let message = match brand.require_some_release_covered(product, false, updates_until) {
            Err(ended) => ended.to_string(),
            Ok(()) => "This product has no release yet".to_owned(),
        };
        return refuse(StatusCode::BAD_REQUEST, "missing_files", &message);
    };
    let link = app.download_url(&key, &held, site.as_ref(), &release)?;
    let update = json!({
        "version": release.version,
        "download_link": link,
        "trunk": link,
        "author": text_to_html(&brand.name),
        "author_profile": "",
        "sections": {"description": text_to_html(&notes.description), "changelog": text_to_html(&notes.changelog)},
        "tested": release.platform.tested,
        "requires": release.platform.requires,
        "requires_php": release.platform.requires_php,
        "last_updated": null,
    });
    Ok(JsonResponse {
        status: StatusCode::OK,
        body: json!({"success": true, "error": "", "error_code": "", "update": update}),
    })
}
