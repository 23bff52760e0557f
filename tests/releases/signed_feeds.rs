//! Tauri's and Sparkle's feeds. Their own updaters need a desktop, so `minisign` and Python check what is served.

use std::fs;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use super::{RELEASES, fields};
use crate::harness::{Answer, Fields, Shop, assert_includes, python};
use crate::switching::path_of;

/// Signs the file whose content is `name`, as Tauri's command does, and gives the text of its `.sig`.
async fn minisign(shop: &Shop, name: &str, version: &str) -> String {
    let script = format!(
        "[ -f key.pub ] || minisign -GWq -p key.pub -s key >/dev/null; printf %s '{name}' >signed
        minisign -S -s key -m signed -t \"$(printf 'timestamp:1\\tfile:{name}\\tversion:{version}')\"; base64 -w0 signed.minisig"
    );
    shop.ledger.shell(&script).await.text()
}

async fn publish_signed(shop: &Shop, name: &str, form: &str, signature: &str) -> Answer {
    let files = [("file", name.as_bytes()), ("signature", signature.as_bytes())];
    shop.brand.upload_named(RELEASES, &fields(form), &files, name).await
}

#[tokio::test]
async fn tauri_gets_its_bundle_with_a_signature_that_minisign_accepts() {
    let shop = Shop::open().await;
    let license = shop.activated(json!({})).await;
    for (name, machine) in [
        ("e.msi", "windows arch=x86_64"),
        ("e-setup.exe", "windows arch=x86_64"),
        ("e.app.tar.gz", "macos arch=universal"),
        ("e.deb", "linux arch=x86_64"),
        ("e.AppImage", "linux arch=x86_64"),
    ] {
        let signature = format!("\u{FEFF}{}\r\n", minisign(&shop, name, "1.2.0").await);
        publish_signed(&shop, name, &format!("version=1.2 changelog=Faster platform={machine}"), &signature)
            .await
            .expect(201);
    }
    shop.publish_build("unsigned.exe", "version=2.0.0 platform=windows arch=x86_64").await.expect(201);
    let ask = async |query: &str| shop.updater(&license).get(&format!("/feeds/tauri/editor?{query}")).await;

    for (machine, name) in [
        ("target=windows&arch=x86_64&bundle_type=msi", "e.msi"),
        ("target=windows&arch=x86_64&bundle_type=%7B%7Bbundle_type%7D%7D", "e-setup.exe"),
        ("target=darwin&arch=aarch64&bundle_type=app", "e.app.tar.gz"),
        ("target=linux&arch=x86_64&bundle_type=deb", "e.deb"),
        ("target=linux&arch=x86_64", "e.AppImage"),
    ] {
        let update = ask(&format!("{machine}&current_version=1.2.0-rc.1")).await.expect(200);
        assert_includes(&update, json!({"version": "1.2.0", "notes": "Faster"}));
        update.time("pub_date");
        let file = shop.node.root().get(&path_of(update.text("url"))).await.bytes;
        assert_eq!(file, name.as_bytes());
        fs::write(shop.ledger.folder().join("got"), file).unwrap();
        fs::write(
            shop.ledger.folder().join("got.minisig"),
            BASE64_STANDARD.decode(update.text("signature")).unwrap(),
        )
        .unwrap();
        shop.ledger
            .shell("minisign -V -p key.pub -m got; echo >>got; ! minisign -V -p key.pub -m got")
            .await
            .text();
    }
    for nothing in [
        "target=windows&arch=x86_64&current_version=1.2.0",
        "target=windows&arch=aarch64&current_version=1.0.0",
        "target=linux&arch=x86_64&bundle_type=rpm&current_version=1.0.0",
    ] {
        assert_eq!(ask(nothing).await.status, 204, "{nothing}");
    }
    ask("target=beos&arch=x86_64&current_version=1.0.0").await.invalid("target");

    let signature = minisign(&shop, "e.exe", "1.2.0").await;
    for (name, version, signature, cause) in [
        ("e.exe", "3.0.0", signature.as_str(), "was made for version 1.2.0"),
        ("e.exe", "3.0.0.1", &signature, "needs a semantic version"),
        ("e.exe", "3.0.0", "", "is empty"),
        ("e.7z", "3.0.0", &signature, "installs no .7z"),
        ("e.exe", "3.0.0", &signature[..200], "must be the content of Tauri's .sig file"),
    ] {
        publish_signed(&shop, name, &format!("version={version} platform=windows arch=x64"), signature)
            .await
            .invalid(cause);
    }
}

const SIGN: &str = r#"
from base64 import b64encode
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

key = Ed25519PrivateKey.from_private_bytes(bytes(range(32)))
result = [b64encode(key.sign(name.encode())).decode() for name in given]
"#;

/// Reads an appcast, downloads each item, and verifies its signature and length.
const READ_APPCAST: &str = r#"
from base64 import b64decode
from email.utils import parsedate_to_datetime
from urllib.request import ProxyHandler, build_opener
from xml.etree import ElementTree
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

SPARKLE = "{http://www.andymatuschak.org/xml-namespaces/sparkle}"
key, result = Ed25519PrivateKey.from_private_bytes(bytes(range(32))).public_key(), []
for item in ElementTree.fromstring(given.encode()).findall("./channel/item"):
    enclosure = item.find("enclosure")
    file = build_opener(ProxyHandler({})).open(enclosure.get("url")).read()
    key.verify(b64decode(enclosure.get(SPARKLE + "edSignature"), validate=True), file)
    assert int(enclosure.get("length")) == len(file) and parsedate_to_datetime(item.findtext("pubDate")).tzinfo
    names = ["version", "shortVersionString", "channel", "minimumSystemVersion"]
    result.append([file.decode(), *(item.findtext(SPARKLE + name) for name in names), item.findtext("description")])
"#;

#[tokio::test]
async fn sparkle_gets_an_appcast_whose_signatures_python_accepts() {
    let shop = Shop::open().await;
    let license = shop.activated(json!({})).await;
    let builds = [
        ("1.0.zip", "version=1.0 arch=universal"),
        ("1.1.zip", "version=1.1 arch=universal changelog=<b>&]]>\u{1B}é"),
        ("2.0 & more.dmg", "version=2.0 arch=universal build=200 minimum_system_version=14.0"),
        ("2.1.zip", "version=2.1b1 arch=universal build=201"),
        ("3.0.zip", "version=3.0 arch=arm64"),
    ];
    let signatures = python(SIGN, &json!(builds.map(|(name, _)| name))).await;
    for (number, (name, form)) in builds.into_iter().enumerate() {
        let printed = format!("sparkle:edSignature={} length=\"{}\"\n", signatures[number], name.len());
        publish_signed(&shop, name, &format!("platform=macos {form}"), &printed).await.expect(201);
    }
    let items = async |query: &str| -> Value {
        let appcast = shop.updater(&license).get(&format!("/feeds/sparkle/editor/appcast.xml{query}")).await;
        assert_eq!(appcast.status, 200, "{appcast}");
        python(READ_APPCAST, &json!(appcast.text)).await
    };

    let expected = json!([
        ["2.1.zip", "201", "2.1b1", "beta", null, ""],
        ["2.0 & more.dmg", "200", "2.0", null, "14.0", ""],
        ["1.1.zip", "1.1", "1.1", null, null, "&lt;b&gt;&amp;]]&gt;é"],
    ]);
    assert_eq!(items("").await, expected);
    assert_eq!(items("?arch=arm64").await[0][0], "3.0.zip");
    shop.brand.amend(&license, json!({"allowed_versions": ["<2"]})).await;
    assert_eq!(items("?arch=arm64").await, json!([expected[2]]));
    let bare = signatures[0].as_str().unwrap();
    publish_signed(&shop, "e.exe", "version=4.0 platform=windows arch=x64", bare)
        .await
        .invalid("is Sparkle's");
}
