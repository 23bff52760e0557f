//! Our PHP client and the manual's relay in Debian's WordPress, on MariaDB.
//! Each step is a request of its own, run from the command line.

use std::fs;
use std::process::{Child, Stdio};

use serde_json::{Value, json};
use tempfile::TempDir;

use super::{EDD, edd_key, zip_of};
use crate::harness::{Fields, Run, Shop, assert_includes, clean_command, wait_until};

const FILES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/target/wordpress/usr/share/wordpress");
const CLIENT: &str = include_str!("../../clients/wordpress/license-ledger-client.php");
const MANUAL: &str = include_str!("../../docs/guides/switching.md");
const PLUGIN: &str = "editor/editor.php";
/// A notice from the client's file fails the step.
const START: &str = r#"
set_error_handler(function ($level, $message, $file, $line) {
    if (str_contains($file, 'license-ledger-client')) { fwrite(STDERR, "$message, line $line"); exit(3); }
});
$_SERVER['HTTP_HOST'] = 'blog.example.com';
require 'wp-load.php';
require_once 'wp-admin/includes/admin.php';
require_once 'wp-admin/includes/class-wp-upgrader.php';
require_once 'wp-admin/includes/plugin-install.php';
"#;
const OFFER: &str = "wp_update_plugins(); $result = get_site_transient('update_plugins')->response['editor/editor.php'] ?? null;";
const UPGRADE: &str = "$skin = new WP_Ajax_Upgrader_Skin(); (new Plugin_Upgrader($skin))->bulk_upgrade(['editor/editor.php']);
    $result = [get_plugin_data(WP_PLUGIN_DIR . '/editor/editor.php')['Version'], $skin->get_errors()->get_error_codes()];";

struct WordPress {
    database: Child,
    folder: TempDir,
}

impl Drop for WordPress {
    fn drop(&mut self) {
        self.database.kill().ok();
        self.database.wait().ok();
    }
}

impl WordPress {
    async fn install() -> WordPress {
        let folder = TempDir::new().unwrap();
        let (root, socket) = (folder.path().join("site"), folder.path().join("mariadb.sock"));
        fs::create_dir_all(folder.path().join("data/wordpress")).unwrap();
        let mut server = clean_command("/usr/sbin/mariadbd");
        server.args([
            "--no-defaults",
            "--skip-networking",
            "--skip-grant-tables",
            "--user=root",
            "--innodb-log-file-size=4M",
        ]);
        server
            .arg(format!("--datadir={}/data", folder.path().display()))
            .arg(format!("--socket={}", socket.display()));
        let wordpress = WordPress {
            database: server.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap(),
            folder,
        };

        let mut copy = clean_command("cp");
        copy.args(["-R", FILES]).arg(&root);
        Run::of(copy).await.text();
        fs::write(root.join("wp-config.php"), include_str!("wp-config.php")).unwrap();
        wait_until("MariaDB listens", async || socket.exists()).await;

        let install = "require 'wp-admin/includes/upgrade.php'; $result = wp_install('Blog', 'admin', 'admin@example.com', false)['user_id'];";
        assert_eq!(wordpress.run_after("define('WP_INSTALLING', true);", install).await, 1);
        wordpress
    }

    async fn with_plugin(plugin: &str) -> WordPress {
        let wordpress = Self::install().await;
        wordpress.add_content(&format!("plugins/{PLUGIN}"), plugin);
        wordpress.add_content("plugins/editor/license-ledger-client.php", CLIENT);
        assert_eq!(wordpress.run(&format!("$result = activate_plugin('{PLUGIN}');")).await, Value::Null);
        wordpress
    }

    fn add_content(&self, path: &str, text: &str) {
        let path = self.folder.path().join("site/wp-content").join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text).unwrap();
    }

    /// A plugin's request to this site as its store. Gives the status and the body.
    async fn ask_store(&self, fields: &str) -> (u16, String) {
        let request = format!(
            "parse_str('{fields}', $_REQUEST); $_SERVER['REMOTE_ADDR'] = '192.0.2.1'; $_SERVER['HTTP_HOST'] = 'blog.example.com';
            $_SERVER['HTTP_USER_AGENT'] = 'WordPress/6.8; https://example.com';
            register_shutdown_function(function () {{ echo \"\\n\", http_response_code() ?: 200; }});
            require 'wp-load.php'; echo 'the store';"
        );
        let mut php = clean_command("php");
        php.current_dir(self.folder.path().join("site")).args(["-r", &request]);
        let output = Run::of(php).await.text();
        let (body, status) = output.rsplit_once('\n').unwrap();
        (status.parse().unwrap(), body.to_owned())
    }

    /// Gives `$result`.
    async fn run(&self, code: &str) -> Value {
        self.run_after("", code).await
    }

    async fn run_after(&self, preamble: &str, code: &str) -> Value {
        let report = "register_shutdown_function(function () { file_put_contents('result.json', json_encode($GLOBALS['result'])); });";
        let mut php = clean_command("php");
        php.current_dir(self.folder.path().join("site"))
            .args(["-r", &format!("{preamble}{START}{report} wp_set_current_user(1); {code}")]);
        Run::of(php).await.text();
        serde_json::from_slice(&fs::read(self.folder.path().join("site/result.json")).unwrap()).unwrap()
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
    let (mut shop, store) = (Shop::for_edd().await, WordPress::install().await);
    shop.import(EDD, &[]).await.expect(0);
    let relay = MANUAL.split_once("```php\n").unwrap().1.split_once("```").unwrap().0.trim_start();
    let server = format!("http://{}", shop.node.address());
    store.add_content("mu-plugins/relay.php", &relay.replace("https://licenses.example.com", &server));
    // Without `url`, the site is the one in the user agent.
    let request = |action| format!("edd_action={action}&license={}&item_name=Acme%2520Forms", edd_key(101));

    for (action, word) in [
        ("check_license", "valid"),
        ("deactivate_license", "deactivated"),
        ("check_license", "inactive"),
        ("activate_license", "valid"),
    ] {
        let (status, body) = store.ask_store(&request(action)).await;
        assert_eq!(status, 200);
        assert_includes(
            &serde_json::from_str(&body).unwrap(),
            json!({"license": word, "item_name": "Acme Forms"}),
        );
    }
    assert_eq!(store.ask_store(&request("add_to_cart")).await, (200, "the store".to_owned()));
    shop.node.stop().await;
    assert_eq!(store.ask_store(&request("check_license")).await.0, 503);
}
