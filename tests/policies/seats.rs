//! Who gets a seat: staging sites, devices that change, and regions.

use serde_json::{Value, json};

use crate::harness::{Fields, Shop, assert_includes, site};

#[tokio::test]
async fn staging_sites_take_no_seat_up_to_the_products_number() {
    let shop = Shop::open().await;
    let license = shop.license_under(json!({"free_staging_sites": 3})).await;
    let activate = async |site| shop.public.activate(&license.key, site).await;

    for (site, is_staging) in [("example.com", false), ("staging.example.com", true), ("example.test", true)]
    {
        assert_eq!(activate(site).await.expect(201)["is_staging"], is_staging);
    }
    for live in [
        "contest.example.com",
        "latestnews.co.uk",
        "web.dev",
        "stagingpros.com",
        "a.wpengine.com.example.com",
    ] {
        activate(live).await.refused(409, "SEAT_LIMIT_REACHED");
    }
    activate("localhost:8080").await.expect(201);
    let shown = shop.brand.license(&license).await;
    assert_eq!((shown.list("activations").len(), &shown["seats_used"]), (4, &json!(1)));
    let status = shop.public.status_with(&license.key, "instance_identifier=example.test").await.expect(200);
    assert_includes(&status, json!({"licenses": [{"activated": true, "seats_used": 1}]}));

    activate("dev.example.com").await.refused(409, "SEAT_LIMIT_REACHED");
    shop.public.deactivate(&license.key, "example.com").await.expect(200);
    assert_eq!(activate("dev.example.com").await.expect(201)["is_staging"], false);
    shop.public.deactivate(&license.key, "example.test").await.expect(200);
    activate("example.com").await.refused(409, "SEAT_LIMIT_REACHED");
    assert!(shop.history_summaries(&license).await.contains("a staging site that takes no seat"));
    shop.assert_durable_and_erasable(&license, &["staging.example.com"]).await;
}

#[tokio::test]
async fn without_the_setting_a_staging_site_takes_a_seat() {
    let shop = Shop::open().await;
    let license = shop.license_under(json!({})).await;
    shop.public.activate(&license.key, "localhost").await.expect(201);
    shop.public.activate(&license.key, "staging.example.com").await.refused(409, "SEAT_LIMIT_REACHED");
}

fn parts(makes: &str) -> Value {
    let named = ["cpu", "disk", "board", "mac", "gpu"].into_iter().zip(makes.chars());
    json!({"components": Value::from_iter(named.map(|(name, make)| (name, format!("serial-{make}"))))})
}

#[tokio::test]
async fn a_device_that_keeps_most_components_keeps_its_seat() {
    let shop = Shop::open().await;
    let license = shop.license_under(json!({})).await;
    let activate = async |name, makes| shop.public.activate_with(&license.key, name, parts(makes)).await;
    let is_active = async |name: &str| {
        let status = shop.public.status_with(&license.key, &format!("instance_identifier={name}")).await;
        status.expect(200)["licenses"][0]["activated"] == true
    };
    let first = activate("old-name", "aaaaa").await.expect(201);

    assert_includes(
        &activate("new-name", "abaaa").await.expect(201),
        json!({"id": first["id"], "instance_identifier": "new-name"}),
    );
    assert_eq!([is_active("old-name").await, is_active("new-name").await], [false, true]);
    for stranger in ["acccc", "abccc", "ab"] {
        activate("stranger", stranger).await.refused(409, "SEAT_LIMIT_REACHED");
    }
    activate("new-name", "abaaa").await.expect(201);
    activate("new-name", "abbba").await.expect(201);
    assert_eq!(activate("third-name", "cbbbc").await.expect(201)["id"], first["id"]);

    assert_eq!(shop.db().count_events_of("DeviceRecognized").await, 3);
    assert!(!shop.db().dump(&[]).await.contains("serial-"));
    let disclosed = shop.brand.get(&format!("/audit/license-keys/{}/disclosure", license.key)).await;
    assert!(disclosed.expect(200).to_string().contains("third-name"));
    shop.public
        .activate_with(&license.key, "x", json!({"components": {"cpu": 1}}))
        .await
        .invalid("components");
    shop.public.delete(&format!("/products/activations/{}", first.text("id"))).await.expect(200);
    activate("stranger", "acccc").await.expect(201);
    shop.assert_durable_and_erasable(&license, &["third-name"]).await;
}

#[tokio::test]
async fn only_a_trusted_proxy_names_the_country() {
    let shop = Shop::open().await;
    let proxied = shop.ledger.with("LEDGER_TRUSTED_PROXIES", "127.0.0.1").serve().await;
    let license = shop.license_under(json!({"allowed_countries": ["de", "FR"]})).await;
    let from = |country| proxied.api().with_header("cf-ipcountry", country);

    for caller in
        [shop.public.with_header("cf-ipcountry", "DE"), proxied.api(), from("US"), from("XX"), from("DE, US")]
    {
        caller.activate(&license.key, &site(1)).await.refused(403, "REGION_NOT_ALLOWED");
    }
    from("DE").activate(&license.key, &site(1)).await.expect(201);

    from("US").activate(&license.key, &site(1)).await.refused(403, "REGION_NOT_ALLOWED");
    let request = json!({"license_key": license.key, "instance_identifier": site(1)});
    from("US").post("/products/tokens", request).await.refused(403, "REGION_NOT_ALLOWED");
    from("US").deactivate(&license.key, &site(1)).await.expect(200);
    shop.brand.patch("/brands/products/editor", json!({"allowed_countries": null})).await.expect(200);
    shop.public.activate(&license.key, &site(1)).await.expect(201);
}

#[tokio::test]
async fn a_setting_that_makes_no_sense_is_named() {
    let shop = Shop::open().await;
    for (field, value) in [
        ("allowed_countries", json!(["UK"])),
        ("lease_seconds", json!(0)),
        ("free_staging_sites", json!(101)),
    ] {
        shop.brand.patch("/brands/products/editor", json!({field: value})).await.invalid(field);
    }
    let settings = json!({"free_staging_sites": 2, "lease_seconds": 60, "allowed_countries": ["GB"], "confirm_deactivation": true});
    assert_includes(&shop.brand.add_product("all", settings.clone()).await, settings);
}

#[tokio::test]
async fn neither_a_staging_copy_nor_a_clone_of_a_floating_device_takes_over_a_seat() {
    let shop = Shop::open().await;
    let license = shop.license_under(json!({"free_staging_sites": 1})).await;
    let activate = async |name| shop.public.activate_with(&license.key, name, parts("aaaaa")).await;
    activate("example.com").await.expect(201);

    assert_eq!(activate("staging.example.com").await.expect(201)["is_staging"], true);
    shop.brand.patch("/brands/products/editor", json!({"lease_seconds": 600})).await.expect(200);
    activate("clone").await.refused(409, "SEAT_LIMIT_REACHED");
}
