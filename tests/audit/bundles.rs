//! `audit export`, and its verification by an auditor who has no database.

use std::fs;

use serde_json::{Value, json};

use crate::harness::{CUSTOMER, Fields, Findings, Ledger, Shop, assert_includes, site};

const FILES: [&str; 3] = ["entries.jsonl", "checkpoint", "verifier-key"];
const BUNDLE: [&str; 2] = ["--bundle", "."];

/// An auditor's folder with a bundle of 7 entries, and `kept.json`: the checkpoint of the first 5.
struct ExportedLog {
    shop: Shop,
    auditor: Ledger,
    license_key: String,
    kept: Value,
}

impl ExportedLog {
    async fn new() -> ExportedLog {
        let shop = Shop::open().await;
        let license_key = shop.brand.provision(json!({})).await.key;
        let kept = shop.sealed().await;
        shop.activate_many(&license_key, 0..2).await;
        let exported = ExportedLog { shop, auditor: Ledger::without_database(), license_key, kept };
        exported.auditor.save("kept.json", &exported.kept);
        exported.shop.ledger.export_bundle(exported.auditor.folder().to_str().unwrap()).await;
        exported
    }

    fn read(&self, file: &str) -> String {
        fs::read_to_string(self.auditor.folder().join(file)).unwrap()
    }

    /// Verifies with these entries changed, and then puts the real ones back.
    async fn with_entries(&self, change: impl FnOnce(&mut Vec<String>)) -> Findings {
        let real = self.read("entries.jsonl");
        let mut lines = Vec::from_iter(real.lines().map(str::to_owned));
        change(&mut lines);
        self.auditor.save("entries.jsonl", lines.join("\n"));
        let found = self.auditor.findings(&["--bundle", ".", "--checkpoint", "kept.json"]).await;
        self.auditor.save("entries.jsonl", real);
        found
    }
}

#[tokio::test]
async fn a_bundle_verifies_with_no_database_and_says_what_it_took_on_trust() {
    let exported = ExportedLog::new().await;

    let trusting = exported.auditor.verified(&BUNDLE).await;
    let key = exported.kept.text("verifier_key");
    let careful = exported
        .auditor
        .verified(&["--bundle", ".", "--verifier-key", key, "--checkpoint", "kept.json"])
        .await;

    assert_includes(&trusting, json!({"events": 7, "problems": []}));
    for words in ["read models and the vault", "own verifier key was trusted", "No earlier checkpoint"] {
        assert!(trusting["notes"].to_string().contains(words), "{trusting:#}");
    }
    assert_eq!(careful.list("notes"), &trusting.list("notes")[..1]);
    assert!(!exported.auditor.folder().join("data").exists());
}

#[tokio::test]
async fn a_bundle_holds_no_personal_data_and_is_never_overwritten() {
    let exported = ExportedLog::new().await;
    let bundle = FILES.map(|file| exported.read(file)).concat();

    for secret in [CUSTOMER, &exported.license_key, &site(0), "site-0", &exported.shop.api_key] {
        assert!(!bundle.contains(secret), "{secret} is in the bundle");
    }
    let out = exported.auditor.folder().to_str().unwrap();
    let again = exported.shop.ledger.run(&["audit", "export", "--brand", "acme", "--out", out]).await;
    assert!(again.expect(2)["error"].text("message").contains("holds a bundle already"));
}

#[tokio::test]
async fn a_bundle_saved_on_windows_or_pasted_from_a_mail_still_verifies() {
    let exported = ExportedLog::new().await;
    exported.auditor.save("kept", exported.kept.text("note").replace('\n', "  \n"));

    for file in FILES.into_iter().chain(["kept"]) {
        exported.auditor.save(file, format!("\u{feff}{}\r\n", exported.read(file).replace('\n', "\r\n")));
    }

    assert_eq!(exported.auditor.verified(&BUNDLE).await["events"], 7);
    exported
        .auditor
        .verified(&["--bundle", ".", "--verifier-key", "verifier-key", "--checkpoint", "kept"])
        .await;
}

#[tokio::test]
async fn an_edit_is_placed_between_the_checkpoints_around_it() {
    let exported = ExportedLog::new().await;
    let edits = [
        (4, r#""seat_limit":3"#, r#""seat_limit":9"#, "0 to 4 are not those of the checkpoint that you kept"),
        (6, r#""at":"2"#, r#""at":"3"#, "5 to 6 are not those of the bundle's checkpoint"),
        (5, r#""position":5"#, r#""position": 5"#, "5 to 6"),
    ];

    for (position, old, new, words) in edits {
        exported
            .with_entries(|lines| lines[position] = lines[position].replace(old, new))
            .await
            .find("altered", words);
    }
}

#[tokio::test]
async fn missing_moved_added_and_broken_entries_are_named() {
    let exported = ExportedLog::new().await;

    let deleted = exported.with_entries(|lines| drop(lines.remove(5))).await;
    let cut = exported.with_entries(|lines| lines.truncate(6)).await;
    let emptied = exported.with_entries(Vec::clear).await;
    let swapped = exported.with_entries(|lines| lines.swap(1, 2)).await;
    let added = exported
        .with_entries(|lines| lines.push(lines[6].replace(r#""position":6"#, r#""position":7"#)))
        .await;
    let broken = exported.with_entries(|lines| lines[6].truncate(100)).await;

    assert_eq!(deleted.find("gap", "missing")["position"], 5);
    assert_eq!(cut.only("gap", "covers 7 entries")["position"], 6);
    assert_eq!(emptied.only("gap", "covers 7 entries")["position"], 0);
    assert_eq!(swapped.find("gap", "comes after position 2")["position"], 1);
    assert_eq!(added.find("gap", "beyond its size")["position"], 7);
    assert_eq!(broken.find("malformed", "not an entry")["position"], 6);
}

#[tokio::test]
async fn another_logs_key_or_checkpoint_is_refused() {
    let exported = ExportedLog::new().await;
    let rivals = exported.shop.add_rival().await.get("/audit/checkpoint").await.expect(200);
    exported.auditor.save("rival.json", &rivals);
    exported.auditor.save("hello", "hello");
    let with = async |flag, value| exported.auditor.findings(&["--bundle", ".", flag, value]).await;

    with("--verifier-key", "rival.json").await.only("checkpoint", "is of another log");
    with("--checkpoint", "rival.json").await.only("checkpoint", "that you kept is of another log");
    with("--checkpoint", "hello").await.only("checkpoint", "is not a signed note");

    let key = exported.kept.text("verifier_key");
    for (flag, value) in [("--verifier-key", &key[..key.len() - 4]), ("--checkpoint", "nowhere")] {
        let run = exported.auditor.run(&["audit", "verify", "--bundle", ".", flag, value]).await;
        assert!(run.expect(2)["error"].text("message").contains(flag));
    }
}

/// Someone with the database edits an entry, drops the tree, and has it signed again.
async fn rewritten(signer: impl FnOnce(&Ledger) -> Ledger) -> ExportedLog {
    let mut exported = ExportedLog::new().await;
    exported.shop.node.stop().await;
    let sql = "UPDATE events SET metadata = replace(metadata::text, 'operator', 'key_holder')::json WHERE position = 0;
        DELETE FROM proofs.checkpoints; DELETE FROM proofs.tiles";
    exported.shop.db().tamper(sql).await;
    signer(&exported.shop.ledger)
        .export_bundle(exported.auditor.folder().join("forged").to_str().unwrap())
        .await;
    exported.auditor.verified(&["--bundle", "forged"]).await;
    exported
}

#[tokio::test]
async fn a_log_signed_again_with_a_foreign_key_fails_under_the_real_one() {
    let exported = rewritten(|ledger| ledger.with_new_data_folder("forger")).await;

    let found = exported.auditor.findings(&["--bundle", "forged", "--verifier-key", "kept.json"]).await;
    found.only("checkpoint", "not signed by the trusted key");
    let found = exported.auditor.findings(&["--bundle", "forged", "--checkpoint", "kept.json"]).await;
    found.find("checkpoint", "that you kept is not signed by the trusted key");
    exported.shop.ledger.findings(&[]).await.find("checkpoint", "not signed by the trusted key");
}

#[tokio::test]
async fn only_a_kept_checkpoint_defeats_someone_who_has_the_signing_key_too() {
    let exported = rewritten(|ledger| {
        let folder = ledger.folder();
        fs::create_dir_all(folder.join("forger/keys")).unwrap();
        fs::copy(folder.join("data/keys/checkpoint.key"), folder.join("forger/keys/checkpoint.key")).unwrap();
        ledger.with_new_data_folder("forger")
    })
    .await;

    exported.auditor.verified(&["--bundle", "forged", "--verifier-key", "kept.json"]).await;
    let found = exported.auditor.findings(&["--bundle", "forged", "--checkpoint", "kept.json"]).await;
    found.only("altered", "0 to 4 are not those of the checkpoint that you kept");
}
