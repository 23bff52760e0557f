//! Checks the tree and the notes against vectors that Go's `sumdb` packages reproduce.

use ledger_domain::Digest;
use serde_json::Value;

use super::merkle::{Frontier, Head, consistency_path, inclusion_path, leaf_hash};
use super::note::{SigningKey, VerifierKey};
use super::tiles::Tiles;

fn vectors() -> Value {
    serde_json::from_str(include_str!("../../proof-vectors.json")).unwrap()
}

fn list(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().unwrap().iter()
}

fn hashes(value: &Value) -> Vec<Digest> {
    list(value).map(|hash| hash.as_str().unwrap().parse().unwrap()).collect()
}

/// The tiles, and the head at each size from 0.
fn grown(leaves: impl Iterator<Item = Digest>) -> (Tiles, Vec<Head>) {
    let (mut tiles, mut frontier) = (Tiles::default(), Frontier::default());
    let mut heads = vec![frontier.head()];
    for leaf in leaves {
        tiles.push(&mut frontier, leaf);
        heads.push(frontier.head());
    }
    (tiles, heads)
}

#[test]
fn roots_and_proofs_match_the_vectors() {
    let vectors = vectors();
    let leaves =
        list(&vectors["leaves_hex"]).map(|leaf| leaf_hash(&hex::decode(leaf.as_str().unwrap()).unwrap()));
    let (tiles, heads) = grown(leaves);
    assert_eq!(Vec::from_iter(heads.iter().map(|head| head.root)), hashes(&vectors["roots_by_size_hex"]));

    let number = |case: &Value, field: &str| case[field].as_u64().unwrap();
    for case in list(&vectors["inclusion"]) {
        let path = inclusion_path(number(case, "index"), number(case, "size"));
        assert_eq!(tiles.hashes(&path).unwrap(), hashes(&case["proof_hex"]), "{case}");
    }
    for case in list(&vectors["consistency"]) {
        let path = consistency_path(number(case, "old_size"), number(case, "new_size"));
        assert_eq!(tiles.hashes(&path).unwrap(), hashes(&case["proof_hex"]), "{case}");
    }
}

#[test]
fn a_tree_extends_its_own_past_and_no_other_across_tiers() {
    let (tiles, heads) = grown((0..66_000_u32).map(|number| leaf_hash(&number.to_be_bytes())));
    let sizes = [1, 2, 3, 6, 7, 255, 256, 257, 768, 65_535, 65_536, 65_537, 66_000];
    for new in sizes.map(|size| heads[size]) {
        assert_eq!(tiles.frontier(new.size).unwrap().head(), new);
        for old in sizes.map(|size| heads[size]).into_iter().filter(|old| old.size <= new.size) {
            let proof = tiles.hashes(&consistency_path(old.size, new.size)).unwrap();
            let forged = |head| Head { root: Digest([1; 32]), ..head };
            assert!(new.extends(old, &proof), "{old:?} {new:?}");
            assert!(!new.extends(forged(old), &proof) && !forged(new).extends(old, &proof));
            assert_eq!(old.extends(new, &proof), old == new);
        }
    }
}

#[test]
fn notes_match_the_vectors() {
    let vector = &vectors()["checkpoint"];
    let text = |field: &str| vector[field].as_str().unwrap();
    let key = SigningKey::from_seed(&hex::FromHex::from_hex(text("test_seed_hex")).unwrap());
    let head = Head { size: 13, root: text("root_hex").parse().unwrap() };
    assert_eq!(key.sign(text("origin"), head), text("note"));
    assert_eq!(key.verifier(text("origin").to_owned()).to_string(), text("verifier_key"));

    let verifier: VerifierKey = text("verifier_key").parse().unwrap();
    assert_eq!(verifier.open(text("note")), Ok(head));
    assert_eq!(verifier.open(text("note_with_unknown_signature")), Ok(head));
    for case in list(&vector["rejected"]) {
        assert!(verifier.open(case["note"].as_str().unwrap()).is_err(), "{}", case["why"]);
    }
}
