//! A key on any site of a network lets the network update.

use serde_json::json;

use super::site::WordPress;
use super::{OFFER, PLUGIN, UPGRADE, publish_plugin};
use crate::harness::{Fields, Shop, between};

const MAKE_NETWORK: &str = "require 'wp-admin/includes/upgrade.php';
    foreach ($wpdb->tables('ms_global') as $name => $table) { $wpdb->$name = $table; }
    deactivate_plugins('editor/editor.php'); install_network();
    populate_network(1, 'blog.example.com', 'admin@example.com', 'Network', '/', true);";
const CONFIG: &str = "define('MULTISITE', true); define('SUBDOMAIN_INSTALL', true);
    define('DOMAIN_CURRENT_SITE', 'blog.example.com'); define('PATH_CURRENT_SITE', '/');";
const ADD_SITES: &str = "foreach (['news', 'shop'] as $name) { wp_insert_site(['domain' => \"$name.example.com\", 'user_id' => 1]); }
    $result = activate_plugin('editor/editor.php', '', true);";
const ON_NEWS: &str = "$_SERVER['HTTP_HOST'] = 'news.example.com';";
const ON_SHOP: &str = "$_SERVER['HTTP_HOST'] = 'shop.example.com';";

#[tokio::test]
async fn any_sites_key_updates_the_network() {
    let shop = Shop::open().await;
    let (mut network, first) = (WordPress::with_plugin(&shop).await, shop.brand.provision(json!({})).await);
    network.run(MAKE_NETWORK).await;
    network.configure(CONFIG);
    assert_eq!(network.run(ADD_SITES).await, json!(null));
    publish_plugin(&shop, "1.1").await;

    // As with a key that the client's first release stored, the network has no record of it.
    let unlisted =
        format!("$editor->activate('{}'); delete_site_option('license_ledger_editor');", first.key);
    network.run_after(ON_SHOP, &unlisted).await;
    assert_eq!(network.run("$result = $editor->standing();").await, "none");
    assert_eq!(network.run(UPGRADE).await, json!(["1.1", []]));

    publish_plugin(&shop, "1.2").await;
    let second = shop.brand.provision(json!({})).await;
    network.run_after(ON_NEWS, &format!("$editor->activate('{}');", second.key)).await;
    shop.brand.amend(&second, json!({"status": "suspended"})).await;
    let single = UPGRADE.replace("bulk_upgrade(['editor/editor.php'])", "upgrade('editor/editor.php')");
    assert_eq!(network.run(&single).await, json!(["1.2", []]));
    assert_eq!(network.run("$result = is_plugin_active_for_network('editor/editor.php');").await, true);

    publish_plugin(&shop, "1.3").await;
    shop.brand.amend(&first, json!({"status": "suspended"})).await;
    network.run("$_GET['force-check'] = '1'; do_action('load-update-core.php');").await;
    assert_eq!(network.run(OFFER).await.text("package"), "");

    // The main file gets another name, where the plugin is active for the network and where only for a site.
    shop.brand.amend(&first, json!({"status": "valid"})).await;
    let misname = "rename(WP_PLUGIN_DIR . '/editor/editor.php', WP_PLUGIN_DIR . '/editor/old.php'); $editor->refresh();
        update_site_option('active_sitewide_plugins', ['editor/old.php' => 1]); update_option('active_plugins', ['editor/old.php']);";
    network.run_after(ON_SHOP, misname).await;
    assert_eq!(network.run(&UPGRADE.replacen("editor.php", "old.php", 1)).await, json!(["1.3", []]));
    let active =
        "$result = [array_keys(get_site_option('active_sitewide_plugins')), get_option('active_plugins')];";
    assert_eq!(network.run_after(ON_SHOP, active).await, json!([[PLUGIN], [PLUGIN]]));

    // Only one site loads this theme, so its own page leads to the update.
    let key = network.add_theme(&shop, "plain").await;
    network.run_after(ON_SHOP, "switch_theme('plain');").await;
    let sign_in = format!(
        "$plain->activate('{key}'); $token = WP_Session_Tokens::get_instance(1)->create($end = time() + 600);
        $result = AUTH_COOKIE . '=' . urlencode(wp_generate_auth_cookie(1, $end, 'auth', $token)) . '; '
            . LOGGED_IN_COOKIE . '=' . urlencode(wp_generate_auth_cookie(1, $end, 'logged_in', $token));"
    );
    let cookies = network.run_after(ON_SHOP, &sign_in).await;
    let admin = network.visitor().await.with_header("host", "shop.example.com");
    let admin = admin.with_header("cookie", cookies.as_str().unwrap());
    let page = admin.get("/wp-admin/options-general.php?page=license_ledger_plain").await;
    let query = between(&page.text, "/wp-admin/update.php?", "\">Update to 1.1");
    let query = query.replace("&#038;", "&").replace("&amp;", "&");
    assert_eq!(admin.get(&format!("/wp-admin/update.php?{query}")).await.status, 200);
    assert_eq!(network.run("$result = wp_get_theme('plain')['Version'];").await, "1.1");
}
