use chrono::{SecondsFormat, Utc};
use serde_json::json;

use crate::harness::{CUSTOMER, Fields, OWNER, Shop, assert_includes, days_from_now};
use crate::switching::{path_of, zip_of};

const SITE: &str = "https://example.com";

#[tokio::test]
async fn software_that_names_the_base_works_on_after_an_upgrade_on_every_route() {
    let shop = Shop::with_editions().await;
    let organization = shop.brand.add_organization("Studio").await;
    let license = shop.brand.provision(json!({"organization_id": organization})).await;
    let (key, plugin, owner) =
        (&license.key, shop.product_client("editor").await, shop.customer(OWNER).await);
    let named = json!({"license_key": key, "instance_identifier": SITE, "product_slug": "editor"});
    let seat = shop.public.post("/products/activations", named.clone()).await.expect(201);
    let zip = zip_of(&[("editor/editor.php", b"<?php")]);
    shop.publish("editor", "1.1", &zip).await.expect(201);

    shop.brand.amend(&license, json!({"product_slug": "business"})).await;

    for caller in [&shop.public, &plugin] {
        assert_eq!(caller.post("/products/activations", named.clone()).await.expect(201)["id"], seat["id"]);
        let status =
            caller.status_with(key, "product_slug=editor&instance_identifier=example.com").await.expect(200);
        let held = json!({"product_slug": "business", "edition_of": "editor", "activated": true, "seats_used": 1, "seats_total": 5});
        assert_includes(&status, json!({"valid": true, "licenses": [held]}));
    }
    assert_eq!(plugin.standing(key).await["features"], json!(["sync"]));
    let validated =
        shop.public.post("/licenses/validate", json!({"key_string": key, "product_slug": "editor"})).await;
    assert_includes(&validated.expect(200), json!({"valid": true, "tier": "BUSINESS"}));

    let device =
        json!({"license_key": key, "hardware_id": "laptop", "version": "1.0", "product_slug": "editor"});
    for signed in [
        shop.token(key, SITE, Some("editor")).await,
        shop.token(key, SITE, None).await,
        owner.post("/license/validate", device).await.expect(200)["license_token"].clone(),
        owner.get(&format!("/licenses/{}/download", license.id)).await.expect(200)["signed"]["payload"]
            .clone(),
    ] {
        assert_includes(
            &signed,
            json!({"product_slug": "editor", "edition": "business", "tier": "BUSINESS"}),
        );
    }

    let link =
        path_of(shop.public.post("/products/updates", named.clone()).await.expect(200).text("download_url"));
    assert!(link.ends_with("/editor.zip") && shop.node.root().get(&link).await.bytes == zip, "{link}");
    for item in ["item_id=8", "item_name=Editor"] {
        for action in ["activate_license", "check_license"] {
            assert_includes(
                &shop.edd(action, key, item).await,
                json!({"license": "valid", "license_limit": 5}),
            );
        }
        let package = path_of(shop.edd("get_version", key, item).await.text("package"));
        assert_eq!(shop.node.root().get(&package).await.bytes, zip);
    }
    assert_eq!(shop.public.post("/products/deactivations", named).await.expect(200)["id"], seat["id"]);
    shop.assert_consistent().await;
}

#[tokio::test]
async fn products_that_are_on_sale_become_editions_and_no_installed_copy_is_locked_out() {
    let shop = Shop::open().await;
    shop.ledger.use_shared_key().await;
    for (slug, id) in [("business", 2), ("agency", 3)] {
        let ids = json!({"lemon_squeezy_product_id": id, "lemon_squeezy_variant_id": 10 * id});
        shop.brand.add_product(slug, json!({"external_ids": ids})).await;
    }
    let (license, build) = (
        shop.brand.provision(json!({"product_slug": "business"})).await,
        shop.product_client("business").await,
    );
    let both = shop.brand.provision(json!({"expires_at": "2020-01-01"})).await;
    shop.brand.provision(json!({"product_slug": "agency", "license_key": both.key})).await;
    build.activate(&license.key, SITE).await.expect(201);
    shop.publish("business", "1.0", &zip_of(&[("a", b"a")])).await.expect(201);
    let before = Utc::now().to_rfc3339_opts(SecondsFormat::Micros, true);

    shop.brand
        .change_product("editor", json!({"external_ids": {"lemon_squeezy_product_id": 1}}))
        .await
        .expect(200);
    for slug in ["business", "agency"] {
        shop.brand.change_product(slug, json!({"edition_of": "editor"})).await.expect(200);
    }

    let check = json!({"license_key": license.key, "instance_identifier": SITE});
    assert_eq!(build.post("/products/updates", check.clone()).await.expect(200)["release"]["version"], "1.0");
    shop.public.status_with(&license.key, "product_slug=agency").await.refused(404, "LICENSE_NOT_FOUND");
    shop.brand.amend(&license, json!({"product_slug": "agency"})).await;
    for named in ["editor", "business", "agency"] {
        assert_includes(
            &shop.token(&license.key, SITE, Some(named)).await,
            json!({"product_slug": named, "edition": "agency"}),
        );
    }
    assert_eq!(shop.edd("check_license", &license.key, "item_name=business").await["license"], "valid");
    let at_lemon_squeezy =
        shop.node.root().post("/v1/licenses/validate", json!({"license_key": license.key})).await;
    assert_includes(
        &at_lemon_squeezy.expect(200)["meta"],
        json!({"product_id": 1, "variant_id": 30, "product_name": "Editor"}),
    );
    shop.publish("business", "2.0", &zip_of(&[("b", b"b")])).await.expect(201);
    assert_eq!(build.post("/products/updates", check).await.expect(200)["release"]["version"], "2.0");

    let status = shop.public.status_with(&both.key, "product_slug=editor").await.expect(200);
    assert_eq!(status.each("licenses", "product_slug"), ["agency", "editor"], "clients read the first");
    let past = format!("/audit/license-keys/{}?product_slug=editor", license.key);
    assert_eq!(shop.brand.get(&past).await.expect(200)["licenses"][0]["edition_of"], "editor");
    shop.brand.get(&format!("{past}&at={before}")).await.refused(404, "LICENSE_NOT_FOUND");
    shop.assert_consistent().await;
}

#[tokio::test]
async fn a_key_holds_one_edition() {
    let shop = Shop::with_editions().await;
    shop.brand.add_product("forms", json!({})).await;
    let editor = shop.brand.provision(json!({})).await;
    let forms = shop.brand.provision(json!({"product_slug": "forms", "license_key": editor.key})).await;

    let second = json!({"product_slug": "business", "license_key": editor.key, "customer_email": CUSTOMER});
    assert!(
        shop.brand
            .try_provision(second)
            .await
            .refused(409, "LICENSE_ALREADY_EXISTS")
            .contains("another edition")
    );
    shop.brand
        .patch(&forms.path(), json!({"product_slug": "agency"}))
        .await
        .refused(409, "LICENSE_ALREADY_EXISTS");
}

#[tokio::test]
async fn a_change_of_plan_says_what_became_of_the_expiry() {
    let (shop, soon) = (Shop::with_editions().await, days_from_now(7));

    for (change, source, expiry) in [
        (json!({"product_slug": "business"}), "kept", json!(soon)),
        (json!({"product_slug": "agency"}), "from_product", json!(null)),
        (json!({"product_slug": "agency", "expires_at": soon}), "as_requested", json!(soon)),
    ] {
        let license = shop.brand.provision(json!({"expires_at": soon})).await;
        let said = json!({"previous_product_slug": "editor", "previous_expires_at": soon, "expiry": source});
        assert_includes(
            &shop.brand.amend(&license, change.clone()).await,
            json!({"expires_at": expiry, "plan_change": said}),
        );
        assert_eq!(shop.brand.amend(&license, change).await.get("plan_change"), None);
    }
}
