//! Floating seats: leases, heartbeats and lapses.

use chrono::{DateTime, Utc};
use futures::future::join_all;
use serde_json::{Value, json};

use crate::harness::{Answer, Client, Fields, Ledger, OWNER, Shop, tally, wait_until};

async fn without_background_work() -> Shop {
    Shop::open_on(Ledger::new().await.with("LEDGER_BACKGROUND_WORK", "off")).await
}

async fn heartbeat(caller: &Client, activation: &Value) -> Answer {
    caller.send("POST", &format!("/products/activations/{}/heartbeat", activation.text("id")), None).await
}

fn instant(answer: &Value, field: &str) -> DateTime<Utc> {
    answer.text(field).parse().unwrap()
}

async fn run_out(shop: &Shop) {
    shop.db().execute("UPDATE live.seat_leases SET until = now() WHERE state = 'held'").await.unwrap();
}

#[tokio::test]
async fn a_silent_device_loses_its_seat_to_the_next_that_asks() {
    let shop = without_background_work().await;
    let license = shop.license_under(json!({"lease_seconds": 1})).await;
    let first = shop.public.activate(&license.key, "device-a").await.expect(201);

    wait_until("the lease has run out", async || Utc::now() > instant(&first, "lease_expires_at")).await;

    assert_eq!(shop.db().count_events_of("SeatLapsed").await, 0);
    shop.public.activate(&license.key, "device-b").await.expect(201);
    heartbeat(&shop.public, &first).await.refused(403, "NOT_ACTIVATED");
    assert!(
        shop.history_summaries(&license).await.contains("the server freed the floating seat of device-a")
    );
    let then = format!("/audit/license-keys/{}?at={}", license.key, first.text("activated_at"));
    assert_eq!(
        shop.brand.get(&then).await.expect(200)["licenses"][0].each("activations", "instance_identifier"),
        ["device-a"]
    );
    shop.assert_durable_and_erasable(&license, &["device-a", "device-b"]).await;
}

#[tokio::test]
async fn heartbeats_keep_a_seat_and_are_no_events() {
    let shop = without_background_work().await;
    let license = shop.license_under(json!({"lease_seconds": 600})).await;
    let first = shop.public.activate(&license.key, "device-a").await.expect(201);
    let events = shop.db().event_count().await;

    let renewed = heartbeat(&shop.public, &first).await.expect(200);

    assert!(instant(&renewed, "lease_expires_at") > instant(&first, "lease_expires_at"));
    shop.public.activate(&license.key, "device-b").await.refused(409, "SEAT_LIMIT_REACHED");
    assert_eq!(shop.db().event_count().await, events);

    run_out(&shop).await;
    let status = shop.public.status_with(&license.key, "instance_identifier=device-a").await.expect(200);
    assert_eq!(
        (&status["licenses"][0]["activated"], &status["licenses"][0]["seats_used"]),
        (&json!(false), &json!(0))
    );
    let again = shop.public.activate(&license.key, "device-a").await.expect(201);
    assert_ne!(again["id"], first["id"]);
    shop.brand.amend(&license, json!({"status": "suspended"})).await;
    heartbeat(&shop.public, &again).await.refused(403, "LICENSE_SUSPENDED");
}

#[tokio::test]
async fn a_token_never_outlives_its_lease() {
    let shop = Shop::open().await;
    shop.ledger.use_shared_key().await;
    let license = shop.license_under(json!({"lease_seconds": 600})).await;
    let seat = shop.public.activate(&license.key, "device-a").await.expect(201);
    let token = async || {
        shop.public
            .post("/products/tokens", json!({"license_key": license.key, "instance_identifier": "device-a"}))
            .await
    };

    let valid_until = instant(&token().await.expect(200), "valid_until");
    shop.brand.patch("/brands/products/editor", json!({"lease_seconds": 60})).await.expect(200);

    let leased_until = instant(&heartbeat(&shop.public, &seat).await.expect(200), "lease_expires_at");
    assert!(valid_until <= leased_until && (leased_until - Utc::now()).num_seconds() <= 600);
    run_out(&shop).await;
    token().await.refused(403, "NOT_ACTIVATED");
}

#[tokio::test]
async fn a_heartbeat_and_a_rival_never_both_win() {
    let shop = without_background_work().await;
    let other = shop.ledger.serve().await;
    shop.license_under(json!({"lease_seconds": 600})).await;

    for micros_left in (0..12).map(|round| round * 1_000) {
        let license = shop.brand.provision(json!({"seat_limit": 1})).await;
        let first = shop.public.activate(&license.key, "device-a").await.expect(201);
        let nearly =
            format!("UPDATE live.seat_leases SET until = now() + interval '{micros_left} microseconds'");
        shop.db().execute(&nearly).await.unwrap();
        let rivals = ["b", "c", "d"].map(async |name| other.api().activate(&license.key, name).await);

        let (rivals, beat) = tokio::join!(join_all(rivals), heartbeat(&shop.public, &first));

        let winners =
            rivals.iter().filter(|rival| rival.status == 201).count() + usize::from(beat.status == 200);
        assert!(winners <= 1 && [200, 403].contains(&beat.status), "{:?} and {beat}", tally(&rivals));
        assert!(rivals.iter().all(|rival| [201, 409].contains(&rival.status)), "{:?}", tally(&rivals));
    }
    shop.assert_consistent().await;
}

#[tokio::test]
async fn seats_float_only_while_the_product_says_so_and_idle_ones_lapse_in_the_background() {
    let shop = without_background_work().await;
    let license = shop.license_under(json!({})).await;
    let seat = shop.public.activate(&license.key, "device-a").await.expect(201);
    let set = async |seconds: Value| {
        shop.brand.patch("/brands/products/editor", json!({"lease_seconds": seconds})).await.expect(200)
    };
    assert_eq!(heartbeat(&shop.public, &seat).await.expect(200), json!({"lease_expires_at": null}));

    set(json!(600)).await;
    heartbeat(&shop.public, &seat).await.expect(200);
    set(json!(null)).await;
    run_out(&shop).await;
    shop.public.activate(&license.key, "device-b").await.refused(409, "SEAT_LIMIT_REACHED");
    set(json!(600)).await;
    shop.public.activate(&license.key, "device-b").await.refused(409, "SEAT_LIMIT_REACHED");
    heartbeat(&shop.public, &seat).await.expect(200);

    run_out(&shop).await;
    let _worker = shop.ledger.with("LEDGER_BACKGROUND_WORK", "on").serve().await;
    wait_until("the seat has lapsed", async || shop.brand.license(&license).await["seats_used"] == 0).await;
}

#[tokio::test]
async fn a_license_that_moves_to_a_floating_plan_gets_a_whole_lease_and_no_file() {
    let shop = without_background_work().await;
    shop.brand.add_product("shared", json!({"lease_seconds": 600})).await;
    let license =
        shop.brand.provision(json!({"organization_id": shop.brand.add_organization("Studio").await})).await;
    shop.public.activate(&license.key, "device-a").await.expect(201);

    let moved = shop.brand.amend(&license, json!({"product_slug": "shared"})).await;
    shop.public.status(&license.key).await.expect(200);

    let whole = format!(
        "live.seat_leases WHERE until = '{}'::timestamptz + interval '600 seconds'",
        moved.text("updated_at")
    );
    assert_eq!(shop.db().count(&whole).await, 1);
    shop.customer(OWNER)
        .await
        .get(&format!("/licenses/{}/download", license.id))
        .await
        .refused(403, "FORBIDDEN");
}

async fn leases(shop: &Shop) -> Vec<String> {
    shop.db().texts("SELECT seat_leases::text FROM live.seat_leases ORDER BY activation").await
}

#[tokio::test]
async fn a_retry_gets_its_first_answer_and_renews_nothing() {
    let shop = without_background_work().await;
    let license = shop.license_under(json!({"lease_seconds": 600})).await;
    let send = async |name| shop.public.with_idempotency_key(name).activate(&license.key, "device-a").await;
    let (taken, renewed) = (send("take").await.expect(201), send("renew").await.expect(201));
    assert_eq!((instant(&taken, "lease_expires_at") - instant(&taken, "activated_at")).num_seconds(), 600);
    assert!(instant(&renewed, "lease_expires_at") > instant(&taken, "lease_expires_at"));
    let assert_replayed = async || {
        let before = leases(&shop).await;
        assert_eq!([&send("take").await.expect(201), &send("renew").await.expect(201)], [&taken, &renewed]);
        assert_eq!(leases(&shop).await, before);
    };

    assert_replayed().await;
    run_out(&shop).await;
    shop.public.activate(&license.key, "rival").await.expect(201);
    assert_replayed().await;

    shop.assert_durable_and_erasable(&license, &["device-a"]).await;
    assert_eq!(shop.db().count("live.idempotency_records WHERE outcome <> ''").await, 0);
}

#[tokio::test]
async fn a_refused_request_or_a_replaced_key_renews_nothing() {
    let shop = without_background_work().await;
    let license = shop.license_under(json!({"lease_seconds": 600})).await;
    let send = async |name| shop.public.with_idempotency_key(name).activate(&license.key, "device-a").await;
    let taken = send("take").await.expect(201);
    let before = leases(&shop).await;

    shop.brand.amend(&license, json!({"status": "suspended"})).await;
    send("suspended").await.refused(403, "LICENSE_SUSPENDED");
    shop.brand.amend(&license, json!({"status": "valid"})).await;
    shop.brand.post(&format!("/brands/license-keys/{}/rotate", license.key), json!({})).await.expect(200);

    // The node may or may not remember which key had this text.
    let retried = send("take").await;
    assert!(retried.status == 404 || retried.expect(201) == taken, "{retried}");
    send("replaced").await.refused(404, "LICENSE_NOT_FOUND");
    assert_eq!(leases(&shop).await, before);
}

#[tokio::test]
async fn a_members_retry_gets_a_token_for_its_first_lease() {
    let shop = without_background_work().await;
    shop.ledger.use_shared_key().await;
    shop.license_under(json!({"lease_seconds": 600})).await;
    let license =
        shop.brand.provision(json!({"organization_id": shop.brand.add_organization("Studio").await})).await;
    let device = json!({"license_key": license.key, "hardware_id": "laptop", "version": "1.0.0"});
    let owner = shop.customer(OWNER).await.with_idempotency_key("1");
    let first = owner.post("/license/validate", device.clone()).await.expect(200);
    let before = leases(&shop).await;

    assert_eq!(owner.post("/license/validate", device).await.expect(200), first);

    assert_eq!(leases(&shop).await, before);
}

#[tokio::test]
async fn a_seat_without_a_stored_lease_lapses_at_a_brand_with_many_floating_products() {
    let shop = without_background_work().await;
    let add =
        async |number| shop.brand.add_product(&format!("tool-{number}"), json!({"lease_seconds": 60})).await;
    join_all((0..60).map(add)).await;
    let license = shop.license_under(json!({"lease_seconds": 1})).await;
    let first = shop.public.activate(&license.key, "device-a").await.expect(201);
    shop.db().execute("DELETE FROM live.seat_leases").await.unwrap();

    wait_until("the lease has run out", async || Utc::now() > instant(&first, "lease_expires_at")).await;

    shop.public.activate(&license.key, "device-b").await.expect(201);
    assert_eq!(shop.db().count_events_of("SeatLapsed").await, 1);
}
