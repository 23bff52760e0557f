//! Which release an installation is offered.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::RELEASES;
use crate::harness::{Fields, License, Shop, assert_includes, site};
use crate::switching::path_of;

/// What the API, EDD's protocol and Lemon Squeezy's relay each offer a site.
async fn offers(shop: &Shop, license: &License, php: &str, wordpress: &str) -> [Value; 3] {
    let (key, root) = (&license.key, shop.node.root());
    let own = shop.check_update(license, json!({"php_version": php, "wp_version": wordpress})).await;
    let edd = format!(
        "/?edd_action=get_version&license={key}&url={}&version=1.0&php_version={php}&wp_version={wordpress}",
        site(1)
    );
    let relay = root.with_header("user-agent", &format!("WordPress/{wordpress}; {}", site(1)));
    let relayed = relay.get(&format!("/wp-json/lsq/v1/update?license_key={key}&php_version={php}")).await;
    [
        own["release"]["version"].clone(),
        root.get(&edd).await.expect(200)["new_version"].clone(),
        relayed.expect(200)["update"]["version"].clone(),
    ]
}

#[tokio::test]
async fn every_route_offers_the_newest_release_that_fits() {
    let shop = Shop::open().await;
    let (any, below_2) = (shop.activated(json!({})).await, shop.activated(json!({})).await);
    shop.publish_zip("version=2.0.0 requires_php=8.1 requires=6.4").await.expect(201);
    let link_to_2 = path_of(shop.check_update(&below_2, json!({})).await.text("download_url"));
    shop.brand.amend(&below_2, json!({"allowed_versions": ["<1.9"]})).await;
    assert_includes(
        &shop.check_update(&below_2, json!({})).await,
        json!({"release": null, "latest_version": "2.0.0", "refusal": "VERSION_NOT_ALLOWED", "download_url": null}),
    );
    shop.node.root().get(&link_to_2).await.refused(403, "VERSION_NOT_ALLOWED");
    for form in ["version=1.9.1 requires_php=7.4", "version=1.5.0", "version=2.1.0-preview"] {
        shop.publish_zip(form).await.expect(201);
    }

    for (license, php, wordpress, version) in [
        (&any, "8.1.0-1ubuntu1", "6.4-RC1", "2.0.0"),
        (&any, "7.4.33", "6.8", "1.9.1"),
        (&any, "8.3", "6.3.2", "1.9.1"),
        (&any, "7.3", "6.8", "1.5.0"),
        (&below_2, "8.3", "6.8", "1.5.0"),
    ] {
        assert_eq!(offers(&shop, license, php, wordpress).await, [version; 3], "{php} {wordpress}");
    }
}

#[tokio::test]
async fn a_pre_release_reaches_only_its_channel_and_yields_to_its_release() {
    let shop = Shop::open().await;
    let license = shop.activated(json!({})).await;
    let offered = async |channel: &str| {
        shop.check_update(&license, json!({"channel": channel})).await["release"].text("version").to_owned()
    };
    for form in ["version=1.0.0", "version=1.1.0-preview", "version=1.0.5 channel=Nightly"] {
        shop.publish_zip(form).await.expect(201);
    }
    shop.publish_zip("version=1.2-pre channel=stable").await.invalid("pre-release");
    shop.brand
        .patch(&format!("{RELEASES}/1.1.0-preview"), json!({"channel": "latest"}))
        .await
        .invalid("pre-release");
    assert_eq!(offered("stable").await, "1.0.0");
    assert_eq!(offered("nightly").await, "1.0.5");
    assert_eq!([offered("beta").await, offered("alpha").await], ["1.1.0-preview"; 2]);

    shop.publish_zip("version=1.1 channel=beta").await.expect(201);
    assert_eq!(offered("stable").await, "1.0.0");
    let promoted = shop.brand.patch(&format!("{RELEASES}/1.1"), json!({"channel": "stable"})).await;
    assert_includes(&promoted.expect(200), json!({"channel": "stable", "is_beta": false}));
    assert_eq!([offered("stable").await, offered("beta").await, offered("nightly").await], ["1.1"; 3]);
    for (installed, is_newer) in [("1.1.0-preview", true), ("1.1.0", false), ("1.2-beta", false)] {
        assert_eq!(shop.check_update(&license, json!({"version": installed})).await["is_newer"], is_newer);
    }
    shop.assert_consistent().await;
}

#[tokio::test]
async fn a_rollout_reaches_its_share_and_keeps_whom_it_had() {
    let shop = Shop::open().await;
    let license = shop.activated(json!({})).await;
    shop.publish_zip("version=1.0").await.expect(201);
    shop.publish_zip("version=2.0 rollout_percent=101").await.invalid("rollout_percent");
    shop.publish_zip("version=2.0 rollout_percent=0").await.expect(201);
    let reached = async || {
        let mut sites = BTreeSet::new();
        for number in 0..100 {
            let answer = shop.check_update(&license, json!({"instance_identifier": site(number)})).await;
            assert_eq!(answer["latest_version"], answer["release"]["version"]);
            sites.extend((answer["latest_version"] == "2.0").then_some(number));
        }
        sites
    };
    assert_eq!(reached().await.len(), 0);

    let (staff, form) = (shop.staff().await, "/console/products/editor/releases/2.0/rollout");
    let notice = staff.open(form).await.complete(&[("rollout_percent", "30")]).await;
    assert!(notice.contains("30% of the channel stable"), "{notice}");
    let few = reached().await;
    shop.brand.patch(&format!("{RELEASES}/2.0"), json!({"rollout_percent": 80})).await.expect(200);
    let most = reached().await;

    // The release's id is random. These bounds are over five standard deviations wide.
    assert!((5..=55).contains(&few.len()) && (57..=99).contains(&most.len()), "{few:?} {most:?}");
    assert!(few.is_subset(&most));
}

#[tokio::test]
async fn each_machine_gets_the_newest_release_with_a_build_for_it() {
    let shop = Shop::open().await;
    let license = shop.activated(json!({})).await;
    for (name, form) in [
        ("1.exe", "version=1.0 platform=windows arch=x64"),
        ("1-arm.exe", "version=1.0 platform=windows arch=arm64"),
        ("1.dmg", "version=1.0 platform=macos arch=universal"),
        ("1.AppImage", "version=1.0 platform=linux arch=x86_64"),
        ("1.deb", "version=1.0 platform=linux arch=amd64"),
        ("Café 2.exe", "version=2.0 platform=win32 arch=x86_64"),
    ] {
        shop.publish_build(name, form).await.expect(201);
    }

    for (machine, name) in [
        (json!({"platform": "win32", "arch": "AMD64"}), Some("Café 2.exe")),
        (json!({"platform": "windows", "arch": "aarch64"}), Some("1-arm.exe")),
        (json!({"platform": "darwin", "arch": "arm64"}), Some("1.dmg")),
        (json!({"platform": "linux", "arch": "x64"}), Some("1.AppImage")),
        (json!({"platform": "linux", "arch": "x64", "format": "deb"}), Some("1.deb")),
        (json!({"platform": "linux", "arch": "riscv64"}), None),
        (json!({"platform": "freebsd", "arch": "x64"}), None),
        (json!({}), None),
    ] {
        let answer = shop.check_update(&license, machine.clone()).await;
        assert_eq!(answer["file"]["name"].as_str(), name, "{machine}");
        if let Some(name) = name {
            assert_eq!(answer["release"]["sha256"], answer["file"]["sha256"]);
            assert_eq!(shop.node.root().get(&path_of(answer.text("download_url"))).await.text, name);
        }
    }
}
