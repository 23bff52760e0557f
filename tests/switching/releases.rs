use serde_json::{Value, json};

use super::{path_of, zip_of};
use crate::harness::{Fields, License, Shop, assert_includes, hidden, site};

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
    for place in [0, 30, 50, 70, 112, 150] {
        let altered = format!(
            "{}{}{}",
            &token[..place],
            if &token[place..=place] == "A" { "B" } else { "A" },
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
    const PATH: &str = "/brands/products/editor/releases";
    let (shop, zip) = (Shop::open().await, zip_of(&[("editor/editor.php", b"<?php")]));
    let upload =
        async |caller: &crate::harness::Client, fields| caller.upload(PATH, fields, &[("file", &zip)]).await;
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
    shop.brand.post(PATH, json!({"version": "2"})).await.invalid("multipart");
    shop.publish("editor", "2", &vec![0; (100 << 20) + 1]).await.refused(413, "PAYLOAD_TOO_LARGE");
    assert_eq!(shop.db().count("files.packages").await, 1);

    let (staff, page) = (shop.staff().await, "/console/products/editor/releases");
    let (form, new) = (staff.page(&format!("{page}/new")).await, format!("{page}/new"));
    staff
        .client
        .upload(&new, &[("csrf", hidden(&form, "csrf")), ("version", "2.0")], &[("file", &zip)])
        .await
        .leads_to();
    staff.submit(&format!("{page}/1.0/withdraw"), &[]).await.leads_to();
    assert_eq!(shop.brand.get(PATH).await.expect(200).each("releases", "version"), ["2.0"]);
    assert!(staff.page(page).await.contains("Withdraw 2.0"));
}

#[tokio::test]
async fn the_file_of_an_upload_that_broke_off_is_swept() {
    let mut shop = Shop::open().await;
    shop.publish("editor", "1.0", &zip_of(&[("a", b"a")])).await.expect(201);
    let broken = "INSERT INTO files.packages SELECT brand, brand FROM logs; UPDATE files.packages SET pending_since = now() - interval '2 hours'";
    shop.db().execute(broken).await.unwrap();

    shop.restart().await;

    crate::harness::wait_until("it is swept", async || {
        shop.db().count("files.packages WHERE release = brand").await == 0
    })
    .await;
    assert_eq!(shop.db().count("files.chunks").await, 1);
}
