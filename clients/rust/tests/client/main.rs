//! The client against a double of the server. The server's own tests run it against the real one.

mod double;

use std::fs;
use std::time::Duration;

use double::{Double, KEY, Reply, SIGNERS, claims, minute};
use license_ledger_client::{Client, Config};
use serde_json::{Value, json};

/// The id of `machine-1` for `acme`'s `editor`. The Python client's tests hold the same value.
const HARDWARE_ID: &str = "531e54b55addfc8b7d084f675c04f883d098f18da6c20518f56f7917eb35c3d4";
const DAY: i64 = 24 * 60;

fn refusal(status: u16, code: &str) -> Reply {
    Reply::Raw(status, json!({"error": {"code": code, "message": "No"}}).to_string())
}

#[test]
fn the_hardware_id_is_fixed_for_each_product() {
    let mut double = Double::start();
    assert_eq!(double.at(0).hardware_id(), HARDWARE_ID);
    double.config.product = "theme".to_owned();
    assert_ne!(double.at(0).hardware_id(), HARDWARE_ID);
}

#[test]
fn a_seated_device_asks_only_for_tokens() {
    let mut double = Double::start();
    (double.config.api_key, double.config.version) = (Some("secret".into()), Some("1.2.3".into()));
    let license = double.at(0).activate(KEY).unwrap();
    assert!(license.has("sync") && !license.has("export"));
    assert_eq!((&*license.tier, license.expires_at, license.valid_until), ("pro", None, Some(minute(DAY))));
    double.config.bearer_token = Some("jwt".into());
    double.at(0).activate(KEY).unwrap();
    assert_eq!(double.check(0), "online");

    let requests = double.requests.lock().unwrap();
    let paths = ["products/tokens", "license/validate", "products/tokens"];
    assert_eq!(requests.len(), paths.len());
    for ((head, body), path) in requests.iter().zip(paths) {
        assert!(
            head.starts_with(&format!("post /api/v1/{path} ")) && head.contains("x-api-key: secret"),
            "{head}"
        );
        assert_eq!(head.contains("authorization: bearer jwt"), path == "license/validate");
        assert_eq!(body["product_slug"], "editor");
    }
    assert_eq!(requests[2].1["version"], "1.2.3");
    assert_ne!(requests[0].1["nonce"], requests[2].1["nonce"]);
}

#[test]
fn a_token_lasts_until_its_end_and_no_clock_brings_it_back() {
    let double = Double::offline();
    assert_eq!(
        [DAY - 1, DAY, DAY - 1, 60].map(|at| double.check(at)),
        ["offline", "EXPIRED", "EXPIRED", "CLOCK_SET_BACK"]
    );
}

#[test]
fn the_clock_may_go_back_five_minutes_in_all() {
    let double = Double::offline();
    assert_eq!(
        [-6, 60, 55, 54, 61].map(|at| double.check(at)),
        ["CLOCK_SET_BACK", "offline", "offline", "CLOCK_SET_BACK", "offline"]
    );
    fs::write(double.file("seen"), "0").unwrap();
    assert_eq!(double.check(-6), "CLOCK_SET_BACK");
    fs::remove_file(double.file("seen")).unwrap();
    assert_eq!(double.check(0), "MALFORMED");
}

#[test]
fn a_fresh_answer_repairs_what_a_wrong_clock_did() {
    let double = Double::offline();
    assert_eq!([900 * DAY, 1].map(|at| double.check(at)), ["EXPIRED", "CLOCK_SET_BACK"]);
    double.reply(Reply::Token(json!({})));
    assert_eq!(double.check(900 * DAY), "online");
    double.reply(Reply::HangUp);
    assert_eq!(double.check(1), "offline");
}

#[test]
fn a_token_for_anything_else_is_refused_online_and_offline() {
    for (changes, code) in [
        (json!({"kind": "license_file"}), "WRONG_KIND"),
        (json!({"brand": "rival"}), "WRONG_BRAND"),
        (json!({"product_slug": "theme"}), "WRONG_PRODUCT"),
        (json!({"hardware_id": "other"}), "WRONG_DEVICE"),
        (json!({"license_key": "ACME-OTHER"}), "WRONG_KEY"),
        (json!({"valid_until": null}), "MALFORMED"),
    ] {
        let double = Double::offline();
        double.reply(Reply::Token(changes.clone()));
        assert_eq!(double.at(0).activate(KEY).unwrap_err().code(), "UNREACHABLE");
        fs::write(double.file("token"), SIGNERS[0].token(&changes).to_string()).unwrap();
        assert_eq!(double.check(0), code);
    }
}

#[test]
fn a_change_to_any_field_is_noticed() {
    let double = Double::offline();
    let token = SIGNERS[0].token(&json!({}));
    for name in token.as_object().unwrap().keys().map(String::as_str).chain(["new"]) {
        let mut altered = token.clone();
        altered[name] = "AAAA".into();
        fs::write(double.file("token"), altered.to_string()).unwrap();
        assert_eq!(double.check(0), "BAD_SIGNATURE", "{name}");
    }
    for rubbish in ["", "[]", "{}", &"[".repeat(100_000)] {
        fs::write(double.file("token"), rubbish).unwrap();
        assert_eq!(double.check(0), "MALFORMED");
    }
}

#[test]
fn any_pinned_key_will_do_and_no_other() {
    let mut double = Double::offline();
    let [ours, other] = SIGNERS.each_ref().map(|signer| &signer.pem);
    for (keys, outcome) in [
        (other.clone(), "BAD_SIGNATURE"),
        (format!("{other}\n{ours}").replace('\n', "\r\n"), "offline"),
        (json!({"keys": [{"pem": other}, {"pem": ours}]}).to_string(), "offline"),
    ] {
        double.config.public_keys = keys;
        assert_eq!(double.check(0), outcome);
    }
}

#[test]
fn a_verdict_drops_the_token() {
    let flat = Reply::Raw(403, json!({"error": "No", "code": "NOT_ACTIVATED"}).to_string());
    for (reply, code) in [(refusal(400, "LICENSE_EXPIRED"), "LICENSE_EXPIRED"), (flat, "NOT_ACTIVATED")] {
        let double = Double::offline();
        double.reply(reply);
        assert_eq!(double.check(0), code);
        double.reply(Reply::HangUp);
        assert_eq!(double.check(0), "UNREACHABLE");
    }
}

#[test]
fn what_is_no_verdict_leaves_the_token_in_use() {
    let double = Double::offline();
    for reply in [
        refusal(503, "LICENSE_NOT_FOUND"),
        refusal(429, "RATE_LIMITED"),
        refusal(403, "FORBIDDEN"),
        Reply::Raw(403, "<h1>Blocked</h1>".into()),
        Reply::Raw(200, "<h1>Sign in to the Wi-Fi</h1>".into()),
        Reply::Raw(200, "{}".into()),
        Reply::Raw(302, String::new()),
        Reply::Raw(200, " ".repeat(2 << 20)),
        Reply::Token(json!({"nonce": "replayed"})),
    ] {
        double.reply(reply);
        assert!(double.at(0).deactivate(KEY).is_err());
        assert_eq!(double.check(0), "offline");
    }
    double.reply(refusal(401, "UNAUTHORIZED"));
    assert_eq!(double.check(DAY), "UNAUTHORIZED");

    let mut silent = Double::offline();
    silent.reply(Reply::Silence);
    silent.config.timeout = Duration::from_millis(50);
    assert_eq!(silent.check(0), "offline");
}

#[test]
fn a_mistyped_key_costs_nothing_and_a_pasted_one_works() {
    let double = Double::offline();
    double.reply(refusal(404, "LICENSE_NOT_FOUND"));
    assert_eq!(double.at(0).activate("ACME-TYPO").unwrap_err().code(), "LICENSE_NOT_FOUND");
    double.reply(Reply::HangUp);
    assert!(double.at(0).check(&format!("\u{a0}{}\u{200b}\n", KEY.to_lowercase())).is_ok());
}

#[cfg(unix)]
#[test]
fn the_cache_is_private_and_whole_while_many_write() {
    use std::os::unix::fs::PermissionsExt;
    let double = Double::offline();
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| (0..20).for_each(|_| assert_eq!(double.check(1), "offline")));
        }
    });
    let files = fs::read_dir(&double.folder).unwrap();
    let modes = files.map(|file| file.unwrap().metadata().unwrap().permissions().mode() & 0o777);
    assert_eq!(Vec::from_iter(modes), [0o600; 2]);
}

#[test]
fn a_cache_that_cannot_be_written_is_reported_and_locks_nobody_out() {
    let mut double = Double::start();
    fs::write(double.file("blocked"), "").unwrap();
    double.config.cache_dir = Some(double.file("blocked"));
    assert!(double.at(0).check(KEY).unwrap().cache_error.unwrap().contains("blocked"));
}

#[test]
fn a_license_file_holds_until_expiry_plus_grace() {
    let double = Double::start();
    let file = |changes: Value| {
        let mut payload = claims(&json!({
            "kind": "license_file", "is_active": true, "expiry_date": "2030-01-02T00:00:00Z", "grace_days": 1,
        }));
        payload.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
        let signature = json!({"payload": payload, "signature": SIGNERS[0].sign(&payload)});
        json!({"tier": "unsigned", "signature": signature}).to_string()
    };
    assert_eq!(double.at(2 * DAY - 1).verify_file(&file(json!({}))).unwrap().tier, "pro");
    assert_eq!(
        double.at(900 * DAY).verify_file(&file(json!({"expiry_date": null}))).unwrap().valid_until,
        None
    );
    for (text, code) in [
        (file(json!({})), "EXPIRED"),
        (file(json!({"is_active": false})), "INACTIVE"),
        (file(json!({"kind": "device_token"})), "WRONG_KIND"),
        (file(json!({"brand": "rival"})), "WRONG_BRAND"),
        (file(json!({})).replace("2030", "2040"), "BAD_SIGNATURE"),
        ("[]".to_owned(), "MALFORMED"),
    ] {
        assert_eq!(double.at(2 * DAY).verify_file(&text).unwrap_err().code(), code);
    }
}

#[test]
fn a_bad_setting_is_named() {
    let good = Double::start().config;
    let names = |setting: &str, spoil: fn(&mut Config)| {
        let mut config = good.clone();
        spoil(&mut config);
        let error = Client::new(config).err().unwrap().to_string();
        assert!(error.contains(setting), "{error}");
    };
    names("url", |config| config.url = "127.0.0.1".into());
    names("public_keys", |config| config.public_keys = r#"{"keys": []}"#.into());
    names("public_keys", |config| config.public_keys.push_str("rubbish"));
    names("api_key", |config| config.api_key = Some("a\r\nb".into()));
    names("version", |config| config.bearer_token = Some("jwt".into()));
    names("machine_id", |config| config.machine_id = Some(String::new()));
}
