//! An update leaves a plugin or theme in its place and active.

use std::fs;

use serde_json::{Value, json};

use super::site::WordPress;
use super::{CLIENT, plugin, publish_plugin};
use crate::harness::{Fields, Shop};
use crate::switching::zip_of;

/// Each is a preamble, and code that updates `$id` of `$type`.
const SINGLE: (&str, &str) = ("", "(new ($type . '_Upgrader')($skin))->upgrade($id);");
const BULK: (&str, &str) = ("", "(new ($type . '_Upgrader')($skin))->bulk_upgrade([$id]);");
const AUTOMATIC: (&str, &str) = (
    "define('DOING_CRON', true);",
    "(new WP_Automatic_Updater())->update($type, (object) get_site_transient(\"update_{$type}s\")->response[$id]);",
);

impl WordPress {
    /// Replaces all plugins with an active version 1.0 under this name.
    async fn reinstall(&self, shop: &Shop, id: &str) {
        fs::remove_dir_all(self.root().join("wp-content/plugins")).unwrap();
        self.add_content(&format!("plugins/{id}"), &plugin(shop, "1.0"));
        let folder = id.split_once('/').map_or("", |(folder, _)| folder);
        self.add_content(&format!("plugins/{folder}/license-ledger-client.php"), CLIENT);
        self.run(&format!(
            "update_option('active_plugins', ['{id}']); update_option('auto_update_plugins', ['{id}']);"
        ))
        .await;
    }

    /// Gives the codes of the errors. The server refuses odd layouts, though it may hold them from before it did, so
    /// `zip` stands in for the download.
    async fn update(
        &self,
        kind: &str,
        id: &str,
        (preamble, how): (&str, &str),
        zip: Option<Vec<u8>>,
    ) -> Value {
        let stand_in = zip.map_or("", |zip| {
            fs::write(self.root().join("update.zip"), zip).unwrap();
            "add_filter('upgrader_pre_download', fn () => ABSPATH . 'update.zip', 1);"
        });
        let code = format!(
            "[$type, $id, $skin] = ['{kind}', '{id}', new WP_Ajax_Upgrader_Skin()]; {stand_in} {how}
            $result = $skin->get_errors()->get_error_codes();"
        );
        self.run_after(preamble, &code).await
    }

    /// Each plugin's version, what is active, what updates by itself, and whether the client loads and is licensed.
    async fn plugins(&self) -> Value {
        self.run(
            "$result = [array_map(fn ($plugin) => $plugin['Version'], get_plugins()), get_option('active_plugins'),
                get_option('auto_update_plugins'), $editor->isValid()];",
        )
        .await
    }
}

#[tokio::test]
async fn a_plugin_stays_active_whatever_the_zips_layout_and_the_installed_name() {
    let shop = Shop::open().await;
    let (site, license) = (WordPress::with_plugin(&shop).await, shop.brand.provision(json!({})).await);
    publish_plugin(&shop, "1.1").await;
    site.settings("activate", &license.key).await;
    let main = plugin(&shop, "1.1");
    let zip = |(folder, name, beside): (&str, &str, &str)| {
        let paths = [format!("{folder}{name}"), format!("{folder}license-ledger-client.php")];
        zip_of(&[(&paths[0], main.as_bytes()), (&paths[1], CLIENT.as_bytes()), (beside, b"x")])
    };

    const USUAL: &str = "editor/editor.php";
    for (installed, how, layout, afterwards) in [
        ("editor-1.0/editor.php", SINGLE, None, "editor-1.0/editor.php"),
        ("Editor (2)/editor.php", AUTOMATIC, None, "Editor (2)/editor.php"),
        ("editor.php", BULK, None, USUAL),
        ("pro/old.php", SINGLE, None, "pro/editor.php"),
        (USUAL, BULK, Some(("editor-1.1/", "editor.php", "__MACOSX/editor-1.1/._editor.php")), USUAL),
        (USUAL, SINGLE, Some(("", "editor.php", "editor/2024")), USUAL),
        (USUAL, AUTOMATIC, Some(("build/dist/editor/", "editor.php", "build/README.md")), USUAL),
        (USUAL, BULK, Some(("editor/", "editor.php", ".DS_Store")), USUAL),
        (USUAL, BULK, Some(("editor\\", "editor.php", "editor\\empty\\")), USUAL),
        (USUAL, AUTOMATIC, Some(("pro/", "main.php", "pro/index.php")), "editor/main.php"),
    ] {
        site.reinstall(&shop, installed).await;
        assert_eq!(site.update("plugin", installed, how, layout.map(zip)).await, json!([]), "{layout:?}");
        let expected = json!([{afterwards: "1.1"}, [afterwards], [afterwards], true]);
        assert_eq!(site.plugins().await, expected, "{installed} from {layout:?}");
    }

    site.reinstall(&shop, USUAL).await;
    let no_plugin = zip_of(&[("editor/editor.exe", b"MZ")]);
    assert_eq!(site.update("plugin", USUAL, SINGLE, Some(no_plugin)).await, json!(["NOT_A_PACKAGE"]));
    shop.brand.delete("/brands/products/editor/releases/1.1").await.expect(200);
    assert_eq!(site.update("plugin", USUAL, SINGLE, None).await, json!(["NO_RELEASE"]));
    assert_eq!(site.plugins().await, json!([{USUAL: "1.0"}, [USUAL], [USUAL], true]));
}

#[tokio::test]
async fn a_theme_updates_in_its_folder_and_beneath_its_child() {
    let (shop, site) = (Shop::open().await, WordPress::install().await);
    let key = site.add_theme(&shop, "plain-1.0").await;
    site.add_content("themes/child/style.css", "/*\nTheme Name: Child\nTemplate: plain-1.0\nVersion: 3\n*/");
    site.run("switch_theme('plain-1.0'); update_option('auto_update_themes', ['plain-1.0']);").await;
    let offer = format!(
        "$plain->activate('{key}'); $result = get_site_transient('update_themes')->response['plain-1.0'];"
    );
    let offer = site.run(&offer).await;
    let details = format!(
        "add_filter('wp_die_handler', fn () => function ($html) {{ $GLOBALS['result'] = $html; }});
        do_action('admin_post_{}');",
        offer.text("url").split_once("action=").unwrap().1
    );
    assert!(
        site.run(&details)
            .await
            .as_str()
            .unwrap()
            .starts_with("<h1>Plain 1.1</h1><p>Café &quot;ü&quot; &lt;b&gt;")
    );

    let themes = "$result = [array_map(fn ($theme) => $theme['Version'], wp_get_themes()), get_stylesheet(),
        get_site_transient('update_themes')->response, $plain->isValid()];";
    for (active, how) in [("plain-1.0", SINGLE), ("plain-1.0", AUTOMATIC), ("child", BULK)] {
        site.add_content("themes/plain-1.0/style.css", "/*\nTheme Name: Plain\nVersion: 1.0\n*/");
        site.run(&format!("switch_theme('{active}');")).await;
        assert_eq!(site.update("theme", "plain-1.0", how, None).await, json!([]));
        assert_eq!(site.run(themes).await, json!([{"child": "3", "plain-1.0": "1.1"}, active, [], true]));
    }
}
