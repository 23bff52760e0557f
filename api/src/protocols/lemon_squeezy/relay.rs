//! The routes that Lemon Squeezy's WordPress plugin serves on a vendor's site, for that vendor's own plugins.

use axum::Router;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode, header};
use axum::routing::get;
use ledger_app::releases::ReleaseView;
use ledger_domain::release::{Channel, Installation};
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

async fn update(
    State(app): State<App>,
    request: ProtocolRequest,
    headers: HeaderMap,
) -> Result<JsonResponse> {
    let refuse = |status, code: &str, error: &str| {
        Ok(JsonResponse { status, body: json!({"success": false, "error": error, "error_code": code}) })
    };
    if request.parameters.get("license_key").is_none() {
        return refuse(StatusCode::UNAUTHORIZED, "missing_license_key", "Missing license_key");
    }
    let entitled = async {
        let (key, _) = look_up(&app, &request).await?;
        let site = calling_site(&request);
        let licensee = app.licensee(&request.holder(), key, None, site.as_ref()).await?;
        let held = &licensee.held;
        held.license.standing().require_usable(app.clock.now())?;
        if held.activated != Some(true) && held.license.seats_used == 0 {
            return Err(ledger_domain::Refusal::NotActivated.into());
        }
        Ok((licensee, site))
    };
    let (licensee, site) = match split_refusal(entitled.await)? {
        Ok(entitled) => entitled,
        Err(refusal) => {
            return refuse(StatusCode::UNAUTHORIZED, "invalid_license_key", &status_and_message(&refusal).1);
        }
    };
    let installation = Installation {
        channel: Some(Channel::stable()),
        instance: site.as_ref(),
        wordpress: request.parameters.get("wp_version").or_else(|| wordpress_version(&headers)),
        php: request.parameters.get("php_version"),
        ..Installation::default()
    };
    let offer = match licensee.newest_release(&installation) {
        Ok(Some(offer)) => offer,
        Ok(None) => {
            return refuse(
                StatusCode::BAD_REQUEST,
                "missing_files",
                "This product has no release for this site",
            );
        }
        Err(refusal) => return refuse(StatusCode::BAD_REQUEST, "missing_files", &refusal.to_string()),
    };
    // The request names no instance, so any seat in use counts, even one activated under a name other than this site's.
    let seat = site.as_ref().filter(|_| licensee.held.activated == Some(true));
    let link = app.download_url(&licensee, seat, offer)?;
    let ReleaseView { release, notes } = app.releases.view(offer.release).await?;
    let update = json!({
        "version": release.version,
        "download_link": link,
        "trunk": link,
        "author": text_to_html(&licensee.brand.name),
        "author_profile": "",
        "sections": {"description": text_to_html(&notes.description), "changelog": text_to_html(&notes.changelog)},
        "tested": release.compatibility.tested,
        "requires": release.compatibility.requires,
        "requires_php": release.compatibility.requires_php,
        "last_updated": null,
    });
    Ok(JsonResponse {
        status: StatusCode::OK,
        body: json!({"success": true, "error": "", "error_code": "", "update": update}),
    })
}

/// From `User-Agent: WordPress/6.8; https://example.com`.
fn wordpress_version(headers: &HeaderMap) -> Option<&str> {
    headers.get(header::USER_AGENT)?.to_str().ok()?.strip_prefix("WordPress/")?.split(';').next()
}
