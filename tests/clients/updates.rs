//! Each client's update check against the real server, which must understand its language's names for this system.

use std::env::consts::{ARCH, OS};

use serde_json::json;
use tempfile::TempDir;

use super::device::{Device, open_shop, sell};
use super::driver::Driver;
use crate::harness::{Client, Fields, Run, assert_includes, clean_command};

#[tokio::test]
async fn each_client_is_offered_the_build_for_its_system() {
    let shop = &open_shop().await;
    let key = &sell(shop, "updated", json!({})).await;
    let (builds, api_key) = (TempDir::new().unwrap(), format!("X-API-Key: {}", shop.api_key));
    let releases = format!("http://{}/api/v1/brands/products/updated/releases", shop.node.address());
    for (version, platform, arch, name) in [
        ("1.0.0", OS, ARCH, "here.bin"),
        ("1.0.0", "windows", "i686", "setup.exe"),
        ("1.1.0-beta.1", OS, ARCH, "beta.bin"),
    ] {
        std::fs::write(builds.path().join(name), name).unwrap();
        let mut curl = clean_command("curl");
        curl.current_dir(&builds).args(["--silent", "--fail-with-body", "--header", &api_key, &releases]);
        for field in [["version=", version], ["platform=", platform], ["arch=", arch], ["file=@", name]] {
            curl.args(["--form", &field.concat()]);
        }
        Run::of(curl).await.expect(0);
    }
    for driver in [Driver::Rust, Driver::python(), Driver::typescript().await] {
        let mut device = Device::new(&driver, shop, "updated", "laptop").await;
        let unseated = device.with_key("check_for_update", key).await;
        assert_includes(&unseated, json!({"refusal": "NOT_ACTIVATED", "download_url": null}));
        assert_eq!(device.outcome("activate", key).await, "licensed");
        device.settings["version"] = "1.0.0".into();

        let update = device.with_key("check_for_update", key).await;
        let release =
            json!({"version": "1.0.0", "channel": "stable", "file_name": "here.bin", "size_bytes": 8});
        assert_includes(&update, json!({"release": release, "is_newer": false, "refusal": null}));
        assert_eq!(Client::new(update.text("download_url")).get("").await.text, "here.bin");
        let beta = device.call("check_for_update", json!({"key": key, "channel": "beta"})).await;
        assert_includes(&beta, json!({"release": {"version": "1.1.0-beta.1"}, "is_newer": true}));
        (device.settings["platform"], device.settings["arch"]) = ("win32".into(), "ia32".into());
        assert_eq!(device.with_key("check_for_update", key).await["release"]["file_name"], "setup.exe");
        assert_eq!(device.outcome("deactivate", key).await, "done");
    }
}
