//! Makes one call of the Rust client.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use chrono::{DateTime, SecondsFormat, Utc};
use license_ledger_client::{Client, Config, Error, License, Update};
use serde_json::{Value, json};

use crate::harness::{Fields, merged};

pub fn drive(call: &Value) -> Value {
    match Client::new(config(call)).and_then(|client| result(&client, call)) {
        Ok(result) => merged(json!({"outcome": "done"}), result),
        Err(error) => json!({"outcome": error.code(), "message": error.to_string()}),
    }
}

fn config(call: &Value) -> Config {
    let settings = &call["settings"];
    let text = |name| settings.text(name);
    let optional = |name: &str| settings[name].as_str().map(str::to_owned);
    let mut config = Config::new(text("url"), text("brand"), text("product"), text("public_keys"));
    config.api_key = optional("api_key");
    config.bearer_token = optional("bearer_token");
    config.version = optional("version");
    config.machine_id = optional("machine_id");
    config.platform = optional("platform");
    config.arch = optional("arch");
    config.update_format = optional("update_format");
    config.cache_dir = optional("cache_dir").map(Into::into);
    config.components = serde_json::from_value(settings["components"].clone()).unwrap_or_default();
    config.timeout = settings["timeout"].as_f64().map_or(config.timeout, Duration::from_secs_f64);
    let now = DateTime::from_timestamp(call["now"].as_i64().unwrap(), 0).unwrap();
    config.clock = Arc::new(move || now.into());
    config
}

fn result(client: &Client, call: &Value) -> Result<Value, Error> {
    let optional = |name: &str| call[name].as_str();
    let key = optional("key").unwrap_or_default();
    let file = |text: String| json!({"file": serde_json::from_str::<Value>(&text).unwrap()});
    Ok(match (call.text("call"), optional("code")) {
        ("hardware_id", _) => json!({"value": client.hardware_id()}),
        ("activate", _) => license(client.activate(key)?),
        ("check", _) => license(client.check(key)?),
        ("verify_file", _) => license(client.verify_file(call.text("file"))?),
        ("accept_offline_answer", _) => license(client.accept_offline_answer(key, call.text("file"))?),
        ("deactivate", None) => client.deactivate(key).map(|()| json!({}))?,
        ("deactivate", Some(code)) => client.deactivate_with_code(key, code).map(|()| json!({}))?,
        ("start_trial", _) => json!({"value": client.start_trial(optional("email"))?}),
        ("heartbeat", _) => json!({"value": time(client.heartbeat(key)?)}),
        ("offline_request", _) => file(client.offline_request(key)?),
        ("offline_return", _) => file(client.offline_return(key)?),
        ("check_for_update", _) => update(client.check_for_update(key, optional("channel"))?),
        (other, _) => panic!("no call {other}"),
    })
}

fn license(license: License) -> Value {
    json!({
        "outcome": if license.offline.is_some() { "offline" } else { "licensed" },
        "tier": license.tier,
        "features": license.features,
        "has_sync": license.has("sync"),
        "is_trial": license.claims["is_trial"],
        "expires_at": time(license.expires_at),
        "valid_until": time(license.valid_until),
        "cache_error": license.cache_error,
    })
}

fn update(update: Update) -> Value {
    let release = update.release.map(|release| {
        json!({
            "version": release.version, "channel": release.channel, "changelog": release.changelog,
            "size_bytes": release.size_bytes, "sha256": release.sha256,
            "file_name": release.file_name, "signature": release.signature,
        })
    });
    json!({
        "release": release, "is_newer": update.is_newer,
        "download_url": update.download_url, "refusal": update.refusal,
        "latest_version": update.latest_version, "updates_until": time(update.updates_until),
    })
}

fn time(time: Option<SystemTime>) -> Option<String> {
    time.map(|time| DateTime::<Utc>::from(time).to_rfc3339_opts(SecondsFormat::Secs, true))
}
