//! Our PHP client in Debian's WordPress, on MariaDB.
//! Each step is a request of its own, run from the command line.

mod addresses;
mod cases;
mod layouts;
mod network;
mod seats;
pub mod site;
mod uploads;

use serde_json::{Value, json};

use self::site::WordPress;
use super::zip_of;
use crate::harness::{Fields, Shop, assert_includes};

const CLIENT: &str = include_str!("../../clients/wordpress/license-ledger-client.php");
const PLUGIN: &str = "editor/editor.php";
const OFFER: &str = "wp_update_plugins(); $result = get_site_transient('update_plugins')->response['editor/editor.php'] ?? null;";
const UPGRADE: &str = "$skin = new WP_Ajax_Upgrader_Skin(); (new Plugin_Upgrader($skin))->bulk_upgrade(['editor/editor.php']);
    $result = [get_plugin_data(WP_PLUGIN_DIR . '/editor/editor.php')['Version'], $skin->get_errors()->get_error_codes()];";

/// The main file of a plugin that `shop` licenses.
fn plugin(shop: &Shop, version: &str) -> String {
    let server = format!("http://{}", shop.node.address());
    include_str!("plugin.php").replace("{version}", version).replace("{server}", &server)
}

async fn publish_plugin(shop: &Shop, version: &str) {
    let main = plugin(shop, version);
    let zip = zip_of(&[(PLUGIN, main.as_bytes()), ("editor/license-ledger-client.php", CLIENT.as_bytes())]);
    shop.publish("editor", version, &zip).await.expect(201);
}

impl WordPress {
    /// With the plugin's version 1.0 active.
    async fn with_plugin(shop: &Shop) -> WordPress {
        let wordpress = Self::install().await;
        wordpress.add_content(&format!("plugins/{PLUGIN}"), &plugin(shop, "1.0"));
        wordpress.add_content("plugins/editor/license-ledger-client.php", CLIENT);
        assert_eq!(wordpress.run(&format!("$result = activate_plugin('{PLUGIN}');")).await, Value::Null);
        wordpress
    }

    /// Writes a theme at version 1.0 that `shop` licenses as `plain`, publishes its 1.1, and gives a key for it.
    async fn add_theme(&self, shop: &Shop, folder: &str) -> String {
        let style = |version| format!("/*\nTheme Name: Plain\nVersion: {version}\n*/");
        let client = CLIENT.replace("namespace LicenseLedger;", "namespace Plain;");
        let functions = format!(
            "<?php require __DIR__ . '/license-ledger-client.php';
            $GLOBALS['plain'] = (new Plain\\Client('http://{}', 'plain', 'Plain', __FILE__))->register();",
            shop.node.address()
        );
        let mut files = [
            ("plain/style.css", style("1.0")),
            ("plain/index.php", "<?php".to_owned()),
            ("plain/functions.php", functions),
            ("plain/license-ledger-client.php", client),
        ];
        for (name, text) in &files {
            self.add_content(&name.replace("plain/", &format!("themes/{folder}/")), text);
        }
        files[0].1 = style("1.1");
        shop.brand.add_product("plain", json!({"name": "Plain"})).await;
        let zip = zip_of(&files.each_ref().map(|(name, text)| (*name, text.as_bytes())));
        shop.publish("plain", "1.1", &zip).await.expect(201);
        shop.brand.provision(json!({"product_slug": "plain"})).await.key
    }

    /// Sends the settings form, and gives the page that follows.
    async fn settings(&self, action: &str, key: &str) -> String {
        let fields = format!(
            "['do' => '{action}', 'license_key' => '{key}', '_wpnonce' => wp_create_nonce('license_ledger_editor')]"
        );
        self.run(&format!(
            "$result = null; $_POST = $_REQUEST = {fields}; do_action('admin_post_license_ledger_editor');"
        ))
        .await;
        self.run("ob_start(); $editor->showSettings(); $result = ob_get_clean();")
            .await
            .as_str()
            .unwrap()
            .to_owned()
    }
}

#[tokio::test]
async fn a_plugin_activates_updates_and_is_refused_after_a_suspension() {
    let mut shop = Shop::open().await;
    let license = shop.brand.provision(json!({"features": ["sync"]})).await;
    let site = WordPress::with_plugin(&shop).await;
    publish_plugin(&shop, "1.1").await;

    assert!(site.settings("activate", " ").await.contains("<p>Enter your license key.</p>"));
    assert!(site.settings("activate", "wrong").await.contains("This key is not known"));
    assert!(site.settings("activate", &license.key).await.contains("The license is active"));
    assert_eq!(
        shop.brand.license(&license).await.each("activations", "instance_identifier"),
        ["https://blog.example.com"]
    );
    assert_eq!(site.run(OFFER).await["new_version"], "1.1");
    let asked = "add_filter('http_request_args', function ($request) { $GLOBALS['result'] = json_decode($request['body']); return $request; });
        $editor->checkForUpdate(); $result = [$result->channel, $result->php_version === PHP_VERSION, $result->wp_version === $wp_version];";
    assert_eq!(site.run_after("$options = ['channel' => 'beta'];", asked).await, json!(["beta", true, true]));
    let details = site.run("$result = plugins_api('plugin_information', ['slug' => 'editor']);").await;
    assert!(details["sections"].text("changelog").contains("&lt;b&gt;"));
    site.add_content(&format!("plugins/{PLUGIN}"), &plugin(&shop, "1.1-preview"));
    site.run("$editor->checkForUpdate();").await;
    assert_eq!(site.run(UPGRADE).await, json!(["1.1", []]));
    assert_eq!(site.run(OFFER).await, Value::Null);

    publish_plugin(&shop, "1.2").await;
    site.run("$result = null; $_GET['force-check'] = '1'; do_action('load-update-core.php');").await;
    assert_ne!(site.run(OFFER).await.text("package"), "");
    shop.brand.amend(&license, json!({"status": "suspended"})).await;
    assert_eq!(site.run(UPGRADE).await, json!(["1.1", ["LICENSE_SUSPENDED"]]));
    assert_includes(&site.run(OFFER).await, json!({"new_version": "1.2", "package": ""}));

    shop.brand.amend(&license, json!({"status": "valid"})).await;
    site.settings("refresh", "").await;
    shop.node.stop().await;
    let after_days = |days: u32| {
        format!(
        "update_option('license_ledger_editor', ['due_at' => 0, 'confirmed_at' => time() - {days} * 86400] + get_option('license_ledger_editor'));
        $result = [$editor->standing(), $editor->has('sync')];"
    )
    };
    assert_eq!(site.run(&after_days(13)).await, json!(["active", true]));
    assert_eq!(site.run(&after_days(15)).await, json!(["unconfirmed", false]));
}
