//! The binary's commands, output and exit status.

use futures::future::join_all;
use serde_json::json;

use crate::harness::{Fields, Ledger, Link, Proxy, Run, Shop, assert_includes, within_a_second};

/// Returns the message.
#[track_caller]
fn assert_failed(run: &Run) -> String {
    let error = &run.expect(1)["error"];
    assert_ne!(error.text("code"), "");
    assert!(run.stderr.contains(error.text("message")), "{run:#?}");
    error.text("message").to_owned()
}

#[tokio::test]
async fn brands_are_created_and_listed_with_no_server_running() {
    let ledger = Ledger::new().await;
    assert_eq!(ledger.run(&["brand", "list"]).await.expect(0), json!({"brands": []}));

    let acme = ledger.run(&["brand", "create", "acme", "--name", "Acme"]).await.expect(0);
    ledger.run(&["brand", "create", "tiny", "--name", "Tiny", "--key-format", "short"]).await.expect(0);

    assert_eq!(acme, json!({"slug": "acme", "name": "Acme", "api_key": acme.text("api_key")}));
    let listing = ledger.run(&["brand", "list"]).await;
    let expected = json!([
        {"slug": "acme", "name": "Acme", "key_format": "uuid"},
        {"slug": "tiny", "name": "Tiny", "key_format": "short"},
    ]);
    let brands = &listing.expect(0)["brands"];
    assert_includes(brands, expected);
    assert!(brands[0].time("created_at") < brands[1].time("created_at"));
    assert!(!listing.stdout.contains(acme.text("api_key")));
    ledger.serve().await.api().with_api_key(acme.text("api_key")).get("/brands/products").await.expect(200);
}

#[tokio::test]
async fn a_slug_is_taken_once_even_by_commands_that_race() {
    let ledger = Ledger::new().await;

    let runs = join_all((0..3).map(|_| ledger.run(&["brand", "create", "acme", "--name", "Acme"]))).await;

    let losers: Vec<&Run> = runs.iter().filter(|run| run.exit_code != Some(0)).collect();
    assert_eq!(losers.len(), 2, "{runs:#?}");
    for run in losers {
        assert!(assert_failed(run).contains("acme"), "{run:#?}");
    }
    assert_eq!(ledger.db().count_events_of("BrandCreated").await, 1);
}

#[tokio::test]
async fn starter_plans_are_free_pro_and_enterprise() {
    let shop = Shop::open().await;

    let brand = shop.add_brand(&["saas", "--name", "SaaS", "--starter-plans"]).await;

    let mut products = brand.get("/brands/products").await.expect(200).list("products").to_vec();
    products.sort_by_key(|product| product.text("slug").to_owned());
    let expected = json!([
        {"slug": "enterprise", "tier": "ENTERPRISE", "grace_days": 7},
        {"slug": "free"},
        {"slug": "pro", "tier": "PRO", "grace_days": 7},
    ]);
    assert_includes(&products.into(), expected);
}

#[tokio::test]
async fn new_key_recovers_a_brand_while_a_server_runs() {
    let shop = Shop::open().await;

    let recovered = shop.ledger.run(&["brand", "new-key", "acme"]).await.expect(0);

    assert_includes(&recovered, json!({"slug": "acme", "name": "Acme"}));
    assert_ne!(recovered["api_key"], shop.api_key);
    let holder = shop.public.with_api_key(recovered.text("api_key"));
    within_a_second("the key works", async || holder.try_provision(json!({})).await.status == 201).await;
}

#[tokio::test]
async fn new_key_fails_for_an_unknown_brand() {
    let ledger = Ledger::new().await;

    let run = ledger.run(&["brand", "new-key", "unknown"]).await;

    assert!(assert_failed(&run).contains("unknown"), "{run:#?}");
}

#[tokio::test]
async fn a_port_in_use_is_named() {
    let ledger = Ledger::new().await;
    let node = ledger.serve().await;

    let run = ledger.with("LEDGER_LISTEN", node.address()).run(&["serve"]).await;

    assert!(assert_failed(&run).contains(node.address()), "{run:#?}");
}

#[tokio::test]
async fn an_unreachable_database_fails_a_command_without_showing_its_password() {
    let ledger = Ledger::new().await;
    let proxy = Proxy::to(ledger.db()).await;
    proxy.set(Link::Cut);
    let mut url: url::Url = proxy.url.parse().unwrap();
    url.set_password(Some("not-for-logs")).unwrap();

    let run = ledger.with("DATABASE_URL", url.as_str()).run(&["brand", "list"]).await;

    let host = format!("127.0.0.1:{} (DATABASE_URL)", url.port().unwrap());
    assert!(assert_failed(&run).contains(&host), "{run:#?}");
    assert!(!format!("{run:?}").contains("not-for-logs"), "{run:#?}");

    let unescaped = format!("postgres://127.0.0.1:{}/not-for-logs@127.0.0.1/ledger", url.port().unwrap());
    let run = ledger.with("DATABASE_URL", &unescaped).run(&["brand", "list"]).await;

    run.expect(2);
    assert!(!format!("{run:?}").contains("not-for-logs"), "{run:#?}");
}

#[tokio::test]
async fn commands_that_need_a_ledger_say_which_one_is_empty() {
    let ledger = Ledger::new().await;
    let name = &ledger.db().url.path()[1..];

    for arguments in [
        &["brand", "new-key", "acme"][..],
        &["audit", "verify"],
        &["audit", "verify", "--brand", "acme"],
        &["audit", "export", "--brand", "acme", "--out", "bundle"],
        &["audit", "rebuild"],
        &["audit", "resume"],
    ] {
        let run = ledger.run(arguments).await;

        let message = assert_failed(&run);
        assert!(message.contains(name) && message.contains("is empty"), "{run:#?}");
    }
    assert_eq!(ledger.run(&["brand", "list"]).await.expect(0), json!({"brands": []}));

    let private = Ledger::without_database();
    let run = private.run(&["audit", "verify"]).await;
    let expected = format!("{} is empty", private.folder().join("data").display());
    assert!(assert_failed(&run).contains(&expected), "{run:#?}");
}

#[tokio::test]
async fn a_wrong_call_exits_with_2_and_says_what_is_wrong() {
    let ledger = Ledger::new().await;

    for (arguments, named) in [
        (&["launch"][..], "launch"),
        (&["serve", "--fast"], "--fast"),
        (&["brand", "create", "acme"], "--name"),
        (&["brand", "create", "not a slug", "--name", "Acme"], "slug"),
        (&["brand", "create", "acme", "--name", "Acme", "--key-format", "long"], "--key-format"),
    ] {
        let run = ledger.run(arguments).await;

        assert_eq!(run.exit_code, Some(2), "{run:#?}");
        assert!(run.stderr.contains(named), "{run:#?}");
    }
}

#[tokio::test]
async fn a_bad_setting_exits_with_2_and_shows_the_setting_or_its_value() {
    let ledger = Ledger::new().await;

    for (setting, value) in [
        ("LEDGER_LISTEN", "no-port"),
        ("LEDGER_RATE_LIMITS", "sometimes"),
        ("LEDGER_TRUSTED_PROXIES", "127.0.0.1/99"),
        ("LEDGER_LOG_FORMAT", "morse"),
        ("LEDGER_BUDGET_SEARCHES", "plenty"),
        ("LEDGER_CACHE_MIB", "plenty"),
    ] {
        let run = ledger.with(setting, value).run(&["serve"]).await;

        assert_eq!(run.exit_code, Some(2), "{setting}: {run:#?}");
        assert!(run.stderr.contains(setting) || run.stderr.contains(value), "{setting}: {run:#?}");
    }
}

#[tokio::test]
async fn help_names_the_commands_and_settings_and_starts_nothing() {
    let ledger = Ledger::without_database();

    for (arguments, topics) in [
        (&["--help"][..], &["serve", "migrate", "brand"][..]),
        (&["serve", "--help"], &["--demo", "DATABASE_URL", "LEDGER_LISTEN", "LEDGER_DATA_DIR"]),
        (&["brand", "--help"], &["create", "list", "new-key"]),
        (&["brand", "create", "--help"], &["--name", "--key-format", "--starter-plans"]),
        (&["--version"], &[env!("CARGO_PKG_VERSION")]),
    ] {
        let help = ledger.run(arguments).await.text();

        for topic in topics {
            assert!(help.contains(topic), "{arguments:?} does not mention {topic}:\n{help}");
        }
    }
    assert_eq!(ledger.folder().read_dir().unwrap().count(), 0);
}

#[tokio::test]
async fn help_does_not_show_secret_settings() {
    let ledger = Ledger::without_database()
        .with("DATABASE_URL", "postgres://ledger:not-for-help@localhost/ledger")
        .with("LEDGER_METRICS_TOKEN", "not-for-help");

    let help = ledger.run(&["serve", "--help"]).await.text();

    assert!(!help.contains("not-for-help"), "{help}");
}
