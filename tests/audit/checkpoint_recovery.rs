//! Checkpointing after a restore from a backup, and without the signing key.

use serde_json::{Value, json};

use crate::harness::{Fields, Link, Metrics, Node, Proxy, Shop, assert_includes, wait_until};

async fn wait_for_halted_logs(node: &Node, count: u64) {
    let is_so = async || {
        let metrics = Metrics::of(node).await;
        metrics.text.contains("ledger_sealing_halted") && metrics.count("ledger_sealing_halted", &[]) == count
    };
    wait_until(&format!("{count} logs are halted"), is_so).await;
}

async fn wait_for_alarm(node: &Node, words: &str) {
    wait_for_halted_logs(node, 1).await;
    wait_until(&format!("the node logs {words:?}"), async || node.log().contains(words)).await;
}

async fn restore(shop: &mut Shop, dump: &str) {
    shop.node.stop().await;
    shop.ledger.restore(dump).await;
    shop.replace_node().await;
}

async fn shown(shop: &Shop) -> Value {
    shop.brand.get("/audit/checkpoint").await.expect(200)
}

#[tokio::test]
async fn after_a_restore_nothing_is_signed_until_the_operator_resumes() {
    let mut shop = Shop::open().await;
    let (backed_up, dump) = (shop.sealed().await, shop.db().dump(&["--clean"]).await);
    shop.brand.provision(json!({})).await;
    shop.ledger.save("lost.json", shop.sealed().await);
    shop.ledger.save("backed-up.json", &backed_up);

    restore(&mut shop, &dump).await;
    wait_for_alarm(&shop.node, "went backwards").await;
    assert_eq!(shop.ledger.findings(&[]).await.only("gap", "covers 5 entries")["position"], 3);

    // Selling goes on, and growing past the lost checkpoint does not end the alarm.
    for _ in 0..2 {
        shop.brand.provision(json!({})).await;
    }
    let unsealed = async || Metrics::of(&shop.node).await.count("ledger_unsealed_entries", &[]);
    wait_until("the node has seen the new entries", async || unsealed().await == 4).await;
    wait_for_halted_logs(&shop.node, 1).await;
    shop.ledger.export_bundle("halted").await;
    assert_eq!(shop.ledger.verified(&["--bundle", "halted"]).await["events"], 3);
    assert_eq!(shown(&shop).await, backed_up);

    let resumed = shop.ledger.run(&["audit", "resume"]).await.expect(0);

    assert_includes(&resumed, json!({"resumed": [{"abandoned_size": 5, "has_new_key": false}]}));
    wait_for_halted_logs(&shop.node, 0).await;
    assert_eq!(shop.sealed().await["size"], 8);
    assert_eq!(shop.db().count_events_of("LogRestored").await, 1);
    let report = shop.ledger.verified(&["--checkpoint", "backed-up.json"]).await;
    assert!(report["notes"].to_string().contains("gave up a checkpoint of 5 entries"), "{report:#}");
    shop.ledger.findings(&["--checkpoint", "lost.json"]).await.only("altered", "that you kept");
    assert_eq!(shop.ledger.run(&["audit", "resume"]).await.expect(0)["resumed"], json!([]));
}

#[tokio::test]
async fn a_node_notices_a_restore_that_happens_while_it_runs() {
    let mut shop = Shop::open().await;
    let (backed_up, dump) = (shop.sealed().await, shop.db().dump(&["--clean"]).await);
    shop.brand.provision(json!({})).await;
    shop.sealed().await;
    let proxy = Proxy::to(shop.db()).await;
    let ledger = shop.ledger.with("DATABASE_URL", &proxy.url);
    shop.node.stop().await;
    let node = ledger.serve().await;
    wait_for_halted_logs(&node, 0).await;

    proxy.set(Link::Cut);
    ledger.restore(&dump).await;
    proxy.set(Link::Up);

    wait_for_alarm(&node, "went backwards").await;
    assert_eq!(shop.brand_on(&node).get("/audit/checkpoint").await.expect(200), backed_up);
}

#[tokio::test]
async fn a_brand_that_is_younger_than_the_backup_is_missed() {
    let mut shop = Shop::open().await;
    shop.sealed().await;
    let dump = shop.db().dump(&["--clean"]).await;
    shop.add_rival().await;
    shop.ledger.run(&["audit", "export", "--brand", "rival", "--out", "rival"]).await.expect(0);
    let with_rival = shop.db().dump(&["--clean"]).await;

    restore(&mut shop, &dump).await;

    wait_for_alarm(&shop.node, "went backwards").await;
    assert_eq!(shop.ledger.findings(&[]).await.only("gap", "this data folder saw")["position"], 0);
    let resumed = shop.ledger.run(&["audit", "resume"]).await.expect(0);
    assert_includes(&resumed, json!({"resumed": [{"abandoned_size": 3}]}));
    wait_for_halted_logs(&shop.node, 0).await;
    assert!(shop.ledger.verified(&[]).await["notes"].to_string().contains("has no log in this database"));
    assert_eq!(shop.ledger.run(&["audit", "resume"]).await.expect(0)["resumed"], json!([]));

    // A better backup turns up, and is then lost again.
    shop.node.stop().await;
    shop.ledger.restore(&with_rival).await;
    shop.ledger.run(&["audit", "export", "--brand", "rival", "--out", "again"]).await.expect(0);
    assert_eq!(shop.ledger.verified(&[]).await["notes"], json!([]));
    shop.ledger.restore(&dump).await;
    shop.ledger.findings(&[]).await.only("gap", "this data folder saw");
}

#[tokio::test]
async fn resuming_on_the_wrong_database_does_not_hide_a_restore_of_the_right_one() {
    let mut shop = Shop::open().await;
    shop.sealed().await;
    let dump = shop.db().dump(&["--clean"]).await;
    shop.brand.provision(json!({})).await;
    shop.sealed().await;
    shop.node.stop().await;
    shop.ledger.restore(&dump).await;
    let astray = shop.ledger.with("DATABASE_URL", "");

    assert!(astray.run(&["audit", "verify"]).await.expect(1)["notes"].to_string().contains("is empty"));
    assert!(astray.run(&["audit", "resume"]).await.expect(1)["error"].text("message").contains("is empty"));
    astray.run(&["brand", "create", "other", "--name", "Other"]).await.expect(0);
    assert!(
        astray.run(&["audit", "resume"]).await.expect(1)["error"]
            .text("message")
            .contains("none of the brands")
    );
    astray.run(&["audit", "export", "--brand", "other", "--out", "sealed"]).await.expect(0);
    astray.run(&["audit", "resume"]).await.expect(0);
    astray.verified(&[]).await;

    let report = shop.ledger.run(&["audit", "verify", "--brand", "acme"]).await.expect(1);
    assert_eq!(report.each("problems", "kind"), ["gap"]);
    shop.ledger.run(&["audit", "resume"]).await.expect(0);
    assert_eq!(shop.db().count_events_of("LogRestored").await, 1);
    shop.ledger.verified(&[]).await;
}

#[tokio::test]
async fn a_backup_with_entries_but_not_yet_their_checkpoint_raises_no_alarm() {
    let mut shop = Shop::open().await;
    shop.sealed().await;
    shop.brand.provision(json!({})).await;
    let newest = shop.sealed().await;
    shop.node.stop().await;
    let drop_checkpoints = "DELETE FROM proofs.checkpoints WHERE size > 3; \
        UPDATE proofs.tiles SET hashes = substring(hashes FOR 3 * 32)";
    shop.db().tamper(drop_checkpoints).await;
    assert_eq!(shop.ledger.verified(&[]).await["unsealed"], 2);

    shop.replace_node().await;

    assert_eq!(shop.sealed().await["note"], newest["note"]);
    wait_for_halted_logs(&shop.node, 0).await;
    assert!(!shop.node.log().contains("went backwards"));
}

#[tokio::test]
async fn a_data_folder_without_the_key_signs_nothing_until_a_new_key_is_allowed() {
    let mut shop = Shop::open().await;
    let old = shop.sealed().await;
    shop.ledger.save("old.json", &old);
    shop.node.stop().await;
    std::fs::remove_dir_all(shop.ledger.folder().join("data")).unwrap();
    shop.replace_node().await;

    shop.brand.provision(json!({})).await;
    wait_for_alarm(&shop.node, "lacks the key").await;
    let refused = shop.ledger.run(&["audit", "resume"]).await.expect(1);
    assert!(refused["error"].text("message").contains("--new-key"));
    assert_eq!(shown(&shop).await, old);
    assert!(!shop.ledger.folder().join("data/keys/checkpoint.key").exists());

    let resumed = shop.ledger.run(&["audit", "resume", "--new-key"]).await.expect(0);

    assert_includes(&resumed, json!({"resumed": [{"abandoned_size": null, "has_new_key": true}]}));
    wait_for_halted_logs(&shop.node, 0).await;
    assert_ne!(shop.sealed().await["verifier_key"], old["verifier_key"]);
    shop.ledger.export_bundle("bundle").await;
    for source in [["--brand", "acme"], ["--bundle", "bundle"]] {
        let with = |flag, file| [source[0], source[1], flag, file];
        let notes = shop.ledger.verified(&with("--checkpoint", "old.json")).await["notes"].to_string();
        assert!(notes.contains("replaced the signing key") && notes.contains("not its signature"), "{notes}");
        let found = shop.ledger.findings(&with("--verifier-key", "old.json")).await;
        found.only("checkpoint", "not signed by the trusted key");

        // Replacing the key must not make a rewritten log pass.
        shop.ledger
            .save("other-past", old.text("note").replace(old.text("root"), &format!("{}=", "A".repeat(43))));
        shop.ledger.findings(&with("--checkpoint", "other-past")).await.only("altered", "that you kept");
    }
}

#[tokio::test]
async fn a_node_with_another_key_does_not_sign_a_new_brands_first_checkpoint() {
    let mut shop = Shop::open().await;
    shop.sealed().await;
    shop.node.stop().await;
    std::fs::write(shop.ledger.key_folder().join("checkpoint.key"), "07".repeat(32)).unwrap();
    shop.replace_node().await;

    shop.add_rival().await;

    wait_for_halted_logs(&shop.node, 2).await;
    assert_eq!(shop.db().count("(SELECT DISTINCT brand FROM proofs.checkpoints) signed").await, 1);
}
