//! Notes and keys are written here from the format's definition, and not by the code that reads them.

use std::sync::LazyLock;

use base64::prelude::{BASE64_STANDARD, Engine};
use ledger_audit::{Head, VerifierKey};
use ledger_domain::Digest;
use proptest::prelude::*;
use ring::digest::{SHA256, digest};
use ring::signature::{Ed25519KeyPair, KeyPair};

use super::mutation::edits;

const ORIGIN: &str = "license-ledger/brands/00000000-0000-4000-8000-000000000000";
const PIECES: &[&str] =
    &["\n", "\n\n", "\r\n", "— ", "— witness AAAAAAAA\n", "+", "=", "/", "A", "B", "1", "-", ORIGIN];

static OURS: LazyLock<Signer> = LazyLock::new(|| Signer::new([1; 32]));
static STRANGER: LazyLock<Signer> = LazyLock::new(|| Signer::new([2; 32]));

struct Signer {
    pair: Ed25519KeyPair,
    id: Vec<u8>,
    verifier_key: String,
}

impl Signer {
    fn new(seed: [u8; 32]) -> Signer {
        let pair = Ed25519KeyPair::from_seed_unchecked(&seed).unwrap();
        let key = [&[1], pair.public_key().as_ref()].concat();
        let id = digest(&SHA256, &[ORIGIN.as_bytes(), b"\n", &key].concat()).as_ref()[..4].to_vec();
        let verifier_key = format!("{ORIGIN}+{}+{}", hex::encode(&id), BASE64_STANDARD.encode(key));
        Signer { pair, id, verifier_key }
    }

    fn signature_line(&self, body: &str) -> String {
        let signature = [&self.id, self.pair.sign(body.as_bytes()).as_ref()].concat();
        format!("— {ORIGIN} {}\n", BASE64_STANDARD.encode(signature))
    }
}

fn body_of(head: Head) -> String {
    format!("{ORIGIN}\n{}\n{}\n", head.size, BASE64_STANDARD.encode(head.root.0))
}

fn head() -> impl Strategy<Value = Head> {
    (prop_oneof![0..100_u64, any::<u64>()], any::<u8>())
        .prop_map(|(size, byte)| Head { size, root: Digest([byte; 32]) })
}

proptest! {
    #![proptest_config(super::config())]

    #[test]
    fn a_mutated_note_never_opens_as_another(head in head(), is_cosigned: bool, edits in edits(PIECES)) {
        let (key, body) = (OURS.verifier_key.parse::<VerifierKey>().unwrap(), body_of(head));
        let foreign = format!("{body}\n{}", STRANGER.signature_line(&body));
        let note = if is_cosigned { foreign.clone() } else { format!("{body}\n") } + &OURS.signature_line(&body);
        prop_assert_eq!(key.open(&note), Ok(head));

        prop_assert!(key.open(&edits.apply(&foreign)).is_err());
        let mutated = edits.apply(&note);
        if let Ok(opened) = key.open(&mutated) {
            prop_assert_eq!(opened, head);
            prop_assert!(mutated.starts_with(&(body + "\n")), "{:?}", mutated);
        }
    }

    /// Signed after the edits, so that the reading behind the signature check is reached.
    #[test]
    fn a_signed_body_has_one_spelling(head in head(), edits in edits(PIECES)) {
        let (key, body) = (OURS.verifier_key.parse::<VerifierKey>().unwrap(), edits.apply(&body_of(head)));
        if let Ok(opened) = key.open(&format!("{body}\n{}", OURS.signature_line(&body))) {
            // The format allows further lines.
            prop_assert!(body.starts_with(&body_of(opened)), "{:?}", body);
        }
    }

    #[test]
    fn a_mutated_verifier_key_is_the_same_key_or_none(edits in edits(PIECES)) {
        if let Ok(key) = edits.apply(&OURS.verifier_key).parse::<VerifierKey>() {
            prop_assert_eq!(&key.to_string(), &OURS.verifier_key);
        }
    }
}
