//! Each client against the real server. The scenarios of a language share one shop, and each has its own product.

use serde_json::json;

use super::device::{Device, FEATURE, open_shop, sell};
use super::driver::Driver;
use crate::harness::{CUSTOMER, Fields, OWNER, Shop, assert_includes, wait_until};

#[tokio::test]
async fn rust() {
    pass_all(Driver::Rust).await;
}

#[tokio::test]
async fn python() {
    pass_all(Driver::python()).await;
}

#[tokio::test]
async fn typescript() {
    pass_all(Driver::typescript().await).await;
}

async fn pass_all(driver: Driver) {
    let (driver, shop) = (&driver, &open_shop().await);
    runs_offline_for_a_day_on_a_wrong_clock_and_stops_when_suspended(driver, shop).await;
    takes_a_seat_only_when_told_to_and_keeps_it_by_its_components(driver, shop).await;
    sends_its_api_key_and_version(driver, shop).await;
    serves_a_member_and_verifies_their_file(driver, shop).await;
    keeps_its_seat_through_an_upgrade_and_a_week_offline(driver, shop).await;
    starts_one_trial(driver, shop).await;
    renews_a_floating_seat_until_it_lapses(driver, shop).await;
    frees_its_seat_with_a_mailed_code(driver, shop).await;
    takes_and_returns_a_seat_with_files_and_a_dead_battery(driver, shop).await;
}

async fn runs_offline_for_a_day_on_a_wrong_clock_and_stops_when_suspended(driver: &Driver, shop: &Shop) {
    sell(shop, "daily", json!({})).await;
    let license = shop.brand.provision(json!({"product_slug": "daily", "customer_email": OWNER})).await;
    let (key, mut device) = (&license.key, Device::new(driver, shop, "daily", "laptop").await);
    device.clock = "3y";
    let activated = device.with_key("activate", &format!(" {}\u{200b}", key.to_lowercase())).await;
    assert_includes(&activated, json!({"outcome": "licensed", "tier": "pro", "features": [FEATURE]}));

    device.is_online = false;
    for (clock, outcome) in
        [("3y", "offline"), ("23h", "offline"), ("24h", "EXPIRED"), ("0m", "CLOCK_SET_BACK")]
    {
        device.clock = clock;
        assert_eq!(device.outcome("check", key).await, outcome, "at {clock}");
    }

    device.is_online = true;
    assert_eq!(device.outcome("check", key).await, "licensed");
    shop.brand.amend(&license, json!({"status": "suspended"})).await;
    assert_eq!(device.outcome("check", key).await, "LICENSE_SUSPENDED");
    device.is_online = false;
    assert_eq!(device.outcome("check", key).await, "UNREACHABLE");
}

async fn takes_a_seat_only_when_told_to_and_keeps_it_by_its_components(driver: &Driver, shop: &Shop) {
    let key = &sell(shop, "single", json!({})).await;
    let laptop = Device::new(driver, shop, "single", "laptop").await;
    let mut desktop = Device::new(driver, shop, "single", "desktop").await;
    desktop.settings["components"] = json!({"board": "b1", "disk": "d1", "mac": "m1"});
    assert_eq!(laptop.outcome("check", key).await, "NOT_ACTIVATED");
    assert_eq!(laptop.outcome("deactivate", key).await, "done");
    assert_eq!(laptop.outcome("activate", key).await, "licensed");
    assert_eq!(desktop.outcome("activate", key).await, "SEAT_LIMIT_REACHED");

    shop.public.deactivate(key, &laptop.hardware_id().await).await.expect(200);
    assert_eq!(laptop.outcome("check", key).await, "NOT_ACTIVATED");
    assert_eq!(desktop.outcome("activate", key).await, "licensed");
    desktop.settings["machine_id"] = "reinstalled".into();
    desktop.settings["components"]["disk"] = "d2".into();
    assert_eq!(desktop.outcome("activate", key).await, "licensed");
    assert_eq!(desktop.outcome("deactivate", key).await, "done");
    assert_eq!(shop.public.standing(key).await["seats_used"], 0);
}

async fn sends_its_api_key_and_version(driver: &Driver, shop: &Shop) {
    let key = &sell(shop, "keyed", json!({"require_api_key": true, "allowed_versions": ["^1"]})).await;
    let mut device = Device::new(driver, shop, "keyed", "laptop").await;
    assert_eq!(device.outcome("activate", key).await, "UNAUTHORIZED");
    let api_key = shop.brand.issue_api_key(json!({"scope": "product", "product_slug": "keyed"})).await;
    (device.settings["api_key"], device.settings["version"]) = (api_key.into(), "2.0.0".into());
    assert_eq!(device.outcome("activate", key).await, "VERSION_NOT_ALLOWED");
    assert_eq!(shop.brand.standing(key).await["seats_used"], 0);
    device.settings["version"] = "1.4.0".into();
    assert_eq!(device.outcome("activate", key).await, "licensed");
    assert_includes(&device.with_key("heartbeat", key).await, json!({"outcome": "done", "value": null}));
    device.settings["version"] = "2.0.0".into();
    assert_eq!(device.outcome("check", key).await, "VERSION_NOT_ALLOWED");
}

async fn serves_a_member_and_verifies_their_file(driver: &Driver, shop: &Shop) {
    const MEMBER: &str = "buero@example.com";
    sell(shop, "team", json!({"require_member": true})).await;
    let organization = json!({"name": "Büro \"東京\" 😀", "members": [{"email": MEMBER, "role": "owner"}]});
    let organization = shop.brand.post("/brands/organizations", organization).await.expect(201);
    let terms =
        json!({"product_slug": "team", "customer_email": MEMBER, "organization_id": organization["id"]});
    let license = shop.brand.provision(terms).await;
    let (key, mut device) = (&license.key, Device::new(driver, shop, "team", "laptop").await);
    assert_eq!(device.outcome("activate", key).await, "MEMBER_REQUIRED");
    (device.settings["bearer_token"], device.settings["version"]) = ("lapsed".into(), "1.0.0".into());
    assert_eq!(device.outcome("activate", key).await, "UNAUTHORIZED");
    device.settings["bearer_token"] = shop.brand.token_for(MEMBER).await.into();
    for (call, outcome) in [
        ("activate", "licensed"),
        ("check", "licensed"),
        ("heartbeat", "done"),
        ("deactivate", "done"),
        ("check", "NOT_ACTIVATED"),
    ] {
        assert_eq!(device.outcome(call, key).await, outcome, "{call}");
    }

    let file = shop.customer(MEMBER).await.get(&format!("/licenses/{}/download", license.id)).await.text;
    for (file, outcome) in [(file.replace("\"pro\"", "\"max\""), "BAD_SIGNATURE"), (file, "licensed")] {
        assert_eq!(device.call("verify_file", json!({"file": file})).await["outcome"], outcome);
    }
}

async fn keeps_its_seat_through_an_upgrade_and_a_week_offline(driver: &Driver, shop: &Shop) {
    sell(shop, "app", json!({})).await;
    shop.brand.add_product("app-max", json!({"edition_of": "app", "tier": "max", "offline_days": 7})).await;
    let organization = shop.brand.add_organization("Studio").await;
    let terms = json!({"product_slug": "app", "customer_email": OWNER, "organization_id": organization});
    let license = shop.brand.provision(terms).await;
    let (key, mut device) = (&license.key, Device::new(driver, shop, "app", "laptop").await);
    assert_eq!(device.with_key("activate", key).await["tier"], "pro");

    shop.brand.amend(&license, json!({"product_slug": "app-max"})).await;

    assert_eq!(device.with_key("activate", key).await["tier"], "max");
    assert_eq!(shop.brand.license(&license).await["seats_used"], 1);
    let file = shop.customer(OWNER).await.get(&format!("/licenses/{}/download", license.id)).await.text;
    for (product, outcome) in [("app-max", "licensed"), ("editor", "WRONG_PRODUCT"), ("app", "licensed")] {
        device.settings["product"] = product.into();
        assert_eq!(device.call("verify_file", json!({"file": file})).await["outcome"], outcome);
    }
    device.is_online = false;
    for (clock, outcome) in [("7d -1h", "offline"), ("7d", "EXPIRED")] {
        device.clock = clock;
        assert_eq!(device.outcome("check", key).await, outcome);
    }
}

async fn starts_one_trial(driver: &Driver, shop: &Shop) {
    sell(shop, "tried", json!({"trial_days": 14})).await;
    let mut device = Device::new(driver, shop, "tried", "laptop").await;
    device.settings["components"] = json!({"board": "b1"});
    let trial = device.call("start_trial", json!({"email": "trying@example.com"})).await;
    let key = trial.text("value");
    assert_includes(&device.with_key("check", key).await, json!({"outcome": "licensed", "is_trial": true}));
    assert!(shop.brand.search("trying@example.com").await.text.contains(key));

    device.settings["machine_id"] = "reinstalled".into();
    assert_eq!(device.call("start_trial", json!({})).await["outcome"], "TRIAL_ALREADY_USED");
}

async fn renews_a_floating_seat_until_it_lapses(driver: &Driver, shop: &Shop) {
    let key = &sell(shop, "floating", json!({"lease_seconds": 600})).await;
    let device = Device::new(driver, shop, "floating", "laptop").await;
    let first_end = device.with_key("activate", key).await.time("valid_until");
    shop.brand.change_product("floating", json!({"lease_seconds": 3600})).await.expect(200);
    let renewed_end = device.with_key("heartbeat", key).await.time("value");
    assert!((renewed_end - first_end).num_seconds() >= 3000, "{first_end} became {renewed_end}");

    assert_eq!(device.outcome("deactivate", key).await, "done");
    shop.brand.change_product("floating", json!({"lease_seconds": 1})).await.expect(200);
    shop.public.activate(key, &device.hardware_id().await).await.expect(201);
    wait_until("the seat has lapsed", async || shop.public.standing(key).await["seats_used"] == 0).await;
    assert_eq!(device.outcome("heartbeat", key).await, "NOT_ACTIVATED");
    assert_eq!(shop.public.standing(key).await["seats_used"], 0);
}

async fn frees_its_seat_with_a_mailed_code(driver: &Driver, shop: &Shop) {
    let key = &sell(shop, "guarded", json!({"confirm_deactivation": true})).await;
    let device = Device::new(driver, shop, "guarded", "laptop").await;
    assert_eq!(device.outcome("activate", key).await, "licensed");
    let ask = async { assert_eq!(device.outcome("deactivate", key).await, "CONFIRMATION_REQUIRED") };
    let mailed = shop.ledger.mail_after(CUSTOMER, ask).await.code();
    for (code, outcome, seats) in [("wrong", "INVALID_CODE", 1), (&mailed, "done", 0)] {
        assert_eq!(device.call("deactivate", json!({"key": key, "code": code})).await["outcome"], outcome);
        assert_eq!(shop.public.standing(key).await["seats_used"], seats);
    }
}

async fn takes_and_returns_a_seat_with_files_and_a_dead_battery(driver: &Driver, shop: &Shop) {
    let key = &sell(shop, "remote", json!({"offline_activation_days": 90})).await;
    let mut device = Device::new(driver, shop, "remote", "lathe").await;
    (device.is_online, device.clock) = (false, "-25y");
    (device.settings["version"], device.settings["components"]) = ("1.0.0".into(), json!({"board": "b1"}));
    let upload = async |device: &Device<'_>, call: &str, route: &str| {
        shop.public.post(route, device.with_key(call, key).await["file"].take()).await
    };
    let request = async |device: &Device<'_>| {
        upload(device, "offline_request", "/products/offline-activations").await.text
    };
    let accept = async |device: &Device<'_>, answer: &str| {
        device.call("accept_offline_answer", json!({"key": key, "file": answer})).await["outcome"].take()
    };

    let answer = request(&device).await;
    assert_eq!(accept(&device, &answer).await, "licensed");
    let other = Device::new(driver, shop, "remote", "mill").await;
    assert_eq!(accept(&other, &answer).await, "WRONG_DEVICE");
    assert_eq!(accept(&other, &request(&other).await).await, "SEAT_LIMIT_REACHED");
    for (clock, outcome) in [("-25y 10d", "offline"), ("89d", "offline"), ("90d", "EXPIRED")] {
        device.clock = clock;
        assert_eq!(device.outcome("check", key).await, outcome, "at {clock}");
    }
    device.clock = "0m";
    assert_eq!(accept(&device, &answer).await, "CLOCK_SET_BACK");
    assert_eq!(accept(&device, &request(&device).await).await, "licensed");
    assert_eq!(device.outcome("offline_return", "TYPO").await, "WRONG_KEY");
    assert_eq!(device.outcome("check", key).await, "offline");

    // This return file is lost, and a new request has replaced its secret. The seat can still be returned.
    assert_eq!(device.outcome("offline_return", key).await, "done");
    assert_eq!(accept(&device, &answer).await, "WRONG_REQUEST");
    assert_eq!(accept(&device, &request(&device).await).await, "licensed");
    assert_eq!(shop.public.standing(key).await["seats_used"], 1);

    // This one is lost too, and is written again.
    assert_eq!(device.outcome("offline_return", key).await, "done");
    upload(&device, "offline_return", "/products/offline-returns").await.expect(200);
    assert_eq!(shop.public.standing(key).await["seats_used"], 0);
    assert_eq!(device.outcome("check", key).await, "UNREACHABLE");
}
