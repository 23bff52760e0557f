//! The local signing key: how it is made, published and rotated.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use futures::future::join;
use serde_json::json;

use super::device_tokens::{activated, open_shop, token};
use crate::harness::{Fields, Ledger, assert_includes, python, shared_key, within_a_second};

#[tokio::test]
async fn two_processes_that_start_at_once_make_one_private_key() {
    let ledger = Ledger::without_database();
    let list = async || ledger.run(&["signing-key", "list"]).await.expect(0);

    let (first, second) = join(list(), list()).await;

    assert_eq!(first, second);
    assert_eq!(first.each("keys", "kid"), [first.text("current")]);
    let files = Vec::from_iter(fs::read_dir(ledger.key_folder()).unwrap().map(Result::unwrap));
    assert_eq!(files.len(), 2, "a private and a public half: {files:?}");
    assert!(files.iter().all(|file| file.metadata().unwrap().permissions().mode() & 0o777 == 0o600));
}

#[tokio::test]
async fn the_jwk_and_the_pem_are_one_key() {
    let shop = open_shop().await;
    let keys = shop.node.root().signing_keys().await;
    let script = r#"
from base64 import urlsafe_b64encode
from hashlib import sha256
from cryptography.hazmat.primitives.serialization import load_pem_public_key
encode = lambda data: urlsafe_b64encode(data).decode().rstrip("=")
numbers = load_pem_public_key(given.encode()).public_numbers()
jwk = {"e": encode(numbers.e.to_bytes(3, "big")), "kty": "RSA", "n": encode(numbers.n.to_bytes(512, "big"))}
thumbprint = encode(sha256(json.dumps(jwk, separators=(",", ":")).encode()).digest())
result = {**jwk, "kid": thumbprint, "alg": "RS256", "use": "sig", "pem": given}
"#;
    assert_eq!(keys, json!({"keys": [python(script, &keys["keys"][0]["pem"]).await]}));
}

#[tokio::test]
async fn running_nodes_follow_a_rotation_and_old_tokens_still_verify() {
    let shop = open_shop().await;
    let (other_node, key) = (shop.ledger.serve().await, activated(&shop).await);
    let old = token(&shop.public, &key).await;
    assert_eq!(token(&other_node.api(), &key).await["key_id"], old["key_id"]);

    let rotated = shop.ledger.run(&["signing-key", "rotate"]).await.expect(0);
    fs::remove_file(shop.ledger.key_folder().join("license-1.pem")).unwrap();

    assert_ne!(rotated["key_id"], old["key_id"]);
    for api in [shop.node.api(), other_node.api()] {
        within_a_second("the new key signs", async || token(&api, &key).await["key_id"] == rotated["key_id"])
            .await;
    }
    let root = other_node.root();
    assert_eq!(root.signing_keys().await.each("keys", "kid"), [rotated.text("key_id"), old.text("key_id")]);
    assert_eq!(root.verify(&[&old, &token(&shop.public, &key).await]).await, [true, true]);
}

#[tokio::test]
async fn a_prepared_key_is_published_before_it_signs() {
    let ledger = Ledger::without_database();
    ledger.use_shared_key().await;
    fs::write(ledger.key_folder().join("license-next.pem"), shared_key("second").await).unwrap();
    let run = async |action| ledger.run(&["signing-key", action]).await.expect(0);
    let first = run("list").await;

    let next = run("prepare").await;

    assert_eq!(run("prepare").await, next);
    let listed = json!({"current": first["current"], "keys": [first["keys"][0], {"kid": next["key_id"]}]});
    assert_includes(&run("list").await, listed);
    assert_eq!(run("rotate").await, next);
    assert_eq!(run("list").await["current"], next["key_id"]);
}

#[tokio::test]
async fn a_damaged_key_is_named_and_never_replaced() {
    let ledger = Ledger::without_database();
    ledger.use_shared_key().await;
    let file = ledger.key_folder().join("license-1.pem");
    fs::write(&file, "half a key").unwrap();

    let failure = ledger.run(&["signing-key", "list"]).await.expect(1);

    assert!(failure["error"].text("message").contains("license-1.pem is damaged"), "{failure}");
    assert_eq!(fs::read_to_string(file).unwrap(), "half a key");
}
