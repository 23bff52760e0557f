//! `relays/edd-relay.php` in real WordPress, called over HTTP as installed plugins call their store.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::json;

use super::wordpress::site::WordPress;
use super::{EDD, edd_key, path_of, zip_of};
use crate::harness::{Client, Shop, assert_includes, encode};

#[tokio::test]
async fn the_relay_passes_license_requests_and_old_links_on_and_reports_an_outage() {
    let (mut shop, mut store) = tokio::join!(Shop::for_edd(), WordPress::install());
    shop.import(EDD, &[]).await.expect(0);
    let zip = zip_of(&[("forms/forms.php", b"<?php")]);
    shop.publish("forms", "1.1", &zip).await.expect(201);
    store.add_content("mu-plugins/edd-relay.php", include_str!("../../relays/edd-relay.php"));
    store.add_content("mu-plugins/store.php", "<?php isset($_SERVER['REMOTE_ADDR']) && exit('the store');");
    let point_at = |store: &WordPress, url: &str| {
        store.configure(&format!("define('LICENSE_LEDGER_EDD_URL', '{url}');"))
    };
    let origin = store.serve().await;
    let anonymous = Client::new(&origin);
    let plugin = anonymous
        .with_header("user-agent", "WordPress/6.8; https://example.com")
        .with_header("content-type", "application/x-www-form-urlencoded");
    let post = async |form: &str| plugin.send("POST", "/", Some(form.into())).await;
    // Without `url`, the site is the one in the user agent.
    let request =
        |action| format!("edd_action={action}&license={}&item_name=Acme%2520%22Forms%22", edd_key(101));

    assert_eq!(post(&request("check_license")).await.text, "the store", "before it is configured");
    point_at(&store, &format!("http://{}/edd/acme", shop.node.address()));
    assert_eq!(post(&request("add_to_cart")).await.text, "the store");
    assert_eq!(post("edd_action[]=check_license").await.text, "the store");
    for (action, word) in [
        ("check_license", "valid"),
        ("deactivate_license", "deactivated"),
        ("check_license", "inactive"),
        ("activate_license", "valid"),
    ] {
        // The name comes back without the backslashes that WordPress adds.
        assert_includes(
            &post(&request(action)).await.expect(200),
            json!({"license": word, "item_name": "Acme \"Forms\""}),
        );
    }
    let nameless = anonymous.get(&format!("/?{}", request("activate_license"))).await;
    assert_eq!(nameless.expect(200)["error"], "missing_url", "the store must not stand in as the site");
    let batch = format!(
        "edd_action=get_version&products[a][item_id]=8&products[a][license]={}&products[b][item_id]=77",
        edd_key(101)
    );
    assert_includes(
        &post(&batch).await.expect(200),
        json!({"a": {"new_version": "1.1"}, "b": {"package": ""}}),
    );

    let old_link = |key: &str, site: &str| {
        let token = BASE64_STANDARD.encode(format!("1800000000:{key}:8:{:032}:https@//{site}:0", 0));
        format!("/edd-sl/package_download/{token}")
    };
    let download = async |path: &str| {
        let answer = plugin.get(path).await;
        match answer.status {
            302 => shop.node.root().get(&path_of(answer.header("location"))).await,
            _ => answer,
        }
    };
    assert_eq!(download(&old_link(edd_key(102), "shop.example.com")).await.bytes, zip);
    let oldest_link = format!("/?edd_action=package_download&id=8&key=0&license={}", encode(edd_key(101)));
    assert_eq!(download(&oldest_link).await.bytes, zip);
    for refused in [
        old_link(edd_key(101), "other.example.com"),
        old_link(edd_key(106), "refunded.example.com"),
        old_link("unknown", "example.com"),
        "/edd-sl/package_download/nonsense".to_owned(),
    ] {
        assert_eq!(download(&refused).await.status, 401, "{refused}");
    }

    let outage = json!({"msg": "The license server did not answer."});
    point_at(&store, &format!("http://{}/edd/misspelt", shop.node.address()));
    assert_eq!(post(&request("check_license")).await.expect(503), outage);
    point_at(&store, &format!("http://{}/edd/acme", shop.node.address()));
    shop.node.stop().await;
    assert_eq!(post(&request("check_license")).await.expect(503), outage);
    assert_eq!(plugin.get(&old_link(edd_key(101), "example.com")).await.status, 503);
}
