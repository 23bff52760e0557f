//! Machines with no network, through the API.

use chrono::{DateTime, TimeDelta, Utc};
use futures::future::join_all;
use ring::digest::{SHA256, digest};
use serde_json::{Value, json};

use crate::harness::{
    Answer, CUSTOMER, Client, Fields, Ledger, License, Shop, assert_includes, days_from_now, merged, tally,
    wait_until,
};

const REQUESTS: &str = "/products/offline-activations";
const RETURNS: &str = "/products/offline-returns";

/// Writes the files that a client would.
#[derive(Clone)]
pub struct Machine {
    key: String,
    name: String,
    secret: String,
}

impl Machine {
    pub fn new(license: &License, name: &str) -> Machine {
        Machine { key: license.key.clone(), name: name.to_owned(), secret: sha256(name) }
    }

    /// The same machine, after it has written a return file.
    fn with_next_secret(&self) -> Machine {
        Machine { secret: sha256(&format!("after {}", self.secret)), ..self.clone() }
    }

    pub fn request_file(&self) -> Value {
        self.file(json!({"kind": "offline_request", "nonce": sha256(&self.secret)}))
    }

    pub fn return_file(&self) -> Value {
        self.file(json!({"kind": "offline_return", "secret": self.secret}))
    }

    fn file(&self, more: Value) -> Value {
        merged(
            json!({"brand": "acme", "product_slug": "editor", "license_key": self.key, "hardware_id": self.name}),
            more,
        )
    }

    pub async fn request(&self, sender: &Client) -> Answer {
        self.request_with(sender, json!({})).await
    }

    async fn request_with(&self, sender: &Client, more: Value) -> Answer {
        sender.post(REQUESTS, merged(self.request_file(), more)).await
    }

    async fn give_back(&self, sender: &Client) -> Answer {
        sender.post(RETURNS, self.return_file()).await
    }
}

fn sha256(text: &str) -> String {
    hex::encode(digest(&SHA256, text.as_bytes()))
}

fn instant(value: &Value, field: &str) -> DateTime<Utc> {
    value.text(field).parse().unwrap()
}

fn days_granted(answer: &Value) -> TimeDelta {
    instant(answer, "valid_until") - instant(&answer["license_token"], "issued_at")
}

async fn open() -> Shop {
    let shop = Shop::open().await;
    shop.ledger.use_shared_key().await;
    shop
}

#[tokio::test]
async fn an_offline_seat_is_freed_by_its_latest_return_and_by_no_ordinary_deactivation() {
    let shop = open().await;
    let license =
        shop.license_under(json!({"offline_activation_days": 90, "external_ids": {"edd_item_id": 7}})).await;
    let (public, lathe) = (&shop.public, Machine::new(&license, "lathe-7"));
    let parts = json!({"components": {"board": "b", "disk": "d", "cpu": "c"}});

    let answer = lathe.request_with(public, parts.clone()).await.expect(200);

    let token = &answer["license_token"];
    assert_includes(
        token,
        json!({"kind": "device_token", "hardware_id": "lathe-7", "nonce": lathe.request_file()["nonce"]}),
    );
    assert_eq!(
        (days_granted(&answer), shop.node.root().verify(&[token]).await),
        (TimeDelta::days(90), vec![true])
    );
    let seat = shop.brand.license(&license).await["activations"][0].clone();
    assert_eq!(instant(&seat, "offline_until"), instant(&answer, "valid_until"));

    for caller in [public, &shop.brand] {
        caller.deactivate(&license.key, "lathe-7").await.refused(409, "SEAT_OFFLINE");
        caller
            .delete(&format!("/products/activations/{}", seat.text("id")))
            .await
            .refused(409, "SEAT_OFFLINE");
    }
    let edd = format!("/?edd_action=deactivate_license&item_id=7&license={}&url=lathe-7", license.key);
    assert_eq!(shop.node.root().get(&edd).await.expect(200)["license"], "failed");
    let instance = json!({"license_key": license.key, "instance_id": seat["id"]});
    let lemon_squeezy = shop.node.root().post("/v1/licenses/deactivate", instance).await;
    assert!(lemon_squeezy.status >= 400 && lemon_squeezy.text.contains("works offline"), "{lemon_squeezy}");
    public.activate_with(&license.key, "clone", parts.clone()).await.refused(409, "SEAT_LIMIT_REACHED");
    Machine::new(&license, "clone").request_with(public, parts).await.refused(409, "SEAT_LIMIT_REACHED");
    lathe.with_next_secret().give_back(public).await.refused(409, "RETURN_OUTDATED");

    lathe.request(public).await.expect(200);
    let freed = lathe.give_back(public).await.expect(200);
    assert_eq!((&freed["id"], freed["deactivated_at"].is_string()), (&seat["id"], true));
    assert_eq!(lathe.give_back(public).await.expect(200), freed);
    lathe.request(public).await.refused(409, "REQUEST_RETURNED");
    assert_eq!(shop.brand.license(&license).await["seats_used"], 0);

    let renewed = lathe.with_next_secret().request(public).await.expect(200);
    lathe.give_back(public).await.refused(409, "RETURN_OUTDATED");
    let seat = shop.brand.license(&license).await["activations"][0].clone();
    let reclaimed = shop.brand.delete(&format!("/brands/activations/{}", seat.text("id"))).await.expect(200);
    assert_eq!(instant(&reclaimed, "offline_until"), instant(&renewed, "valid_until"));

    let rivals = Vec::from_iter((0..8).map(|number| Machine::new(&license, &format!("mill-{number}"))));
    let raced = join_all(rivals.iter().map(|machine| machine.request(public))).await;
    assert_eq!(tally(&raced), ["1 x 200", "7 x 409 SEAT_LIMIT_REACHED"]);
    let history = shop.history_summaries(&license).await;
    for words in [
        "request file of lathe-7, which may use",
        "returned the answer file of lathe-7",
        "lathe-7 without its return file",
    ] {
        assert!(history.contains(words), "{history}");
    }
    shop.assert_durable_and_erasable(&license, &["lathe-7", "mill-", &lathe.secret]).await;
    lathe.give_back(public).await.refused(404, "LICENSE_NOT_FOUND");
}

#[tokio::test]
async fn a_request_file_is_held_to_the_licenses_terms_and_the_products_rules() {
    let shop = open().await;
    let (public, brand) = (&shop.public, &shop.brand);
    let license = brand.provision(json!({"allowed_versions": ["<2"], "expires_at": days_from_now(30)})).await;
    let lathe = Machine::new(&license, "lathe");
    let set = async |settings: Value| brand.change_product("editor", settings).await.expect(200);

    lathe.request_with(public, json!({"version": "2.0.0"})).await.refused(403, "VERSION_NOT_ALLOWED");
    lathe.request_with(public, json!({"brand": "rival"})).await.refused(404, "LICENSE_NOT_FOUND");
    lathe.request(&shop.add_rival().await).await.refused(404, "LICENSE_NOT_FOUND");
    lathe.request(&shop.auditor().await).await.refused(403, "FORBIDDEN");
    lathe.give_back(public).await.refused(404, "ACTIVATION_NOT_FOUND");
    for (on, off, status, code) in [
        (
            json!({"offline_activation_days": 0}),
            json!({"offline_activation_days": null}),
            403,
            "OFFLINE_NOT_OFFERED",
        ),
        (json!({"lease_seconds": 60}), json!({"lease_seconds": null}), 403, "OFFLINE_NOT_OFFERED"),
        (json!({"require_api_key": true}), json!({"require_api_key": false}), 401, "UNAUTHORIZED"),
        (json!({"require_member": true}), json!({"require_member": false}), 403, "MEMBER_REQUIRED"),
        (json!({"allowed_countries": ["DE"]}), json!({"allowed_countries": []}), 403, "REGION_NOT_ALLOWED"),
    ] {
        set(on).await;
        lathe.request(public).await.refused(status, code);
        set(off).await;
    }
    assert_eq!(shop.db().history(&license).await, ["LicenseProvisioned"]);

    set(json!({"offline_days": 3})).await;
    let retried = public.with_idempotency_key("first");
    let first = lathe.request_with(&retried, json!({"version": "1.9.0"})).await.expect(200);
    assert_eq!(days_granted(&first), TimeDelta::days(3));
    set(json!({"offline_activation_days": 365})).await;
    assert_eq!(lathe.request_with(&retried, json!({"version": "1.9.0"})).await.expect(200), first);

    set(json!({"require_member": true, "allowed_countries": ["DE"]})).await;
    let capped = lathe.request(brand).await.expect(200);
    assert_eq!(capped["valid_until"], capped["license_token"]["expires_at"]);
    let events = shop.db().event_count().await;
    assert_eq!(lathe.request(brand).await.expect(200)["valid_until"], capped["valid_until"]);
    assert_eq!(shop.db().event_count().await, events);

    brand.amend(&license, json!({"status": "suspended"})).await;
    lathe.request(brand).await.refused(403, "LICENSE_SUSPENDED");
    lathe.give_back(public).await.expect(200);
}

#[tokio::test]
async fn a_return_needs_the_mailed_code_too_and_outlives_its_keys_text() {
    let shop = open().await;
    let license = shop.license_under(json!({"confirm_deactivation": true})).await;
    let (public, lathe) = (&shop.public, Machine::new(&license, "lathe"));
    lathe.request(public).await.expect(200);
    public.deactivate(&license.key, "lathe").await.refused(409, "SEAT_OFFLINE");
    lathe.with_next_secret().give_back(public).await.refused(409, "RETURN_OUTDATED");
    shop.brand.post(&format!("{}/rotate", license.key_path()), json!({})).await.expect(200);

    lathe.request(public).await.refused(404, "LICENSE_NOT_FOUND");
    lathe.with_next_secret().give_back(public).await.refused(404, "LICENSE_NOT_FOUND");
    let ask = async { lathe.give_back(public).await.refused(403, "CONFIRMATION_REQUIRED") };
    let code = shop.ledger.mail_after(CUSTOMER, ask).await.code();
    let freed = public.post(RETURNS, merged(lathe.return_file(), json!({"code": code}))).await.expect(200);

    assert_eq!((freed.text("license_key"), shop.ledger.mails_to(CUSTOMER).len()), (license.key.as_str(), 1));
    assert_eq!(lathe.give_back(public).await.expect(200), freed);

    let sold = shop.license_under(json!({"confirm_deactivation": false})).await;
    let mill = Machine::new(&sold, "mill");
    mill.request(public).await.expect(200);
    let heir = json!({"customer_email": "heir@example.com"});
    let heirs = shop.brand.post(&format!("{}/transfer", sold.key_path()), heir).await.expect(200);
    public.deactivate(heirs.text("key"), "mill").await.refused(409, "SEAT_OFFLINE");
    assert_eq!(mill.give_back(public).await.expect(200)["license_key"], sold.key);
    public.activate(heirs.text("key"), "press").await.expect(201);
}

#[tokio::test]
async fn a_floating_seat_stays_out_of_the_pool_until_its_answer_ends() {
    let shop = Shop::open_on(Ledger::new().await.with("LEDGER_BACKGROUND_WORK", "off")).await;
    shop.ledger.use_shared_key().await;
    let license = shop.license_under(json!({"lease_seconds": 3_600, "offline_activation_days": 7})).await;
    let (public, laptop) = (&shop.public, Machine::new(&license, "laptop"));
    assert_eq!(days_granted(&laptop.request(public).await.expect(200)), TimeDelta::days(7));

    shop.db().execute("UPDATE live.seat_leases SET until = now()").await.unwrap();

    public.activate(&license.key, "desk").await.refused(409, "SEAT_LIMIT_REACHED");
    assert_eq!(
        shop.db().count("live.seat_leases WHERE state = 'held' AND until > now() + '6 days'").await,
        1
    );
    laptop.request(public).await.expect(200);
    laptop.give_back(public).await.expect(200);
    public.activate(&license.key, "desk").await.expect(201);

    // An answer ends with its license, which is the one way to a short one.
    shop.brand.change_product("editor", json!({"lease_seconds": 1})).await.expect(200);
    let ending = shop
        .brand
        .provision(json!({"seat_limit": 1, "expires_at": Utc::now() + TimeDelta::seconds(4)}))
        .await;
    let answer = Machine::new(&ending, "laptop").request(public).await.expect(200);
    shop.brand.renew(&ending, 30).await.expect(200);
    let taken = async || shop.brand.activate(&ending.key, "desk").await.status == 201;
    let is_over = async || Utc::now() > instant(&answer, "valid_until") - TimeDelta::milliseconds(300);
    wait_until("the answer is about to end", is_over).await;
    wait_until("the seat has lapsed", taken).await;
    let seat = &shop.brand.license(&ending).await["activations"][0];
    assert!(instant(seat, "activated_at") >= instant(&answer, "valid_until"));
    shop.assert_consistent().await;
}

#[tokio::test]
async fn a_file_is_read_as_it_was_saved_or_refused_with_the_cause() {
    let shop = open().await;
    let license = shop.brand.provision(json!({})).await;
    let lathe = Machine::new(&license, "Drehbank Süd");
    let send = async |path: &str, bytes: &[u8]| shop.public.send("POST", path, Some(bytes.to_vec())).await;
    let request = format!("\u{feff}{:#}\n\n", lathe.request_file()).replace('\n', "\r\n");
    let changed = |more: Value| merged(lathe.request_file(), more).to_string();

    for (path, file, cause) in [
        (REQUESTS, lathe.return_file().to_string(), "is a return file"),
        (RETURNS, request.clone(), "is a request file"),
        (REQUESTS, json!({"license_token": {}, "valid_until": ""}).to_string(), "is an answer file"),
        (REQUESTS, request[..40].to_owned(), "damaged"),
        (REQUESTS, String::new(), "neither a request file nor a return file"),
        (REQUESTS, json!({"kind": "offline_request"}).to_string(), "missing field"),
        (REQUESTS, changed(json!({"kind": "license_file"})), "`kind`"),
        (REQUESTS, changed(json!({"nonce": "abc"})), "`nonce`"),
        (REQUESTS, changed(json!({"hardware_id": " "})), "`hardware_id`"),
        (REQUESTS, changed(json!({"hardware_id": "a\0"})), "`hardware_id`"),
        (REQUESTS, changed(json!({"license_key": "a\0"})), "`license_key`"),
        (REQUESTS, changed(json!({"version": "\0"})), "`version`"),
        (RETURNS, merged(lathe.return_file(), json!({"secret": "short"})).to_string(), "`secret`"),
    ] {
        send(path, file.as_bytes()).await.invalid(cause);
    }
    assert_eq!(shop.db().history(&license).await, ["LicenseProvisioned"]);

    let utf_16 = Vec::from_iter(request.encode_utf16().flat_map(u16::to_le_bytes));
    for bytes in [request.as_bytes(), &utf_16] {
        assert_eq!(send(REQUESTS, bytes).await.expect(200)["license_token"]["hardware_id"], "Drehbank Süd");
    }
    assert_eq!(shop.db().count_events_of("LicenseActivated").await, 1);
}
