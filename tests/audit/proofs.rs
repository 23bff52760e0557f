//! Checkpoints and proofs, judged by Go's `sumdb` packages.

use std::collections::BTreeSet;
use std::fs;
use std::process::Command;

use futures::future::join_all;
use serde_json::{Value, json};

use crate::harness::{Fields, Run, Shop, site, wait_until};

/// Adds the brand's entries and key to `evidence`.
async fn ask_go(shop: &Shop, bundle: &str, mut evidence: Value) -> Run {
    let bundle = shop.ledger.export_bundle(bundle).await;
    let read = |name| fs::read_to_string(bundle.join(name)).unwrap();
    evidence["entries"] = read("entries.jsonl").lines().collect();
    evidence["key"] = read("verifier-key").trim().into();
    shop.ledger.save("evidence.json", evidence);

    let own_path = std::env::var("GOPATH").map(|path| path + ":").unwrap_or_default();
    let mut go = Command::new("go");
    go.args(["run", "tests/sumdb/check.go"]).arg(shop.ledger.folder().join("evidence.json"));
    go.env("GO111MODULE", "off").env("GOPATH", own_path + "/usr/share/gocode");
    go.env("GOCACHE", concat!(env!("CARGO_TARGET_TMPDIR"), "/go"));
    Run::of(go).await
}

#[tokio::test]
async fn go_accepts_the_checkpoints_and_proofs_of_a_log_of_several_tiles() {
    let shop = Shop::open_without_rate_limits().await;
    let (license, auditor) = (shop.brand.provision(json!({"seat_limit": 600})).await, shop.auditor().await);
    let mut notes = Vec::new();
    // The first checkpoint ends exactly with a tile.
    for (sites, size) in [(0..250, 256), (250..251, 257), (251..594, 600)] {
        shop.activate_many(&license.key, sites).await;
        let checkpoint = shop.sealed().await;
        assert_eq!(checkpoint.text("note").lines().nth(2), Some(checkpoint.text("root")));
        assert_eq!(checkpoint["size"], size);
        notes.push(checkpoint["note"].clone());
    }
    let (mut inclusion, mut consistency) = (Vec::new(), Vec::new());
    let sizes = [1, 2, 3, 7, 128, 255, 256, 257, 384, 511, 512, 513, 600];
    for size in sizes {
        for from in sizes.into_iter().filter(|from| *from <= size) {
            let position = from - 1;
            for (proofs, path, from) in [
                (&mut inclusion, format!("inclusion?position={position}&size={size}"), position),
                (&mut consistency, format!("consistency?from={from}&to={size}"), from),
            ] {
                let mut proof = auditor.get(&format!("/audit/proofs/{path}")).await.expect(200);
                proof["from"] = from.into();
                proofs.push(proof);
            }
        }
    }
    let mut evidence = json!({"notes": notes, "inclusion": inclusion, "consistency": consistency});

    assert_eq!(ask_go(&shop, "bundle", evidence.clone()).await.text(), "3 91 91\n");

    evidence["inclusion"][90]["proof"].as_array_mut().unwrap().swap(0, 1);
    assert!(ask_go(&shop, "again", evidence).await.stderr.contains("inclusion {599 600"));

    shop.ledger.verified(&[]).await;
    shop.db()
        .tamper("UPDATE proofs.tiles SET hashes = overlay(hashes PLACING sha256('') FROM 33) WHERE tier = 1")
        .await;
    assert_eq!(shop.ledger.findings(&[]).await.only("checkpoint", "stored tree")["position"], 256);
}

#[tokio::test]
async fn two_nodes_never_show_checkpoints_that_disagree() {
    let shop = Shop::open_without_rate_limits().await;
    let other_node = shop.ledger.serve().await;
    let license = shop.brand.provision(json!({"seat_limit": 2})).await;
    let watch = async |(number, node)| {
        let (client, mut notes) = (shop.brand_on(node), BTreeSet::new());
        wait_until("the node has shown six checkpoints", async || {
            client.activate(&license.key, &site(number)).await.expect(201);
            client.deactivate(&license.key, &site(number)).await.expect(200);
            notes.insert(client.get("/audit/checkpoint").await.expect(200).text("note").to_owned());
            notes.len() == 6
        })
        .await;
        notes
    };
    // An export signs at once, so these race with the nodes and with each other.
    let exports = join_all(["a", "b", "c"].map(|name| shop.ledger.export_bundle(name)));

    let (shown, exports) =
        tokio::join!(join_all([&shop.node, &other_node].into_iter().enumerate().map(watch)), exports);

    let exported = exports.iter().map(|bundle| fs::read_to_string(bundle.join("checkpoint")).unwrap());
    let notes = Vec::from_iter(shown.into_iter().flatten().chain(exported));
    assert_eq!(ask_go(&shop, "bundle", json!({"notes": notes})).await.text(), "15 0 0\n");
    for node in [&shop.node, &other_node] {
        assert!(!node.log().contains("sealing the log"), "{}", node.log());
    }
}

#[tokio::test]
async fn a_proof_is_of_the_newest_checkpoint_by_default_and_never_reaches_past_it() {
    let shop = Shop::open().await;
    assert_eq!(shop.sealed().await["size"], 3);
    let get = async |path: &str| shop.brand.get(&format!("/audit/proofs/{path}")).await;

    for (short, rest) in [("inclusion?position=1", "&size=3"), ("consistency?from=1", "&to=3")] {
        assert_eq!(get(short).await.expect(200), get(&format!("{short}{rest}")).await.expect(200));
    }
    for path in ["consistency?from=0", "consistency?from=3", "consistency?from=0&to=0"] {
        assert_eq!(get(path).await.expect(200)["proof"], json!([]));
    }
    for (path, field) in [
        ("inclusion", "position"),
        ("inclusion?position=3", "position"),
        ("inclusion?position=-1", "position"),
        ("inclusion?position=18446744073709551615", "position"),
        ("inclusion?position=0&size=0", "position"),
        ("inclusion?position=0&size=4", "size"),
        ("consistency?from=3&to=2", "from"),
        ("consistency?from=one", "from"),
        ("consistency?from=1&to=18446744073709551615", "to"),
    ] {
        get(path).await.invalid(field);
    }
}
