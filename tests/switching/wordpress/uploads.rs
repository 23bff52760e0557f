//! What the server reads from a zip. `domain/src/wordpress/tests.rs` has every layout.

use std::io::{Cursor, Write};

use serde_json::json;
use zip::write::SimpleFileOptions;

use crate::harness::{Fields, Shop, assert_includes};
use crate::switching::zip_of;

const PATH: &str = "/brands/products/editor/releases";
const MAIN: &[u8] = b"<?php\n/*\nPlugin Name: Editor\nVersion: 1.1\nRequires PHP: 8.1\n*/";

#[tokio::test]
async fn a_zip_describes_its_release_or_is_refused_with_the_cause() {
    let shop = Shop::open().await;
    let whole = zip_of(&[("editor/editor.php", MAIN)]);
    let mut damaged = whole.clone();
    damaged[60] ^= 1;
    for (version, zip, cause) in [
        ("1.2", whole, "editor/editor.php says 1.1"),
        ("1.1", damaged, "editor/editor.php cannot be read"),
        ("", zip_of(&[("editor/editor.php", b"<?php // Plugin Name: Editor")]), "no Version"),
        ("1.1", zip_of(&[("editor-1.1/editor.php", MAIN)]), "folder editor-1.1"),
        ("1.1", zip_of(&[("editor.php", MAIN)]), "at its top"),
        ("1.1", zip_of(&[("editor\\editor.php", MAIN)]), "backslashes"),
    ] {
        shop.publish("editor", version, &zip).await.invalid(cause);
    }
    shop.brand.upload(PATH, &[], &[("file", &zip_of(&[("app.exe", b"MZ")]))]).await.invalid("version");

    // Compressed, and far longer than what is read of it.
    let readme =
        "Requires at least: 5.8\nTested up to: 6.1\n== Description ==\nEdits.\n== Changelog ==\n= 1.1 =\n";
    let readme = format!("{readme}{}", "* Café\n".repeat(300_000));
    let mut zip = zip::ZipWriter::new(Cursor::new(Vec::new()));
    for (name, content) in [("editor/editor.php", MAIN), ("editor/readme.txt", readme.as_bytes())] {
        zip.start_file(name, SimpleFileOptions::default().compression_level(Some(1))).unwrap();
        zip.write_all(content).unwrap();
    }
    let zip = zip.finish().unwrap().into_inner();
    let release = shop.brand.upload(PATH, &[("tested", "6.2")], &[("file", &zip)]).await.expect(201);
    assert_includes(
        &release,
        json!({"version": "1.1", "description": "Edits.", "requires": "5.8", "requires_php": "8.1", "tested": "6.2"}),
    );
    assert!(release.text("changelog").starts_with("= 1.1 =\n* Café\n"));
    let renamed = zip_of(&[("editor-main/editor.php", b"<?php // Plugin Name: Editor")]);
    shop.publish("editor", "1.2", &renamed).await.invalid("the previous release has editor/editor.php");
    assert_eq!(shop.brand.get(PATH).await.expect(200).each("releases", "version"), ["1.1"]);
}
