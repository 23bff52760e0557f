use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use futures::future::join_all;
use serde_json::{Value, json};

use super::{RELEASES, fields};
use crate::harness::{Fields, License, Shop, assert_includes, hidden, site, tally};
use crate::switching::{path_of, zip_of};

async fn check(shop: &Shop, license: &License, number: usize) -> Value {
    shop.public
        .post("/products/updates", json!({"license_key": license.key, "instance_identifier": site(number)}))
        .await
        .expect(200)
}

#[tokio::test]
async fn any_node_serves_a_release_to_a_site_that_still_may_have_it() {
    let shop = Shop::open().await;
    let (other, license) = (shop.ledger.serve().await, shop.brand.provision(json!({})).await);
    shop.public.activate(&license.key, &site(1)).await.expect(201);
    assert_eq!(check(&shop, &license, 1).await["release"], Value::Null);
    let zip =
        zip_of(&[("editor/large", &Vec::from_iter((0..3 << 20).map(|index: u32| (index % 251) as u8)))]);
    shop.publish("editor", "1.2.0", &zip).await.expect(201);

    assert_includes(
        &check(&shop, &license, 2).await,
        json!({"release": {"version": "1.2.0"}, "download_url": null, "refusal": "NOT_ACTIVATED"}),
    );
    let link = path_of(check(&shop, &license, 1).await.text("download_url"));
    assert!(!link.contains(&license.key) && other.root().get(&link).await.bytes == zip);

    let token = link.split('/').nth(5).unwrap();
    let in_base64 = BASE64_URL_SAFE_NO_PAD.encode(hex::decode(token).unwrap());
    assert_eq!(other.root().get(&link.replace(token, &in_base64)).await.status, 200);
    for place in [0, 40, 70, 100, 174, 200] {
        let altered = format!(
            "{}{}{}",
            &token[..place],
            if &token[place..=place] == "f" { "e" } else { "f" },
            &token[place + 1..]
        );
        other.root().get(&link.replace(token, &altered)).await.refused(401, "UNAUTHORIZED");
    }
    shop.brand.amend(&license, json!({"status": "suspended"})).await;
    other.root().get(&link).await.refused(403, "LICENSE_SUSPENDED");
    shop.brand.amend(&license, json!({"status": "valid"})).await;
    shop.db()
        .execute("UPDATE files.chunks SET bytes = set_byte(bytes, 9, 255) WHERE number = 1")
        .await
        .unwrap();
    assert!(other.root().try_send("GET", &link, None).await.is_err(), "an altered file was served whole");
    shop.brand.delete("/brands/products/editor/releases/1.2.0").await.expect(200);
    shop.node.root().get(&link).await.refused(404, "RELEASE_NOT_FOUND");
    assert_eq!(shop.db().count("files.chunks").await, 0);
    shop.brand.post(&format!("/brands/license-keys/{}/rotate", license.key), json!({})).await.expect(200);
    other.root().get(&link).await.refused(401, "UNAUTHORIZED");
    shop.assert_consistent().await;
}

#[tokio::test]
async fn an_upload_that_is_wrong_leaves_nothing() {
    let (shop, zip) = (Shop::open().await, zip_of(&[("editor/editor.php", b"<?php")]));
    let upload = async |caller: &crate::harness::Client, fields| {
        caller.upload(RELEASES, fields, &[("file", &zip)]).await
    };
    let once = shop.brand.with_idempotency_key("release");
    assert_eq!(
        upload(&once, &[("version", "1.0")]).await.expect(201),
        upload(&once, &[("version", "1.0")]).await.expect(201)
    );

    shop.publish("editor", "1.0", &zip).await.refused(409, "RELEASE_ALREADY_EXISTS");
    shop.publish("editor", "../2", &zip).await.invalid("version");
    shop.publish("editor", "2", &zip[..zip.len() - 30]).await.invalid("file");
    shop.publish("editor", "2", b"").await.invalid("file");
    upload(&shop.brand, &[("version", "2"), ("change_log", "x")]).await.invalid("change_log");
    upload(&shop.auditor().await, &[("version", "2")]).await.refused(403, "FORBIDDEN");
    shop.brand.post(RELEASES, json!({"version": "2"})).await.invalid("multipart");
    assert_eq!(shop.db().count("files.packages").await, 1);

    let (staff, page) = (shop.staff().await, "/console/products/editor/releases");
    let (form, new) = (staff.page(&format!("{page}/new")).await, format!("{page}/new"));
    staff
        .client
        .upload(&new, &[("csrf", hidden(&form, "csrf")), ("version", "2.0")], &[("file", &zip)])
        .await
        .leads_to();
    staff.submit(&format!("{page}/1.0/withdraw"), &[]).await.leads_to();
    assert_eq!(shop.brand.get(RELEASES).await.expect(200).each("releases", "version"), ["2.0"]);
    assert!(staff.page(page).await.contains("Withdraw 2.0"));
}

#[tokio::test]
async fn the_file_of_an_upload_that_broke_off_is_swept() {
    let mut shop = Shop::open().await;
    shop.publish("editor", "1.0", &zip_of(&[("a", b"a")])).await.expect(201);
    shop.publish_build("editor.exe", "version=1.0 platform=windows arch=x64").await.expect(201);
    let broken = "INSERT INTO files.packages SELECT brand, brand FROM logs; UPDATE files.packages SET pending_since = now() - interval '2 hours'";
    shop.db().execute(broken).await.unwrap();

    shop.restart().await;

    crate::harness::wait_until("it is swept", async || {
        shop.db().count("files.packages WHERE file = brand").await == 0
    })
    .await;
    assert_eq!(shop.db().count("files.chunks").await, 2);
}

#[tokio::test]
async fn builds_that_arrive_at_once_join_one_release() {
    let shop = Shop::open().await;
    let machines = [
        "windows arch=x64",
        "windows arch=arm64",
        "macos arch=universal",
        "linux arch=x64",
        "linux arch=arm64",
    ];
    let forms =
        machines.map(|machine| format!("version=1.0 changelog=New rollout_percent=50% platform={machine}"));

    let answers = join_all(forms.iter().map(|form| shop.publish_build("editor.zip", form))).await;

    assert_eq!(tally(&answers), ["5 x 201"]);
    let listed = shop.brand.get(RELEASES).await.expect(200);
    assert_eq!((listed.list("releases").len(), listed["releases"][0].list("files").len()), (1, 5));
    shop.publish_build("other.zip", &forms[0]).await.refused(409, "RELEASE_ALREADY_EXISTS");
    shop.publish_zip("version=1.0").await.refused(409, "RELEASE_ALREADY_EXISTS");
    for (name, more, cause) in [
        ("e.exe", "platform=windows arch=x64 changelog=Other", "changelog: differs"),
        ("e.exe", "platform=windows arch=x64 channel=beta", "channel: differs"),
        ("e.exe", "platform=windows arch=x64 requires_php=8", "requires_php: differs"),
        ("e.exe", "platform=windows", "arch: must be given"),
        ("e.exe", "arch=x64", "platform: must be given"),
        ("e.exe", "platform=beos arch=x64", "platform: must be"),
        ("e.exe.blockmap", "platform=windows arch=x64", "the build itself"),
        ("../e.exe", "platform=windows arch=x64", "plain name"),
    ] {
        shop.publish_build(name, &format!("version=1.0 {more}")).await.invalid(cause);
    }
    shop.publish_build("e.exe", "version=1.0.0 platform=windows arch=x64")
        .await
        .invalid("is the same as 1.0");
    let two = [("file", &b"one"[..]), ("file", b"two")];
    shop.brand
        .upload(RELEASES, &fields("version=2.0 platform=linux arch=x64"), &two)
        .await
        .invalid("must be one file");
    assert_eq!(shop.db().count("files.packages").await, 5);

    let form = shop.staff().await.open("/console/products/editor/releases/new?version=1.0").await;
    form.upload(&[("platform", "linux"), ("arch", "armv7")], b"a build").await.leads_to();
    assert!(shop.staff().await.page("/console/products/editor/releases").await.contains("linux armv7"));
    shop.brand.delete(&format!("{RELEASES}/1.0")).await.expect(200);
    assert_eq!(shop.db().count("files.packages").await, 0);
    shop.assert_consistent().await;
}
