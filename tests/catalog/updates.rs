use chrono::Utc;
use serde_json::json;

use super::assert_months_from;
use crate::harness::{Fields, OWNER, Shop, assert_includes};
use crate::switching::{path_of, zip_of};

#[tokio::test]
async fn a_license_whose_updates_have_ended_stays_valid_and_gets_only_earlier_releases() {
    let (shop, zip) = (Shop::open().await, zip_of(&[("editor/editor.php", b"<?php")]));
    shop.ledger.use_shared_key().await;
    shop.brand.change_product("editor", json!({"updates_days": 365})).await.expect(200);
    let license =
        shop.brand.provision(json!({"organization_id": shop.brand.add_organization("Studio").await})).await;
    let (key, seat) =
        (&license.key, json!({"license_key": license.key, "instance_identifier": "example.com"}));
    let check = async || shop.public.post("/products/updates", seat.clone()).await.expect(200);
    shop.public.activate(key, "example.com").await.expect(201);
    let first = shop.publish("editor", "1.0", &zip).await.expect(201);
    shop.publish("editor", "2.0", &zip).await.expect(201);
    let newest = path_of(check().await.text("download_url"));

    shop.brand.amend(&license, json!({"updates_until": first["published_at"]})).await;

    assert_includes(
        &shop.public.standing(key).await,
        json!({"is_valid": true, "expires_at": null, "updates_until": first["published_at"]}),
    );
    // A version whose file is replaced stays covered.
    shop.brand.delete("/brands/products/editor/releases/1.0").await.expect(200);
    shop.publish("editor", "1.0", &zip).await.expect(201);
    let offered = check().await;
    assert_includes(
        &offered,
        json!({"release": {"version": "1.0"}, "latest_version": "2.0", "refusal": null}),
    );
    assert_eq!(shop.node.root().get(&path_of(offered.text("download_url"))).await.bytes, zip);
    shop.node.root().get(&newest).await.refused(403, "UPDATES_ENDED");
    assert_includes(
        &shop.edd("get_version", key, "item_name=Editor").await,
        json!({"new_version": "1.0", "stable_version": "1.0"}),
    );
    let relay = async || shop.node.root().get(&format!("/wp-json/lsq/v1/update?license_key={key}")).await;
    let relayed = relay().await;
    assert!(relayed.text.contains(r#""version":"1.0""#), "{relayed}");
    let file =
        shop.customer(OWNER).await.get(&format!("/licenses/{}/download", license.id)).await.expect(200);
    for signed in [&file["signed"]["payload"], &shop.token(key, "example.com", None).await] {
        assert_eq!(signed.time("updates_until").timestamp(), first.time("published_at").timestamp());
    }

    shop.brand.amend(&license, json!({"updates_until": "2020-01-01"})).await;
    assert_includes(
        &check().await,
        json!({"release": null, "download_url": null, "refusal": "UPDATES_ENDED"}),
    );
    assert!(shop.edd("get_version", key, "item_name=Editor").await.text("msg").contains("2020-01-01"));
    assert!(relay().await.expect(400).text("error").contains("2020-01-01"));

    let before = Utc::now();
    let renewed =
        shop.brand.post(&format!("{}/renew", license.path()), json!({"years": 1})).await.expect(200);
    assert_months_from(before, 12, renewed.time("updates_until"));
    assert_eq!(renewed["expires_at"], json!(null));
    assert_eq!(shop.node.root().get(&newest).await.bytes, zip);
    assert_eq!(shop.story(&license).await.matches("updates until").count(), 4);
    shop.assert_consistent().await;
}
