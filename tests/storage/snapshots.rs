//! A small key is loaded from one row, which also holds its seats while the key is short. The log stays the truth.

use serde_json::{Value, json};

use crate::harness::{Fields, License, Shop, site};

const SHORT_KEY_EVENTS_MAX: usize = 64;
const NO_CACHE: [(&str, &str); 2] = [("LEDGER_CACHE_MIB", "0"), ("LEDGER_RATE_LIMITS", "off")];

async fn listed(shop: &Shop, license: &License) -> Vec<Value> {
    shop.brand.license(license).await.list("activations").to_vec()
}

#[tokio::test]
async fn a_write_to_a_key_that_is_not_cached_replays_no_event() {
    let shop = Shop::open_with(&NO_CACHE).await;
    let license = shop.brand.provision(json!({"seat_limit": 2})).await;
    shop.public.activate(&license.key, &site(1)).await.expect(201);

    shop.db().tamper("UPDATE events SET payload = '[]' WHERE aggregate_type = 'license_key'").await;

    shop.public.activate(&license.key, &site(2)).await.expect(201);
    shop.public.activate(&license.key, &site(3)).await.refused(409, "SEAT_LIMIT_REACHED");
}

#[tokio::test]
async fn seats_stay_the_same_when_their_key_stops_being_short() {
    let shop = Shop::open_with(&NO_CACHE).await;
    shop.brand.add_product("theme", json!({"free_staging_sites": 1})).await;
    let editor = shop.brand.provision(json!({})).await;
    let theme = shop.brand.provision(json!({"license_key": editor.key, "product_slug": "theme"})).await;
    let mut seats = Vec::new();
    for (slug, instance) in
        [("theme", "localhost"), ("editor", &site(1)), ("theme", &site(2)), ("editor", &site(3))]
    {
        seats.push(
            shop.public.activate_with(&editor.key, instance, json!({"product_slug": slug})).await.expect(201),
        );
    }
    let freed = format!("/products/activations/{}", seats[3].text("id"));
    shop.public.delete(&freed).await.expect(200);
    let rows = async || shop.db().texts("SELECT a::text FROM read.activations a ORDER BY id").await;
    let answers = async || {
        let status = shop
            .public
            .status_with(&editor.key, &format!("instance_identifier={}", site(2)))
            .await
            .expect(200);
        let holding =
            Vec::from_iter(status.list("licenses").iter().map(|license| license["activated"].clone()));
        (listed(&shop, &editor).await, listed(&shop, &theme).await, holding)
    };
    let (rows_before, answers_before) = (rows().await, answers().await);
    assert_eq!((answers_before.0.len(), answers_before.1.len()), (1, 2));
    assert_eq!(answers_before.2, [false, true]);
    assert_eq!(shop.db().count("read.activations WHERE is_staging").await, 1);

    for events in 9..=SHORT_KEY_EVENTS_MAX + 2 {
        shop.brand.amend(&editor, json!({"features": [events.to_string()]})).await;
        if events >= SHORT_KEY_EVENTS_MAX {
            let with_a_row = if events == SHORT_KEY_EVENTS_MAX { 1 } else { 4 };
            assert_eq!(shop.db().count("read.activation_rows").await, with_a_row, "at {events} events");
            assert_eq!((&rows().await, &answers().await), (&rows_before, &answers_before));
        }
    }
    shop.public.delete(&format!("/products/activations/{}", seats[1].text("id"))).await.expect(200);
    assert!(listed(&shop, &editor).await.is_empty());
    shop.ledger.verified(&[]).await;
}

#[tokio::test]
async fn a_snapshot_that_disagrees_with_the_log_neither_breaks_it_nor_oversells() {
    let shop = Shop::open_with(&NO_CACHE).await;

    for damage in [
        "UPDATE read.snapshots SET sequence = sequence + 5",
        "UPDATE read.snapshots SET state = 'nonsense'",
        "UPDATE read.snapshots SET seats = substring(seats FOR 40)",
        "UPDATE read.snapshots SET format = 0, state = ''",
        "DELETE FROM read.snapshots",
        "DELETE FROM read.snapshots; INSERT INTO read.snapshots TABLE earlier",
    ] {
        let license = shop.brand.provision(json!({"seat_limit": 2})).await;
        shop.db()
            .execute("DROP TABLE IF EXISTS earlier; CREATE TABLE earlier AS TABLE read.snapshots")
            .await
            .unwrap();
        shop.public.activate(&license.key, &site(1)).await.expect(201);
        shop.db().execute(damage).await.unwrap();

        shop.public.activate(&license.key, &site(2)).await.expect(201);

        shop.public.activate(&license.key, &site(3)).await.refused(409, "SEAT_LIMIT_REACHED");
        assert_eq!(listed(&shop, &license).await.len(), 2, "after {damage}");
    }
    shop.ledger.run(&["audit", "rebuild"]).await.expect(0);
    shop.ledger.verified(&[]).await;
}

#[tokio::test]
async fn an_activation_is_found_by_its_whole_id_and_not_by_the_time_in_it() {
    let shop = Shop::open().await;
    let license = shop.brand.provision(json!({})).await;
    let seat = shop.public.activate(&license.key, &site(1)).await.expect(201);
    let id = seat.text("id");
    assert_eq!(shop.db().count("vault.records WHERE kind = 'activation' AND lookup IS NULL").await, 1);

    let guess = format!("{}{}", &id[..35], if id.ends_with('0') { 1 } else { 0 });
    shop.public.delete(&format!("/products/activations/{guess}")).await.refused(404, "ACTIVATION_NOT_FOUND");
    shop.public.delete(&format!("/products/activations/{id}")).await.expect(200);
}
