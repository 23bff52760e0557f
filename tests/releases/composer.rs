//! The real Composer, with Packagist switched off.

use std::fs;

use serde_json::{Value, json};

use super::fields;
use crate::harness::{Run, Shop, assert_includes, clean_command};
use crate::switching::zip_of;

async fn publish(shop: &Shop, product: &str, form: &str, files: &[(&str, &[u8])]) {
    let path = format!("/brands/products/{product}/releases");
    shop.brand.upload(&path, &fields(form), &[("file", &zip_of(files))]).await.expect(201);
}

async fn composer(shop: &Shop, keys: &str, arguments: &[&str]) -> Run {
    let credentials = json!({"http-basic": {shop.node.address(): {"username": "license", "password": keys}}});
    let mut composer = clean_command("composer");
    composer.args(arguments).args(["--no-interaction", "--no-cache"]).current_dir(shop.ledger.folder());
    composer
        .env("COMPOSER_AUTH", credentials.to_string())
        .env("COMPOSER_HOME", shop.ledger.folder().join("home"));
    composer.env("COMPOSER_ALLOW_SUPERUSER", "1").env("COMPOSER_NO_AUDIT", "1");
    Run::of(composer).await
}

#[tokio::test]
async fn composer_installs_what_the_keys_cover_and_locks_no_secret() {
    let shop = Shop::open().await;
    shop.brand.add_product("forms", json!({"name": "Forms"})).await;
    let (library, plugin) =
        (shop.brand.provision(json!({})).await, shop.brand.provision(json!({"product_slug": "forms"})).await);
    shop.brand.amend(&library, json!({"allowed_versions": ["<2"]})).await;
    let manifest = json!({"name": "acme/editor-kit", "autoload": {"psr-4": {"Acme\\": "src/"}}, "authors": [{"email": "dev@example.com"}]});
    for form in [
        "version=1.4.0",
        "version=1.5.0+7",
        "version=1.6.0-preview",
        "version=1.7.0 channel=beta",
        "version=1.8.0 requires_php=99",
        "version=2.0.0",
    ] {
        let class = format!("<?php namespace Acme; class Kit {{ const BUILT = '{form}'; }}");
        let files = [("kit/composer.json", manifest.to_string()), ("kit/src/Kit.php", class)];
        publish(&shop, "editor", form, &files.each_ref().map(|(name, text)| (*name, text.as_bytes()))).await;
    }
    publish(&shop, "forms", "", &[("acme-forms/main.php", b"<?php\n/* Plugin Name: Forms\nVersion: 3.1 */")])
        .await;
    let (folder, url) =
        (shop.ledger.folder(), format!("http://{}/api/v1/feeds/composer", shop.node.address()));
    let project = json!({
        "repositories": [{"type": "composer", "url": url}, {"packagist.org": false}],
        "require": {"acme/editor-kit": "*", "acme/forms": "*"},
        "config": {"secure-http": false},
    });
    fs::write(folder.join("composer.json"), project.to_string()).unwrap();
    let keys = format!("{},{}", library.key, plugin.key);
    let built = async || {
        shop.ledger.shell(r#"php -r 'require "vendor/autoload.php"; echo Acme\Kit::BUILT;'"#).await.text()
    };

    composer(&shop, &keys, &["update"]).await.text();
    assert_eq!(built().await, "version=1.5.0+7");
    let lock = fs::read_to_string(folder.join("composer.lock")).unwrap();
    assert!(
        ![&library.key, &plugin.key, "dev@example.com"].iter().any(|secret| lock.contains(secret)),
        "{lock}"
    );
    assert_includes(
        &serde_json::from_str::<Value>(&lock).unwrap()["packages"][1],
        json!({"version": "3.1.0", "type": "wordpress-plugin", "extra": {"installer-name": "acme-forms"}}),
    );

    composer(&shop, &keys, &["require", "acme/editor-kit:*@dev"]).await.text();
    fs::remove_dir_all(folder.join("vendor")).unwrap();
    composer(&shop, &keys, &["install"]).await.text();
    assert_eq!(built().await, "version=1.6.0-preview");

    fs::remove_dir_all(folder.join("vendor")).unwrap();
    let fails_with = async |keys: &str, command: &str, cause: &str| {
        let run = composer(&shop, keys, &[command]).await;
        assert!(run.exit_code != Some(0) && run.stderr.contains(cause), "{run:#?}");
    };
    fails_with(&format!("{},ACME-MISTYPED", library.key), "update", "License not found (key 2 of 2)").await;
    shop.brand.amend(&library, json!({"expires_at": "2020-01-01"})).await;
    fails_with(&keys, "update", "The license expired at 2020-01-01").await;
    fails_with(&keys, "install", "403").await;

    let download = async |key: &str, path: &str| {
        shop.public.with_token(key).get(&format!("/feeds/composer/files/acme/{path}")).await.outcome()
    };
    shop.brand.amend(&library, json!({"expires_at": null})).await;
    assert_eq!(download(&library.key, "editor-kit.zip?version=2.0.0").await, "403 VERSION_NOT_ALLOWED");
    assert_eq!(download(&library.key, "editor-kit.zip?version=1.7.0").await, "404 RELEASE_NOT_FOUND");
    assert_eq!(download(&library.key, "forms.zip?version=3.1").await, "404 RELEASE_NOT_FOUND");
    shop.brand.change_product("forms", json!({"require_member": true})).await.expect(200);
    assert_eq!(download(&plugin.key, "forms.zip?version=3.1").await, "403 MEMBER_REQUIRED");
}
