//! The bundle as a download.

use std::io::Cursor;

use serde_json::json;

use crate::harness::{Shop, site};

#[tokio::test]
async fn the_archive_holds_a_bundle_of_all_that_was_answered() {
    let shop = Shop::open().await;
    let license = shop.brand.provision(json!({})).await;
    shop.public.activate(&license.key, &site(1)).await.expect(201);
    let events = shop.db().event_count().await;
    shop.add_rival().await;

    let answer = shop.auditor().await.get("/audit/export").await;

    assert_eq!((answer.status, answer.header("content-type")), (200, "application/zip"));
    let mut archive = zip::ZipArchive::new(Cursor::new(answer.bytes)).unwrap();
    archive.extract(shop.ledger.folder().join("bundle")).unwrap();
    let report = shop.ledger.run(&["audit", "verify", "--bundle", "bundle"]).await.expect(0);
    assert_eq!(report["events"], events + 1, "with the auditor's key, and without the rival's log");
}
