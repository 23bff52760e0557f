//! A site keeps its seat under all its names, and a copy does not.

use std::fs;

use serde_json::{Value, json};

use super::site::WordPress;
use crate::harness::{Fields, Shop};

/// What `wp-config.php` has on many hosts.
const HOME_FROM_HOST: &str = "define('WP_HOME', 'https://' . ($_SERVER['HTTP_HOST'] ?? ''));";
const COMMAND_LINE: &str = "unset($_SERVER['HTTP_HOST']); define('DOING_CRON', true);";
const COPIED: &str = "define('DB_NAME', 'copy');";

fn at(host: &str) -> String {
    format!("$_SERVER['HTTP_HOST'] = '{host}';")
}

fn filter(name: &str, home: &str) -> String {
    format!("$wp_filter['{name}'][99][] = ['accepted_args' => 0, 'function' => fn () => '{home}'];")
}

impl WordPress {
    /// Before and after asking the server.
    async fn standing(&self, request: &str) -> Value {
        let code = "$before = $editor->standing(); $editor->refresh(); $result = array_unique([$before, $editor->standing()]);";
        self.run_after(request, code).await
    }

    async fn dashboard_notices(&self, request: &str) -> String {
        let code =
            "$pagenow = 'index.php'; ob_start(); do_action('admin_notices'); $result = ob_get_clean();";
        self.run_after(request, code).await.as_str().unwrap().to_owned()
    }

    /// Copies the tables to the database `copy`, and then replaces the address throughout, as migration tools do.
    async fn copy_database(&self, host: &str) {
        assert_eq!(host.len(), "blog.example.com".len(), "serialized text holds its length");
        fs::create_dir_all(self.root().join("../data/copy")).unwrap();
        self.run(&format!(
            "foreach ($wpdb->tables() as $table) {{
                $wpdb->query(\"CREATE OR REPLACE TABLE copy.$table LIKE $table\");
                $wpdb->query(\"INSERT copy.$table SELECT * FROM $table\");
            }}
            $wpdb->query(\"UPDATE copy.wp_options SET option_value = REPLACE(option_value, 'blog.example.com', '{host}')\");"
        ))
        .await;
    }
}

#[tokio::test]
async fn a_site_is_licensed_under_every_name_and_a_copy_is_not() {
    let shop = Shop::open().await;
    let (site, license) = (WordPress::with_plugin(&shop).await, shop.brand.provision(json!({})).await);
    let seats = async || {
        let license = shop.brand.license(&license).await;
        let mut seats =
            Vec::from_iter(license.each("activations", "instance_identifier").into_iter().map(str::to_owned));
        seats.sort();
        seats
    };
    let activate = format!("$result = $editor->activate('{}');", license.key);
    site.configure(HOME_FROM_HOST);
    assert_eq!(site.run_after(&filter("option_home", "https://blog.example.com/de"), &activate).await, true);

    for request in [
        filter("home_url", "https://blog.example.com/fr"),
        filter("option_home", "https://de.example.com"),
        filter("pre_option_home", "http://blog.example.com/?lang=en"),
        at("alias.example.org"),
        at("192.0.2.7:8080"),
        COMMAND_LINE.to_owned(),
    ] {
        assert_eq!(site.standing(&request).await, json!(["active"]), "{request}");
    }
    assert_eq!(site.run_after(&at("alias.example.org"), &activate).await, true);
    assert_eq!(seats().await, ["https://blog.example.com"]);
    assert!(!site.dashboard_notices("").await.contains("seat"));
    let notice = site.dashboard_notices(&at("alias.example.org")).await;
    assert!(
        notice.contains("https://alias.example.org uses the seat of https://blog.example.com"),
        "{notice}"
    );

    // A copy whose database has the new address, and one where only `WP_HOME` has it.
    let copy = format!("{COPIED}{}", at("copy.example.com"));
    for host in ["copy.example.com", "blog.example.com"] {
        site.copy_database(host).await;
        assert_eq!(site.standing(&copy).await, json!(["not_activated"]), "{host}");
        assert_eq!(
            site.standing(&format!("{COPIED}{COMMAND_LINE}")).await,
            json!(["not_activated"]),
            "{host}"
        );
        assert!(site.dashboard_notices(&copy).await.contains("https://copy.example.com needs its own"));
    }
    assert_eq!(site.run_after(&copy, "$result = $editor->deactivate();").await, true);
    assert_eq!(site.standing("").await, json!(["active"]), "the copy freed the original's seat");

    // The site itself moves to another database, and then an alias is declared a copy.
    site.copy_database("blog.example.com").await;
    for request in [COPIED, &copy] {
        assert_eq!(site.standing(request).await, json!(["active"]));
    }
    assert_eq!(site.run_after(&copy, "$result = $editor->activate($editor->key(), true);").await, true);
    assert_eq!(seats().await, ["https://blog.example.com", "https://copy.example.com"]);

    // What the first release of the client stored.
    site.run(&format!(
        "update_option('license_ledger_editor', ['key' => '{}', 'standing' => 'active', 'features' => [], 'release' => null,
            'expires_at' => null, 'site' => 'https://blog.example.com', 'confirmed_at' => time(), 'due_at' => time() + 9999]);",
        license.key
    ))
    .await;
    assert_eq!(site.standing(&at("alias.example.org")).await, json!(["active"]));
    assert_eq!(site.run("$result = $editor->heartbeat();").await, true);
    assert_eq!(seats().await.len(), 2);
}
