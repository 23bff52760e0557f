//! On one device, the three clients share a seat and a cache.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use futures::future::join_all;
use serde_json::json;

use super::device::{Device, open_shop, sell};
use super::driver::Driver;
use crate::harness::Fields;

#[tokio::test]
async fn each_client_goes_on_where_another_stopped() {
    let (shop, drivers) = (open_shop().await, [Driver::Rust, Driver::python(), Driver::typescript().await]);
    let key = &sell(&shop, "app", json!({"lease_seconds": 86_400})).await;
    let mut device = Device::new(&drivers[0], &shop, "app", "laptop").await;

    // Each round starts with another client, so each reads what the others wrote.
    for round in 0..drivers.len() {
        let steps = [
            ("activate", true, "-5y", "licensed"),
            ("heartbeat", true, "-5y", "done"),
            ("check", false, "-5y 20h", "offline"),
            ("check", false, "-30y", "offline"),
            ("check", false, "-30y 2h", "offline"),
            ("check", false, "-30y 3h", "CLOCK_SET_BACK"),
            ("deactivate", true, "0m", "done"),
        ];
        for (driver, (call, is_online, clock, outcome)) in drivers.iter().cycle().skip(round).zip(steps) {
            (device.driver, device.is_online, device.clock) = (driver, is_online, clock);
            assert_eq!(device.outcome(call, key).await, outcome, "{call} at {clock} in round {round}");
        }
    }

    assert_eq!(device.outcome("activate", key).await, "licensed");
    let busy = drivers.iter().map(async |driver| {
        let mut twin = Device::new(driver, &shop, "app", "laptop").await;
        (twin.settings, twin.is_online) = (device.settings.clone(), false);
        for clock in ["1m", "2m", "3m", "4m"].repeat(5) {
            twin.clock = clock;
            assert_eq!(twin.outcome("check", key).await, "offline");
        }
    });
    join_all(busy).await;
    let files = fs::read_dir(&device.cache).unwrap();
    let modes = files.map(|file| file.unwrap().metadata().unwrap().permissions().mode() & 0o777);
    assert_eq!(Vec::from_iter(modes), [0o600; 4]);

    // A cache that cannot be written is reported, and locks nobody out.
    let blocked = device.cache.path().join("blocked");
    fs::write(&blocked, "").unwrap();
    device.settings["cache_dir"] = json!(blocked);
    for driver in &drivers {
        device.driver = driver;
        assert!(device.with_key("check", key).await.text("cache_error").contains("blocked"));
    }

    // They also agree on this machine's own id, or that it has none.
    device.unset("machine_id");
    let mut ids = Vec::new();
    for driver in &drivers {
        device.driver = driver;
        let result = device.call("hardware_id", json!({})).await;
        ids.push((result["outcome"].clone(), result["value"].clone()));
    }
    assert!(ids.iter().all(|id| *id == ids[0]), "{ids:?}");
}
