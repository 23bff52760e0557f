//! The clients that vendors ship, against the real server. Each call is a new client, as after a restart.

use std::process::Command;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use license_ledger_client::{Client, Config, Error};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::harness::{CUSTOMER, Fields, OWNER, Run, Shop};

const LICENSED: &str = "licensed pro é/\"同期\"😀";
const OFFLINE: &str = "offline pro é/\"同期\"😀";

fn terms() -> Value {
    json!({"tier": "pro", "features": ["é/\"同期\"😀"], "default_seat_limit": 1})
}

#[derive(Clone, Copy)]
enum Language {
    Rust,
    Python,
}

struct Device {
    language: Language,
    /// The Python client's arguments.
    settings: Value,
    hours_ahead: u64,
    _cache: TempDir,
}

impl Device {
    /// With `acme`'s `app` installed.
    async fn new(language: Language, shop: &Shop, name: &str) -> Device {
        let keys = shop.node.root().get("/.well-known/license-keys.json").await.expect(200);
        let cache = TempDir::new().unwrap();
        let settings = json!({
            "url": shop.node.greeting["url"], "brand": "acme", "product": "app", "public_keys": keys.to_string(),
            "machine_id": name, "cache_dir": cache.path(),
        });
        Device { language, settings, hours_ahead: 0, _cache: cache }
    }

    /// The error's code, or what the call gave.
    async fn call(&self, action: &'static str, argument: &str) -> String {
        match self.language {
            Language::Rust => {
                let (config, argument) = (self.config(), argument.to_owned());
                let outcome = tokio::task::spawn_blocking(move || call_rust(config, action, &argument));
                outcome.await.unwrap().unwrap_or_else(|error| error.code().to_owned())
            }
            Language::Python => {
                let mut python = Command::new("python3");
                python
                    .current_dir(env!("CARGO_MANIFEST_DIR"))
                    .envs([("PYTHONPATH", "clients/python/src"), ("PYTHONUTF8", "1")])
                    .arg("tests/signing/python_client.py")
                    .arg(json!([action, argument, self.hours_ahead, self.settings]).to_string());
                Run::of(python).await.text().trim().to_owned()
            }
        }
    }

    fn config(&self) -> Config {
        let text = |name| self.settings.text(name);
        let optional = |name: &str| self.settings[name].as_str().map(str::to_owned);
        let mut config = Config::new(text("url"), text("brand"), text("product"), text("public_keys"));
        config.api_key = optional("api_key");
        config.bearer_token = optional("bearer_token");
        config.version = optional("version");
        config.machine_id = optional("machine_id");
        config.cache_dir = Some(text("cache_dir").into());
        let ahead = Duration::from_secs(self.hours_ahead * 3600);
        config.clock = Arc::new(move || SystemTime::now() + ahead);
        config
    }
}

fn call_rust(config: Config, action: &str, argument: &str) -> Result<String, Error> {
    let client = Client::new(config)?;
    let license = match action {
        "activate" => client.activate(argument)?,
        "check" => client.check(argument)?,
        "verify_file" => client.verify_file(argument)?,
        "deactivate" => return client.deactivate(argument).map(|()| "done".to_owned()),
        "hardware_id" => return Ok(client.hardware_id().to_owned()),
        _ => panic!("no action {action}"),
    };
    let source = license.offline.map_or("licensed", |_| "offline");
    Ok(format!("{source} {} {}", license.tier, license.features.join(" ")))
}

/// A shop that sells the one-seat product `app`, with these further settings.
async fn shop_with_app(settings: &[(&str, Value)]) -> Shop {
    let (shop, mut product) = (Shop::open().await, terms());
    for (name, value) in settings {
        product[name] = value.clone();
    }
    shop.brand.add_product("app", product).await;
    shop
}

async fn runs_offline_for_a_day_and_stops_when_suspended(language: Language) {
    let mut shop = shop_with_app(&[]).await;
    let license = shop.brand.provision(json!({"product_slug": "app"})).await;
    let (key, mut device) = (&license.key, Device::new(language, &shop, "laptop").await);
    assert_eq!(device.call("activate", &format!(" {}\u{200b}", key.to_lowercase())).await, LICENSED);

    shop.node.stop().await;
    for (hours, outcome) in [(0, OFFLINE), (23, OFFLINE), (24, "EXPIRED"), (0, "CLOCK_SET_BACK")] {
        device.hours_ahead = hours;
        assert_eq!(device.call("check", key).await, outcome, "after {hours} hours");
    }

    shop.replace_node().await;
    device.settings["url"] = shop.node.greeting["url"].clone();
    assert_eq!(device.call("check", key).await, LICENSED);
    shop.brand.amend(&license, json!({"status": "suspended"})).await;
    assert_eq!(device.call("check", key).await, "LICENSE_SUSPENDED");
    shop.node.stop().await;
    assert_eq!(device.call("check", key).await, "UNREACHABLE");
}

async fn takes_a_seat_only_when_told_to(language: Language) {
    let shop = shop_with_app(&[]).await;
    let key = &shop.brand.provision(json!({"product_slug": "app"})).await.key;
    let (laptop, desktop) =
        (Device::new(language, &shop, "laptop").await, Device::new(language, &shop, "desktop").await);
    assert_eq!(laptop.call("check", key).await, "NOT_ACTIVATED");
    assert_eq!(laptop.call("deactivate", key).await, "done");
    assert_eq!(laptop.call("activate", key).await, LICENSED);
    assert_eq!(desktop.call("activate", key).await, "SEAT_LIMIT_REACHED");

    shop.public.deactivate(key, &laptop.call("hardware_id", "").await).await.expect(200);
    assert_eq!(laptop.call("check", key).await, "NOT_ACTIVATED");
    assert_eq!(desktop.call("activate", key).await, LICENSED);
    assert_eq!(desktop.call("deactivate", key).await, "done");
    assert_eq!(shop.public.standing(key).await["seats_used"], 0);
}

async fn sends_its_api_key_and_version(language: Language) {
    let shop = shop_with_app(&[("require_api_key", json!(true)), ("allowed_versions", json!(["^1"]))]).await;
    let key = &shop.brand.provision(json!({"product_slug": "app"})).await.key;
    let mut device = Device::new(language, &shop, "laptop").await;
    assert_eq!(device.call("activate", key).await, "UNAUTHORIZED");
    let api_key = shop.brand.issue_api_key(json!({"scope": "product", "product_slug": "app"})).await;
    (device.settings["api_key"], device.settings["version"]) = (api_key.into(), "2.0.0".into());
    assert_eq!(device.call("activate", key).await, "VERSION_NOT_ALLOWED");
    assert_eq!(shop.db().count("read.activations").await, 0);
    device.settings["version"] = "1.4.0".into();
    assert_eq!(device.call("activate", key).await, LICENSED);
    device.settings["version"] = "2.0.0".into();
    assert_eq!(device.call("check", key).await, "VERSION_NOT_ALLOWED");
}

async fn serves_a_member_and_verifies_their_file(language: Language) {
    let shop = shop_with_app(&[("require_member", json!(true))]).await;
    let organization = json!({"name": "Büro \"東京\" 😀", "members": [{"email": CUSTOMER, "role": "owner"}]});
    let organization = shop.brand.post("/brands/organizations", organization).await.expect(201);
    let license =
        shop.brand.provision(json!({"product_slug": "app", "organization_id": organization["id"]})).await;
    let sign_in = shop.ledger.run(&["token", "--brand", "acme", "--email", CUSTOMER]).await.expect(0);
    let (key, mut device) = (&license.key, Device::new(language, &shop, "laptop").await);
    assert_eq!(device.call("activate", key).await, "MEMBER_REQUIRED");
    (device.settings["bearer_token"], device.settings["version"]) = ("lapsed".into(), "1.0.0".into());
    assert_eq!(device.call("activate", key).await, "UNAUTHORIZED");
    device.settings["bearer_token"] = sign_in["token"].clone();
    assert_eq!(device.call("activate", key).await, LICENSED);
    assert_eq!(device.call("check", key).await, LICENSED);
    assert_eq!(device.call("deactivate", key).await, "done");
    assert_eq!(device.call("check", key).await, "NOT_ACTIVATED");

    let member = shop.public.with_header("authorization", &format!("Bearer {}", sign_in.text("token")));
    let file = member.get(&format!("/licenses/{}/download", license.id)).await.expect(200).to_string();
    assert_eq!(device.call("verify_file", &file).await, LICENSED);
    assert_eq!(device.call("verify_file", &file.replace("\"pro\"", "\"max\"")).await, "BAD_SIGNATURE");
    device.settings["brand"] = "rival".into();
    assert_eq!(device.call("verify_file", &file).await, "WRONG_BRAND");
}

async fn keeps_its_seat_through_an_upgrade_and_a_week_offline(language: Language) {
    let mut shop = shop_with_app(&[]).await;
    shop.brand.add_product("app-max", json!({"edition_of": "app", "tier": "max", "offline_days": 7})).await;
    let organization = shop.brand.add_organization("Studio").await;
    let license = shop.brand.provision(json!({"product_slug": "app", "organization_id": organization})).await;
    let (key, mut device) = (&license.key, Device::new(language, &shop, "laptop").await);
    assert_eq!(device.call("activate", key).await, LICENSED);

    shop.brand.amend(&license, json!({"product_slug": "app-max"})).await;

    assert_eq!(device.call("activate", key).await.trim(), "licensed max");
    assert_eq!(shop.public.standing(key).await["seats_used"], 1);
    let file = shop.customer(OWNER).await.get(&format!("/licenses/{}/download", license.id)).await.text;
    for (product, outcome) in
        [("app-max", "licensed max"), ("editor", "WRONG_PRODUCT"), ("app", "licensed max")]
    {
        device.settings["product"] = product.into();
        assert_eq!(device.call("verify_file", &file).await.trim(), outcome);
    }
    shop.node.stop().await;
    for (hours, outcome) in [(167, "offline max"), (168, "EXPIRED")] {
        device.hours_ahead = hours;
        assert_eq!(device.call("check", key).await.trim(), outcome);
    }
}

macro_rules! in_each_language {
    ($($scenario:ident),*) => {$(
        mod $scenario {
            #[tokio::test]
            async fn rust() {
                super::$scenario(super::Language::Rust).await;
            }

            #[tokio::test]
            async fn python() {
                super::$scenario(super::Language::Python).await;
            }
        }
    )*};
}

in_each_language!(
    runs_offline_for_a_day_and_stops_when_suspended,
    takes_a_seat_only_when_told_to,
    sends_its_api_key_and_version,
    serves_a_member_and_verifies_their_file,
    keeps_its_seat_through_an_upgrade_and_a_week_offline
);

#[tokio::test]
async fn both_clients_share_a_seat_and_a_cache() {
    let mut shop = shop_with_app(&[]).await;
    let key = &shop.brand.provision(json!({"product_slug": "app"})).await.key;
    let mut device = Device::new(Language::Rust, &shop, "laptop").await;
    assert_eq!(device.call("activate", key).await, LICENSED);
    device.language = Language::Python;
    assert_eq!(device.call("check", key).await, LICENSED);
    shop.node.stop().await;
    device.language = Language::Rust;
    assert_eq!(device.call("check", key).await, OFFLINE);

    // They also agree on this machine's own id, or that it has none.
    device.settings["machine_id"] = Value::Null;
    let in_rust = device.call("hardware_id", "").await;
    device.language = Language::Python;
    assert_eq!(device.call("hardware_id", "").await, in_rust);
}
