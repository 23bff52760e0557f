//! Keys, licenses and seats, with the refusals that an `Idempotency-Key` stores too.

use serde_json::json;

use super::recorder::{Recorder, activation, seat};
use crate::compatibility::exchange::Caller::Anyone;
use crate::harness::{CUSTOMER, Fields, merged, site, wait_until};
use crate::policies::offline::Machine;

pub async fn record(recorder: &mut Recorder) {
    seats(recorder).await;
    amendments(recorder).await;
    keys(recorder).await;
    floating_seats(recorder).await;
    confirmed_deactivation(recorder).await;
    offline_seats(recorder).await;
    let brand = recorder.brand();
    recorder.get_later(&brand, &["/brands/licenses", "/brands/licenses?status=suspended"]);
    recorder.write_later(brand.get(&format!("/brands/licenses/search?customer_email={CUSTOMER}")), 200);
    recorder.shop.brand.search(CUSTOMER).await.expect(200);
}

async fn seats(recorder: &mut Recorder) {
    let brand = recorder.brand();
    let license = recorder.provision(CUSTOMER, json!({"expires_at": "2999-12-31"})).await;
    let key = &license.key;

    let mut ids = Vec::new();
    for number in 1..=3 {
        ids.push(recorder.write(activation(key, &site(number)), 201).await.text("id").to_owned());
    }
    recorder.write(activation(key, &site(4)), 409).await;
    recorder.write(Anyone.delete(&format!("/products/activations/{}", ids[0])), 200).await;
    recorder.write(brand.delete(&format!("/brands/activations/{}?reason=Moved", ids[1])), 200).await;
    recorder.write(Anyone.post("/products/deactivations", seat(key, &site(3))), 200).await;
    recorder.write(Anyone.post("/products/deactivations", seat(key, &site(9))), 404).await;

    let with_metadata = merged(seat(key, &site(1)), json!({"metadata": {"php": "8.3"}}));
    let kept = recorder.write(Anyone.post("/products/activations", with_metadata), 201).await;
    recorder.write(activation(key, "staging.example.com"), 201).await;
    let device = |name, disk| {
        let components = json!({"components": {"cpu": "a", "board": "b", "disk": disk}});
        Anyone.post("/products/activations", merged(seat(key, name), components))
    };
    recorder.write(device("laptop", "first"), 201).await;
    recorder.write(device("repaired-laptop", "second"), 201).await;
    recorder.shop.public.post("/products/tokens", seat(key, &site(1))).await.expect(200);

    let status = format!("/licenses/{key}/status");
    recorder.get_later(&Anyone, &[&status, &format!("{status}?instance_identifier=repaired-laptop")]);
    let history = format!("/audit/license-keys/{key}");
    recorder.get_later(
        &brand,
        &[&license.path(), &format!("{history}/events"), &format!("{history}/disclosure")],
    );
    let updates = Anyone.post("/products/updates", seat(key, &site(1)));
    recorder.read_later(updates.clone(), 200);
    recorder.read_later(updates.following("/download_url"), 200);

    recorder.write_later(Anyone.post("/products/tokens", seat(key, &site(1))), 200);
    recorder.write_later(activation(key, &site(1)), 201);
    recorder.write_later(device("twice-repaired-laptop", "third"), 201);
    recorder.write_later(activation(key, &site(5)), 201);
    recorder.write_later(activation(key, &site(6)), 409);
    recorder.write_later(Anyone.delete(&format!("/products/activations/{}", kept.text("id"))), 200);
    recorder.write_later(brand.post(&format!("{}/renew", license.path()), json!({"days": 30})), 200);
}

async fn amendments(recorder: &mut Recorder) {
    let brand = recorder.brand();
    let license = recorder.provision("amended@example.com", json!({"expires_at": "2999-01-01"})).await;
    let (path, renewal) = (license.path(), format!("{}/renew", license.path()));
    recorder.write(brand.post(&renewal, json!({"days": 365, "reason": "Paid by invoice"})), 200).await;

    for (change, activation_status) in [
        (json!({"status": "suspended", "reason": "Overdue"}), 403),
        (json!({"status": "valid", "expires_at": "2020-01-01"}), 400),
        (json!({"status": "cancelled", "expires_at": null}), 403),
        (json!({"status": "valid", "product_slug": "regional"}), 403),
        (json!({"product_slug": "pro", "seat_limit": 9, "allowed_versions": ["^2"]}), 201),
    ] {
        recorder.write(brand.patch(&path, change), 200).await;
        recorder.write(activation(&license.key, &site(1)), activation_status).await;
    }
    recorder.write(brand.post(&renewal, json!({"days": 1})), 409).await;
    let terms = json!({"grace_days": 14, "apply_to_existing": true});
    recorder.write(brand.patch("/brands/products/pro", terms), 200).await;
    recorder.write(brand.patch(&path, json!({"status": "suspended"})), 200).await;
    let expired = recorder.provision("expired@example.com", json!({})).await;
    recorder.shop.brand.amend(&expired, json!({"expires_at": "2020-01-01"})).await;

    for key in [&license.key, &expired.key] {
        recorder.get_later(&Anyone, &[&format!("/licenses/{key}/status")]);
    }
    recorder.write_later(brand.patch(&path, json!({"status": "valid"})), 200);
}

async fn keys(recorder: &mut Recorder) {
    let brand = recorder.brand();
    let empty =
        recorder.write(brand.post("/brands/license-keys", json!({"customer_email": CUSTOMER})), 201).await;
    let order = json!({"customer_email": CUSTOMER, "product_slug": "backup", "license_key": empty["key"]});
    for status in [201, 409] {
        recorder.write(brand.post("/brands/licenses", order.clone()), status).await;
    }
    let order = json!({"customer_email": "seller@example.com", "bundle_slug": "suite"});
    let bundle = recorder.write(brand.post("/brands/license-keys", order), 201).await;

    let path = format!("/brands/license-keys/{}", bundle.text("id"));
    recorder.write(brand.post(&format!("{path}/rotate"), json!({"reason": "Leaked"})), 200).await;
    let heir = json!({"customer_email": "heir@example.com", "reason": "Sold"});
    let transferred = recorder.write(brand.post(&format!("{path}/transfer"), heir), 200).await;

    recorder.read_later(Anyone.get(&format!("/licenses/{}/status", bundle.text("key"))), 404);
    recorder.get_later(&Anyone, &[&format!("/licenses/{}/status", transferred.text("key"))]);
    recorder.write_later(brand.post(&format!("{path}/rotate"), json!({})), 200);

    let rival = recorder.shop.add_brand(&["rival", "--name", "Rival", "--key-format", "short"]).await;
    rival.add_product("theme", json!({})).await;
    let short_key = rival.provision(json!({"product_slug": "theme"})).await.key;
    recorder.get_later(&Anyone, &[&format!("/licenses/{short_key}/status")]);
}

/// One seat lapses, and another stays leased.
async fn floating_seats(recorder: &mut Recorder) {
    let key = recorder.provision("floating@example.com", json!({"product_slug": "floating"})).await.key;
    let shop = &recorder.shop;
    shop.public.activate(&key, "idle").await.expect(201);
    wait_until("the seat lapses", async || shop.db().count_events_of("SeatLapsed").await == 1).await;
    shop.brand.patch("/brands/products/floating", json!({"lease_seconds": 3_600})).await.expect(200);
    let leased = shop.public.activate(&key, "busy").await.expect(201);

    recorder.get_later(&Anyone, &[&format!("/licenses/{key}/status?instance_identifier=busy")]);
    let heartbeat = format!("/products/activations/{}/heartbeat", leased.text("id"));
    recorder.write_later(Anyone.post(&heartbeat, json!({})), 200);
}

/// One code is used, and another is still valid in the dump.
async fn confirmed_deactivation(recorder: &mut Recorder) {
    let email = "guarded@example.com";
    let key = recorder.provision(email, json!({"product_slug": "guarded"})).await.key;
    let with_code = async |recorder: &Recorder, instance| {
        let shop = &recorder.shop;
        shop.public.activate(&key, instance).await.expect(201);
        let ask = async { shop.public.deactivate(&key, instance).await.expect(403) };
        let code = shop.ledger.mail_after(email, ask).await.code();
        Anyone.post("/products/deactivations", merged(seat(&key, instance), json!({"code": code})))
    };
    recorder.write(with_code(recorder, "first").await, 200).await;
    recorder.write_later(with_code(recorder, "second").await, 200);
}

/// One seat is returned, one is reclaimed, and one stays offline.
async fn offline_seats(recorder: &mut Recorder) {
    let product = json!({"slug": "workshop", "name": "Workshop", "offline_activation_days": 36_500});
    recorder.write(recorder.brand().post("/brands/products", product), 201).await;
    let license = recorder.provision("workshop@example.com", json!({"product_slug": "workshop"})).await;
    let send = |path, file| Anyone.post(path, merged(file, json!({"product_slug": "workshop"})));
    let [reclaimed, returned, kept] = ["lathe", "mill", "press"].map(|name| Machine::new(&license, name));
    for machine in [&reclaimed, &returned, &kept] {
        recorder.write(send("/products/offline-activations", machine.request_file()), 200).await;
    }
    recorder.write(send("/products/offline-returns", returned.return_file()), 200).await;
    let brand = &recorder.shop.brand;
    let first = brand.license(&license).await["activations"][0].clone();
    brand.delete(&format!("/brands/activations/{}", first.text("id"))).await.expect(200);

    recorder.get_later(&recorder.brand(), &[&license.path()]);
    recorder.write_later(Anyone.post("/products/deactivations", seat(&license.key, "press")), 409);
    recorder.write_later(send("/products/offline-activations", returned.request_file()), 409);
    recorder.write_later(send("/products/offline-returns", kept.return_file()), 200);
}
