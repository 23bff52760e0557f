//! What Lemon Squeezy's WordPress plugin serves on a vendor's site, for that vendor's own plugins.

use axum::Router;
use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::get;
use ledger::ReleaseView;
use serde_json::json;

use super::{Action, Answer, calling_site, in_their_words, open};
use crate::App;
use crate::error::Result;
use crate::protocols::as_html;
use crate::protocols::parameters::{Call, verdict};

pub fn routes() -> Router<App> {
    let route = |action: Action| {
        get(async move |State(app): State<App>, call: Call| relay(action, &app, &call).await)
    };
    Router::new()
        .route("/wp-json/lsq/v1/activate", route(Action::Activate))
        .route("/wp-json/lsq/v1/validate", route(Action::Validate))
        .route("/wp-json/lsq/v1/deactivate", route(Action::Deactivate))
        .route("/wp-json/lsq/v1/update", get(update))
}

async fn relay(action: Action, app: &App, call: &Call) -> Result<Answer> {
    let Answer { status, body } = action.answer(app, call).await?;
    let body = match action {
        Action::Deactivate => json!({"success": status.is_success(), "error": body["error"]}),
        _ => {
            json!({"success": status.is_success(), "error": body["error"].as_str().unwrap_or_default(), "data": body})
        }
    };
    Ok(Answer { status: if status.is_success() { status } else { StatusCode::BAD_REQUEST }, body })
}

async fn update(State(app): State<App>, call: Call) -> Result<Answer> {
    let refuse = |status, code: &str, error: &str| {
        Ok(Answer { status, body: json!({"success": false, "error": error, "error_code": code}) })
    };
    if call.parameters.get("license_key").is_none() {
        return refuse(StatusCode::UNAUTHORIZED, "missing_license_key", "Missing license_key");
    }
    let entitled = async {
        let (key, _) = open(&app, &call).await?;
        let site = calling_site(&call);
        let held = app.ledger.status(&call.holder(), &key, None, site.as_ref()).await?.meant()?.clone();
        held.license.standing().require_usable(app.ledger.now())?;
        // The request names no instance. One that was activated under another name than its site's counts too.
        let site = site.filter(|_| held.activated == Some(true));
        if site.is_none() && held.license.seats_used == 0 {
            return Err(ledger_domain::Refusal::NotActivated.into());
        }
        Ok((key, held, site))
    };
    let (key, held, site) = match verdict(entitled.await)? {
        Ok(entitled) => entitled,
        Err(refusal) => {
            return refuse(StatusCode::UNAUTHORIZED, "invalid_license_key", &in_their_words(&refusal).1);
        }
    };
    let brand = app.ledger.brand_with_id(held.license.brand).await?;
    let Some(ReleaseView { release, notes, .. }) =
        app.ledger.newest_release(&brand, held.product.id, false).await?
    else {
        return refuse(StatusCode::BAD_REQUEST, "missing_files", "This product has no release yet");
    };
    let link = app.download_url(&key, &held, site.as_ref(), &release)?;
    let update = json!({
        "version": release.version,
        "download_link": link,
        "trunk": link,
        "author": as_html(&brand.name),
        "author_profile": "",
        "sections": {"description": as_html(&notes.description), "changelog": as_html(&notes.changelog)},
        "tested": release.platform.tested,
        "requires": release.platform.requires,
        "requires_php": release.platform.requires_php,
        "last_updated": null,
    });
    Ok(Answer {
        status: StatusCode::OK,
        body: json!({"success": true, "error": "", "error_code": "", "update": update}),
    })
}
