//! Our PHP client and the manual's relay in Debian's WordPress, on MariaDB.
//! Each step is a request of its own, run from the command line.

#[path = "site.rs"]
pub mod site;

use serde_json::{Value, json};

use self::site::WordPress;
use super::{EDD, edd_key, zip_of};
use crate::harness::{Fields, Shop, assert_includes};

const CLIENT: &str = include_str!("../../clients/wordpress/license-ledger-client.php");
const MANUAL: &str = include_str!("../../docs/guides/switching.md");
const PLUGIN: &str = "editor/editor.php";
const OFFER: &str = "wp_update_plugins(); $result = get_site_transient('update_plugins')->response['editor/editor.php'] ?? null;";
const UPGRADE: &str = "$skin = new WP_Ajax_Upgrader_Skin(); (new Plugin_Upgrader($skin))->bulk_upgrade(['editor/editor.php']);
    $result = [get_plugin_data(WP_PLUGIN_DIR . '/editor/editor.php')['Version'], $skin->get_errors()->get_error_codes()];";

impl WordPress {
    async fn with_plugin(plugin: &str) -> WordPress {
        let wordpress = Self::install().await;
        wordpress.add_content(&format!("plugins/{PLUGIN}"), plugin);
        wordpress.add_content("plugins/editor/license-ledger-client.php", CLIENT);
        assert_eq!(wordpress.run(&format!("$result = activate_plugin('{PLUGIN}');")).await, Value::Null);
        wordpress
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
    let server = format!("http://{}", shop.node.address());
    let plugin =
        |version| include_str!("plugin.php").replace("{version}", version).replace("{server}", &server);
    let publish = async |shop: &Shop, version| {
        let main = plugin(version);
        shop.publish(
            "editor",
            version,
            &zip_of(&[(PLUGIN, main.as_bytes()), ("editor/license-ledger-client.php", CLIENT.as_bytes())]),
        )
        .await
        .expect(201)
    };
    let (license, site) = (
        shop.brand.provision(json!({"features": ["sync"]})).await,
        WordPress::with_plugin(&plugin("1.0")).await,
    );
    publish(&shop, "1.1").await;

    assert!(site.settings("activate", " ").await.contains("<p>Enter your license key.</p>"));
    assert!(site.settings("activate", "wrong").await.contains("This key is not known"));
    assert!(site.settings("activate", &license.key).await.contains("The license is active"));
    assert_eq!(
        shop.brand.license(&license).await.each("activations", "instance_identifier"),
        ["https://blog.example.com"]
    );
    let in_german = "add_filter('home_url', fn ($url) => $url . '/de'); $editor->refresh(); $result = $editor->standing();";
    assert_eq!(site.run(in_german).await, "active");
    assert_eq!(site.run(OFFER).await["new_version"], "1.1");
    let details = site.run("$result = plugins_api('plugin_information', ['slug' => 'editor']);").await;
    assert!(details["sections"].text("changelog").contains("&lt;b&gt;"));
    assert_eq!(site.run(UPGRADE).await, json!(["1.1", []]));
    assert_eq!(site.run(OFFER).await, Value::Null);

    publish(&shop, "1.2").await;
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

#[tokio::test]
async fn the_manuals_relay_passes_a_stores_license_requests_on() {
    let (mut shop, mut store) = (Shop::for_edd().await, WordPress::install().await);
    shop.import(EDD, &[]).await.expect(0);
    let relay = MANUAL.split_once("```php\n").unwrap().1.split_once("```").unwrap().0.trim_start();
    let server = format!("http://{}", shop.node.address());
    store.add_content("mu-plugins/relay.php", &relay.replace("https://licenses.example.com", &server));
    let plugin = store.visitor().await.with_header("user-agent", "WordPress/6.8; https://example.com");
    // Without `url`, the site is the one in the user agent.
    let request = |action| format!("/?edd_action={action}&license={}&item_name=Acme%2520Forms", edd_key(101));

    for (action, word) in [
        ("check_license", "valid"),
        ("deactivate_license", "deactivated"),
        ("check_license", "inactive"),
        ("activate_license", "valid"),
    ] {
        let answer = plugin.get(&request(action)).await.expect(200);
        assert_includes(&answer, json!({"license": word, "item_name": "Acme Forms"}));
    }
    assert!(!plugin.get(&request("add_to_cart")).await.text.contains("license"));
    shop.node.stop().await;
    assert_eq!(plugin.get(&request("check_license")).await.status, 503);
}
