//! The installed TypeScript client in Chromium, on a page of another origin than the server's.

use std::fs;

use axum::Router;
use axum::http::{StatusCode, Uri, header};
use axum::response::Html;
use axum::routing::get;
use serde_json::json;
use tokio::net::TcpListener;
use tokio::task::JoinSet;

use super::device::{Device, FEATURE, open_shop, sell};
use super::driver::Driver;
use super::npm_package;
use crate::harness::{Browser, Fields, assert_includes, wait_until};

#[tokio::test]
async fn a_page_of_another_origin_is_licensed_online_and_offline() {
    let (shop, app) = (open_shop().await, npm_package::install().await);
    let key =
        &sell(&shop, "web", json!({"require_api_key": true, "lease_seconds": 7200, "trial_days": 7})).await;

    // Without a bundler, an import of anything of Node's would keep the driver from loading.
    let imports = json!({"imports": {"license-ledger-client": npm_package::browser_entry(app.path()).await}});
    let page = format!(
        "<script type=importmap>{imports}</script><script>window.driver = import('/driver.js')</script><title>App</title>"
    );
    let folder = app.path().to_owned();
    let script = async move |uri: Uri| {
        let text = fs::read_to_string(folder.join(&uri.path()[1..])).map_err(|_| StatusCode::NOT_FOUND);
        ([(header::CONTENT_TYPE, "text/javascript")], text)
    };
    let site = Router::new().route("/", get(Html(page))).fallback(script);
    let (listener, mut serving) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), JoinSet::new());
    let address = listener.local_addr().unwrap();
    serving.spawn(async { axum::serve(listener, site).await.unwrap() });
    let browser = Browser::open(&shop.node).await;
    browser.evaluate(&format!("location.href = 'http://{address}/'")).await;
    wait_until("the page has loaded", async || browser.evaluate("document.title").await == "App").await;

    let driver = Driver::Page(Box::new(browser));
    let mut tab = Device::new(&driver, &shop, "web", "").await;
    tab.unset("machine_id");
    assert_eq!(tab.outcome("activate", key).await, "UNAUTHORIZED");
    tab.settings["api_key"] =
        shop.brand.issue_api_key(json!({"scope": "product", "product_slug": "web"})).await.into();
    assert_includes(
        &tab.with_key("activate", key).await,
        json!({"outcome": "licensed", "features": [FEATURE]}),
    );
    assert!(tab.with_key("heartbeat", key).await["value"].is_string());
    assert_includes(
        &tab.with_key("check_for_update", key).await,
        json!({"outcome": "done", "release": null}),
    );

    let Driver::Page(browser) = &driver else { unreachable!() };
    browser.reload().await;
    tab.is_online = false;
    for (clock, outcome) in [("1h", "offline"), ("2h", "EXPIRED"), ("0m", "CLOCK_SET_BACK")] {
        tab.clock = clock;
        assert_eq!(tab.outcome("check", key).await, outcome, "at {clock}");
    }

    tab.is_online = true;
    assert_eq!(shop.brand.standing(key).await["seats_used"], 1);
    assert_eq!(tab.outcome("deactivate", key).await, "done");
    assert_eq!(shop.brand.standing(key).await["seats_used"], 0);
    let trial = tab.call("start_trial", json!({})).await;
    assert_eq!(tab.with_key("check", trial.text("value")).await["is_trial"], true);
}
