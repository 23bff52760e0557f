//! Backs up and restores with the exact commands that the manual gives.

use serde_json::json;

use crate::harness::{Fields, Postgres, Shop, site, wait_until};

const MANUAL: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/operating/backup-and-restore.md");

/// The first block of shell under a heading.
fn lines_under(heading: &str) -> String {
    let manual = std::fs::read_to_string(MANUAL).unwrap();
    let (_, section) = manual.split_once(&format!("# {heading}\n")).unwrap();
    section.split_once("```sh\n").unwrap().1.split_once("```").unwrap().0.to_owned()
}

async fn wait_for_checkpoint(shop: &Shop) {
    wait_until("a checkpoint covers the whole log", async || {
        shop.ledger.verified(&[]).await["unsealed"] == 0
    })
    .await;
}

#[tokio::test]
async fn the_manuals_backup_restores_with_and_without_the_current_keys() {
    let postgres = Postgres::start().await;
    let mut shop = Shop::open_on(postgres.ledger()).await;
    let original = shop.ledger.clone();
    let signing_keys = original.run(&["signing-key", "list"]).await.expect(0);
    let sell = async |shop: &Shop| shop.brand.with_idempotency_key("order-1").provision(json!({})).await;
    let license = sell(&shop).await;
    shop.public.activate(&license.key, &site(1)).await.expect(201);
    wait_for_checkpoint(&shop).await;
    original.save("kept.json", shop.brand.get("/audit/checkpoint").await.expect(200));

    original.shell(&lines_under("Backup")).await.text();

    let lost = shop.brand.provision(json!({})).await;
    original.export_bundle("signed-after-the-backup").await;
    shop.node.stop().await;

    for (name, has_keys) in [("all_was_lost", false), ("keys_survived", true)] {
        let machine = if has_keys { original.clone() } else { original.with_new_data_folder(name) };
        shop.ledger = machine.with("DATABASE_URL", &postgres.add_database(name).await);

        let restored = shop.ledger.shell(&lines_under("Restore")).await;
        if has_keys {
            assert_eq!(restored.expect(1).each("problems", "kind"), ["gap"]);
            shop.ledger.shell(&lines_under("Signing again")).await.text();
        } else {
            assert_eq!(restored.expect(0)["ok"], true);
        }

        shop.replace_node().await;
        assert_eq!(shop.public.standing(&license.key).await["seats_used"], 1);
        shop.public.status(&lost.key).await.refused(404, "LICENSE_NOT_FOUND");
        assert_eq!(sell(&shop).await.answer, license.answer);
        assert_eq!(shop.ledger.run(&["signing-key", "list"]).await.expect(0), signing_keys);
        shop.public.activate(&license.key, &site(2)).await.expect(201);
        wait_for_checkpoint(&shop).await;
        shop.ledger.verified(&["--verifier-key", "kept.json", "--checkpoint", "kept.json"]).await;
        shop.node.stop().await;
    }
}
