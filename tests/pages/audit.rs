//! The console's audit pages.

use serde_json::json;

use super::key_page;
use crate::harness::{CUSTOMER, Fields, Shop, Visitor, wait_until};

const VERIFICATION: &str = "/console/audit/verification";

async fn verified(visitor: &Visitor, kept: &str) -> String {
    visitor.press("/console", VERIFICATION, &[("checkpoint", kept)]).await.leads_to();
    wait_until("it has ended", async || !visitor.page(VERIFICATION).await.contains("<progress")).await;
    visitor.page(VERIFICATION).await
}

#[tokio::test]
async fn the_log_is_filtered_and_downloaded() {
    let shop = Shop::open().await;
    let (license, staff) = (shop.brand.provision(json!({})).await, shop.staff().await);
    let root = shop.sealed().await.text("root").to_owned();

    let page = staff.page("/console/audit?type=LicenseProvisioned&since=2000-01-01").await;
    assert!(page.contains(&root) && page.contains(&key_page(&license)));
    assert_eq!(page.matches("/console/audit/events/").count(), 1);
    assert!(staff.page("/console/audit?until=2000-01-01").await.contains("No event matches"));
    assert!(staff.page("/console/audit/report").await.contains(CUSTOMER));
    assert!(staff.page("/console/audit/report?at=2000-01-01").await.contains("There was no license then"));
    assert!(staff.page("/console/audit/report/file?format=csv").await.contains(&license.id));
    assert!(staff.page("/console/audit/bundle").await.starts_with("PK"));
    assert_eq!(staff.status("/console/audit/events/99").await, 404);
}

#[tokio::test]
async fn a_proof_and_a_verification_expose_an_edited_event() {
    let shop = Shop::open().await;
    shop.brand.provision(json!({})).await;
    let (kept, staff) = (shop.sealed().await, shop.staff().await);
    staff.press("/console", VERIFICATION, &[("checkpoint", "garbage")]).await.complaint("checkpoint");
    let last = kept["size"].as_u64().unwrap() - 1;
    for position in 0..=last {
        assert!(
            staff
                .page(&format!("/console/audit/events/{position}"))
                .await
                .contains("This entry is in the log")
        );
    }
    assert!(
        verified(&staff, &kept.text("note").replace('\n', "\r\n"))
            .await
            .contains("The log extends the checkpoint")
    );

    let edit = r#"payload = replace(payload::text, '"seat_limit":3', '"seat_limit":9')::json"#;
    shop.db().tamper(&format!("UPDATE events SET {edit} WHERE position = {last}")).await;

    assert!(
        staff
            .page(&format!("/console/audit/events/{last}"))
            .await
            .contains("does not lead to the signed root")
    );
    assert!(verified(&staff, "").await.contains(&format!("position {last}")));
    let other_node = shop.ledger.serve().await;
    assert!(staff.on(&other_node).page(VERIFICATION).await.contains(&format!("position {last}")));
}

#[tokio::test]
async fn a_verification_whose_node_is_gone_says_so_and_can_be_started_again() {
    let shop = Shop::open().await;
    let orphan = "INSERT INTO live.jobs (brand, kind, id, heard_at) \
        SELECT brand, 'verification', brand, now() - interval '1 minute' FROM logs";
    shop.db().execute(orphan).await.unwrap();
    let staff = shop.staff().await;

    assert!(staff.page(VERIFICATION).await.contains("The node that ran it has stopped"));
    assert!(verified(&staff, "").await.contains("No problem was found"));
}
