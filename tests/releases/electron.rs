//! The real electron-updater, outside Electron.

use serde_json::json;

use super::DEVICE;
use crate::harness::{NODE_PACKAGES, Run, Shop, clean_command};

#[tokio::test]
async fn electron_updater_downloads_the_build_that_fits() {
    let shop = Shop::open().await;
    let (any, below_2) = (shop.activated(json!({})).await, shop.activated(json!({})).await);
    let (expired, unseated) = (shop.activated(json!({})).await, shop.brand.provision(json!({})).await);
    shop.brand.amend(&below_2, json!({"allowed_versions": ["<2"]})).await;
    shop.brand.amend(&expired, json!({"expires_at": "2020-01-01"})).await;
    for (name, form) in [
        ("Old.exe", "version=1.5 platform=windows arch=x64"),
        ("Editor for ARM.exe", "version=2.0.0 platform=windows arch=arm64 changelog=\"é\":#\u{7F}"),
        ("Editor Setup.exe", "version=2.0.0 platform=windows arch=x64"),
        ("Editor.dmg", "version=2.0.0 platform=macos arch=universal"),
        ("Silicon.zip", "version=2.0.0 platform=macos arch=arm64"),
        ("Intel.zip", "version=2.0.0 platform=macos arch=x64"),
        ("editor.deb", "version=2.0.0 platform=linux arch=x64"),
        ("Editor.AppImage", "version=2.0.0 platform=linux arch=x64"),
        ("Pi.AppImage", "version=2.0.0 platform=linux arch=arm64"),
        ("Beta.exe", "version=2.1.0-beta.1 platform=windows arch=x64"),
        ("Only ARM so far.exe", "version=2.0.1 platform=windows arch=arm64"),
    ] {
        shop.publish_build(name, form).await.expect(201);
    }
    let cases = [
        (&any, "NsisUpdater win32 x64 1.0.0", "", "2.0.0 Editor Setup.exe"),
        (&any, "NsisUpdater win32 arm64 1.0.0", "", "2.0.0 Editor for ARM.exe"),
        (&any, "NsisUpdater win32 arm64 1.0.0", "?version=1.0.0&arch=arm64", "2.0.1 Only ARM so far.exe"),
        (&any, "MacUpdater darwin x64 1.0.0", "", "2.0.0 Intel.zip"),
        (&any, "MacUpdater darwin arm64 1.0.0", "", "2.0.0 Silicon.zip"),
        (&any, "AppImageUpdater linux x64 1.0.0", "", "2.0.0 Editor.AppImage"),
        (&any, "AppImageUpdater linux arm64 1.0.0", "", "2.0.0 Pi.AppImage"),
        (&any, "DebUpdater linux x64 1.0.0", "", "2.0.0 editor.deb"),
        (&any, "NsisUpdater win32 x64 2.0.0", "", "none"),
        (&any, "NsisUpdater win32 x64 2.0.0 beta", "", "2.1.0-beta.1 Beta.exe"),
        (&any, "MacUpdater darwin x64 1.0.0 beta", "", "2.0.0 Intel.zip"),
        // Setting a channel lets the updater downgrade, and it has no build to fall back on here.
        (&any, "NsisUpdater win32 x64 3.0.0 beta", "?version=3.0.0", "none"),
        (&any, "NsisUpdater win32 ia32 1.0.0", "?version=1.0.0&arch=ia32", "none"),
        (&below_2, "NsisUpdater win32 x64 1.0.0", "", "1.5.0 Old.exe"),
        (&expired, "NsisUpdater win32 x64 1.0.0", "", "LICENSE_EXPIRED"),
        (&unseated, "NsisUpdater win32 x64 1.0.0", "", "NOT_ACTIVATED"),
    ];
    let apps = cases.map(|(license, app, query, _)| {
        let (url, app) = (format!("http://{}/api/v1/feeds/electron/editor{query}", shop.node.address()), Vec::from_iter(app.split(' ')));
        json!({"updater": app[0], "platform": app[1], "arch": app[2], "version": app[3], "channel": app.get(4),
            "url": url, "key": license.key, "device": DEVICE})
    });

    let mut node = clean_command("node");
    node.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/releases/electron.cjs"))
        .arg(json!(apps).to_string());
    node.env("NODE_PATH", format!("{NODE_PACKAGES}/node_modules")).current_dir(shop.ledger.folder());
    let outcomes = Run::of(node).await.expect(0);

    for (number, (_, app, query, expected)) in cases.into_iter().enumerate() {
        let outcome = outcomes[number].as_str().unwrap();
        let is_refusal =
            expected.contains('_') && outcome.starts_with("error: 403") && outcome.contains(expected);
        assert!(outcome == expected || is_refusal, "{app} {query}: {outcome}");
    }
}

#[tokio::test]
async fn a_feed_says_what_its_caller_left_out() {
    const FEED: &str = "/feeds/electron/editor/latest.yml";
    let shop = Shop::open().await;
    let license = shop.activated(json!({})).await;
    let updater = shop.updater(&license);

    shop.public.get(FEED).await.refused(401, "UNAUTHORIZED");
    shop.public.with_token(&license.key).get(FEED).await.invalid("X-Instance-Identifier");
    updater.with_token("ACME-UNKNOWN").get(FEED).await.refused(401, "LICENSE_NOT_FOUND");
    updater.get(FEED).await.refused(404, "RELEASE_NOT_FOUND");
    updater.get("/feeds/electron/editor/latest.json").await.invalid("file");
    updater.get(&format!("{FEED}?arch=vax")).await.invalid("arch");
    shop.brand.change_product("editor", json!({"require_api_key": true})).await.expect(200);
    updater.get(FEED).await.refused(403, "UNAUTHORIZED");
    let api_key = shop.brand.issue_api_key(json!({"scope": "product", "product_slug": "editor"})).await;
    updater.with_api_key(&api_key).get(&format!("{FEED}?version=1.0.0")).await.expect(200);
}
