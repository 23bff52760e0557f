//! Stopping, killing and restarting a node loses nothing that was answered.

use std::cell::RefCell;

use futures::future::join_all;
use futures::{StreamExt, stream};
use serde_json::{Value, json};
use tokio::net::TcpStream;

use crate::harness::{CUSTOMER, Client, CommitGate, Fields, Shop, assert_includes, site, tally, wait_until};

#[tokio::test]
async fn everything_is_still_there_after_a_restart() {
    let mut shop = Shop::open().await;
    let order = json!({"seat_limit": 1, "expires_at": "2090-01-01"});
    let license = shop.brand.with_idempotency_key("order-1").provision(order.clone()).await;
    shop.public.activate(&license.key, &site(1)).await.expect(201);
    let freed = shop.public.deactivate(&license.key, &site(1)).await.expect(200);
    let active =
        shop.public.activate_with(&license.key, &site(2), json!({"metadata": {"a": 1}})).await.expect(201);
    shop.brand.renew(&license, 30).await.expect(200);
    let suspended = shop.brand.provision(json!({})).await;
    shop.brand.amend(&suspended, json!({"status": "suspended"})).await;
    let read_everything = async |brand: &Client| {
        let mut api_keys = brand.get("/brands/api-keys").await.expect(200);
        // Reading is a use.
        api_keys["api_keys"][0]["last_used_at"].take();
        [
            brand.get("/brands/products").await.expect(200),
            api_keys,
            brand.get("/brands/licenses").await.expect(200),
            brand.license(&license).await,
            brand.status(&license.key).await.expect(200),
            brand.search(CUSTOMER).await.expect(200),
        ]
    };
    let before = read_everything(&shop.brand).await;

    shop.restart().await;

    assert_eq!(read_everything(&shop.brand).await, before);
    assert_eq!(shop.brand.with_idempotency_key("order-1").provision(order).await.answer, license.answer);
    assert_eq!(shop.public.activate(&license.key, &site(2)).await.expect(201), active);
    assert_eq!(shop.public.deactivate(&license.key, &site(1)).await.expect(200), freed);
    shop.public.activate(&license.key, &site(3)).await.refused(409, "SEAT_LIMIT_REACHED");
    shop.public.activate(&suspended.key, &site(3)).await.refused(403, "LICENSE_SUSPENDED");
}

#[tokio::test]
async fn sigterm_turns_new_callers_away_and_finishes_a_request_in_flight() {
    let mut shop = Shop::open().await;
    let license = shop.brand.provision(json!({})).await;
    let gate = CommitGate::close(shop.ledger.db()).await;
    let site = site(1);

    let (answer, ()) = tokio::join!(shop.public.activate(&license.key, &site), async {
        gate.wait_for_a_write().await;
        shop.node.send_sigterm();
        wait_until("the port closes", async || TcpStream::connect(shop.node.address()).await.is_err()).await;
        gate.open().await;
    });

    answer.expect(201);
    assert_eq!(shop.node.exit_status().await.code(), Some(0));
    assert_eq!(shop.db().history(&license).await, ["LicenseProvisioned", "LicenseActivated"]);
}

/// Provisions and activates until the node is gone, noting each answer.
async fn write_until_killed(brand: Client, answered: &RefCell<Vec<Value>>) -> Option<()> {
    let post = async |path: &str, body: Value| {
        let answer = brand.try_send("POST", path, Some(body.to_string().into())).await.ok()?.expect(201);
        answered.borrow_mut().push(answer.clone());
        Some(answer)
    };
    loop {
        let license =
            post("/brands/licenses", json!({"customer_email": CUSTOMER, "product_slug": "editor"})).await?;
        for number in 1..=3 {
            let seat =
                json!({"license_key": license["license_key_str"], "instance_identifier": site(number)});
            post("/products/activations", seat).await?;
        }
    }
}

#[tokio::test]
async fn kill_9_under_load_loses_no_answered_write() {
    const WRITERS: usize = 16;
    let mut shop = Shop::open_without_rate_limits().await;
    let answered = RefCell::new(Vec::new());

    for answers_before_kill in [40, 130, 250] {
        let load = join_all((0..WRITERS).map(|_| write_until_killed(shop.brand.clone(), &answered)));
        tokio::join!(load, async {
            wait_until("the load is under way", async || answered.borrow().len() >= answers_before_kill)
                .await;
            shop.node.kill();
        });
        shop.replace_node().await;
    }

    for answer in answered.take() {
        if let Some(key) = answer["license_key_str"].as_str() {
            assert_eq!(shop.public.standing(key).await["license_id"], answer["id"]);
        } else {
            // A lost activation would be made anew, with another id.
            let repeat =
                shop.public.activate(answer.text("license_key"), answer.text("instance_identifier")).await;
            assert_eq!(repeat.expect(201), answer);
        }
    }
    let keys_without_a_license =
        "read.license_keys WHERE id NOT IN (SELECT license_key_id FROM read.licenses)";
    assert_eq!(shop.db().count(keys_without_a_license).await, 0);
    shop.assert_consistent().await;
}

#[tokio::test]
async fn a_stream_long_enough_for_a_snapshot_is_exact_after_each_restart() {
    const SEATS: usize = 1200;
    let mut shop = Shop::open_without_rate_limits().await;
    let license = shop.brand.provision(json!({"seat_limit": SEATS})).await;
    let key = &license.key;
    let activations =
        stream::iter(0..SEATS).map(async |number| shop.public.activate(key, &site(number)).await);
    let answers: Vec<_> = activations.buffered(32).collect().await;
    assert_eq!(tally(&answers), ["1200 x 201"]);

    // A snapshot may first be written by a load, so only the second restart is sure to read one.
    for round in 0..2 {
        shop.restart().await;

        for number in [2, SEATS / 2, SEATS - 1] {
            assert_eq!(
                shop.public.activate(key, &site(number)).await.expect(201),
                answers[number].expect(201)
            );
        }
        let newcomer = site(SEATS + round);
        shop.public.activate(key, &newcomer).await.refused(409, "SEAT_LIMIT_REACHED");
        shop.public.deactivate(key, &site(round)).await.expect(200);
        shop.public.activate(key, &newcomer).await.expect(201);
        assert_includes(&shop.public.standing(key).await, json!({"seats_used": SEATS, "seats_total": SEATS}));
    }
    shop.assert_consistent().await;
}
