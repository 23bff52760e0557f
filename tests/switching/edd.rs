//! What a plugin that was written for Easy Digital Downloads sends, and reads.

use serde_json::{Value, json};

use super::{EDD, edd_key, path_of, zip_of};
use crate::harness::{Fields, Run, Shop, assert_includes, clean_command, encode, within_a_second};

async fn imported() -> Shop {
    let shop = Shop::for_edd().await;
    shop.import(EDD, &[]).await.expect(0);
    shop
}

pub(super) async fn ask(shop: &Shop, action: &str, key: &str, site: &str, more: &str) -> Value {
    let form = format!("edd_action={action}&license={key}&url={}&{more}", encode(site));
    let plugin = shop.node.root().with_header("content-type", "application/x-www-form-urlencoded");
    plugin.send("POST", "/", Some(form.into())).await.expect(200)
}

#[tokio::test]
async fn checks_and_activations_get_edds_words() {
    let shop = imported().await;
    let (forms, new) = ("item_name=Acme%2520Forms&item_id=0", "https://new.example.com");

    for (id, site, product, checked, activated) in [
        (101, "https://WWW.Example.com:8443", forms, "valid", None),
        (101, new, "item_id=8", "site_inactive", Some("no_activations_left")),
        (101, "example.com", "item_id=9", "invalid_item_id", Some("invalid_item_id")),
        (101, "example.com", "item_name=Other", "item_name_mismatch", Some("item_name_mismatch")),
        (101, "example.com", "", "item_name_mismatch", Some("item_name_mismatch")),
        (101, "", forms, "site_inactive", Some("missing_url")),
        (104, new, "item_name=acme+seo+pro+%26amp%3B+agency", "inactive", None),
        (105, "old.example.com", forms, "expired", Some("expired")),
        (105, new, forms, "expired", Some("no_activations_left")),
        (106, "refunded.example.com", forms, "disabled", Some("disabled")),
        (107, "two.example.com", forms, "valid", None),
    ] {
        assert_includes(
            &ask(&shop, "check_license", edd_key(id), site, product).await,
            json!({"success": true, "license": checked}),
        );
        let answer = ask(&shop, "activate_license", edd_key(id), site, product).await;
        let word = if activated.is_none() { "valid" } else { "invalid" };
        assert_eq!(
            (&answer["license"], answer["error"].as_str(), &answer["success"]),
            (&json!(word), activated, &json!(activated.is_none())),
            "{id} {site} {product}"
        );
    }
    assert_includes(
        &ask(&shop, "activate_license", edd_key(107), new, "item_id=8").await,
        json!({"item_id": 8, "item_name": "Acme Forms", "expires": "2036-02-29 23:59:59", "license_limit": 1, "site_count": 2,
            "activations_left": -1, "max_sites": 2, "customer_name": "Kim Tran", "customer_email": "Kim.Tran@Example.com", "price_id": "1"}),
    );
    let by_agent = shop.node.root().with_header("user-agent", "WordPress/6.8; https://agency.example.com");
    assert_includes(
        &by_agent
            .get(&format!("/edd/acme/?edd_action=check_license&license={}&item_id=9", edd_key(103)))
            .await
            .expect(200),
        json!({"license": "valid", "expires": "lifetime", "license_limit": 0, "activations_left": "unlimited", "price_id": false}),
    );
    for expected in [
        json!({"success": true, "license": "deactivated", "expires": 1_719_791_999}),
        json!({"success": false, "license": "failed"}),
    ] {
        assert_includes(
            &ask(&shop, "deactivate_license", edd_key(105), "old.example.com", forms).await,
            expected,
        );
    }

    let foreign = shop.add_rival().await.provision(json!({"product_slug": "theme"})).await.key;
    for key in ["", "unknown", "%00", &edd_key(101).to_uppercase(), &foreign] {
        let answer = ask(&shop, "activate_license", key, new, "item_name=Theme").await;
        assert_includes(
            &answer,
            json!({"success": false, "license": "invalid", "error": "missing", "item_id": false}),
        );
        assert_eq!((answer.text("checksum").len(), answer.get("expires")), (32, None));
    }
    shop.ledger.verified(&[]).await;
}

#[tokio::test]
async fn the_updater_gets_a_version_that_php_can_read_and_a_package_that_is_checked() {
    let shop = imported().await;
    let zip = zip_of(&[("forms/forms.php", b"<?php")]);
    for version in ["1.10", "1.9", "2.0-beta1"] {
        shop.publish("forms", version, &zip).await.expect(201);
    }
    let version = async |id, site, more: &str| {
        ask(&shop, "get_version", edd_key(id), site, &format!("slug=acme-forms&version=1.0&{more}")).await
    };
    let download = async |answer: &Value| shop.node.root().get(&path_of(answer.text("package"))).await;

    let answer = version(101, "example.com", "item_id=8&beta=0").await;

    assert_includes(
        &answer,
        json!({"new_version": "1.10", "slug": "acme-forms", "banners": "a:0:{}", "requires_php": "7.4"}),
    );
    let mut php = clean_command("php");
    php.args(["-r", "echo json_encode(unserialize($argv[1]));", answer.text("sections")]);
    assert_eq!(
        Run::of(php).await.expect(0),
        json!({"description": "", "changelog": "Café &quot;ü&quot; &lt;b&gt;<br>\n日本語"})
    );
    assert_eq!(download(&answer).await.bytes, zip);
    assert_includes(
        &version(101, "example.com", "beta=1").await,
        json!({"new_version": "2.0-beta1", "stable_version": "1.10"}),
    );
    assert_eq!(version(101, "example.com", "php_version=7.3.9").await["new_version"], "1.0");
    for (id, site) in [(101, "other.example.com"), (105, "old.example.com"), (106, "refunded.example.com")] {
        assert_eq!(download(&version(id, site, "item_id=8").await).await.status, 401);
    }
    assert_includes(
        &version(103, "agency.example.com", "item_id=8").await,
        json!({"package": "", "icons": [], "msg": "License key is not valid for Acme Forms"}),
    );
    assert_eq!(download(&ask(&shop, "get_version", edd_key(101), "", "item_id=8").await).await.status, 200);
    let batch = ask(&shop, "get_version", "", "", "products[a][item_id]=8&products[b][slug]=x").await;
    assert_includes(
        &batch,
        json!({"a": {"new_version": "1.10", "package": "", "msg": "No license key has been provided."}, "b": {"msg": "No item provided"}}),
    );

    shop.public.deactivate(edd_key(101), "example.com").await.expect(200);
    within_a_second("the link is refused", async || download(&answer).await.status == 401).await;
}

#[tokio::test]
async fn the_customers_name_follows_a_correction_and_is_not_told_to_the_next_owner() {
    let shop = imported().await;
    let path = format!("/brands/license-keys/{}", edd_key(101));
    let name = async |key| {
        ask(&shop, "check_license", key, "example.com", "item_id=8").await["customer_name"].clone()
    };

    shop.brand.patch(&path, json!({"customer_name": "The Studio"})).await.expect(200);
    assert_eq!(name(edd_key(101)).await, "The Studio");
    let sold = shop
        .brand
        .post(&format!("{path}/transfer"), json!({"customer_email": "heir@example.com"}))
        .await
        .expect(200);
    assert_eq!(name(sold["key"].as_str().unwrap()).await, "");
}
