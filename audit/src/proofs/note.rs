//! Checkpoints as C2SP signed notes, with Ed25519: the format of Go's checksum database.

use std::fmt;
use std::str::FromStr;

use base64::prelude::{BASE64_STANDARD, Engine};
use ledger_domain::{BrandId, Digest};
use ledger_store::Result;
use ring::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};

use super::merkle::Head;

const ORIGIN_PREFIX: &str = "license-ledger/brands/";
const ALGORITHM_ED25519: u8 = 1;
const SIGNATURES_MAX: usize = 100;
pub(crate) const NOT_SIGNED: &str = "is not signed by the trusted key";

/// The name of a brand's log in its checkpoints. It never changes.
pub(crate) fn origin(brand: BrandId) -> String {
    format!("{ORIGIN_PREFIX}{brand}")
}

/// The brand that a note's first line names. The signature is not checked.
pub(crate) fn brand_of(note: &str) -> Option<BrandId> {
    note.lines().next()?.strip_prefix(ORIGIN_PREFIX)?.parse().ok().map(BrandId)
}

pub(crate) struct SigningKey(Ed25519KeyPair);

impl SigningKey {
    pub fn from_seed(seed: &[u8; 32]) -> Self {
        Self(Ed25519KeyPair::from_seed_unchecked(seed).expect("any 32 bytes are a seed"))
    }

    pub fn verifier(&self, origin: String) -> VerifierKey {
        VerifierKey { name: origin, public_key: self.0.public_key().as_ref().to_vec() }
    }

    pub fn sign(&self, origin: &str, head: Head) -> String {
        let body = format!("{origin}\n{}\n{}\n", head.size, BASE64_STANDARD.encode(head.root.0));
        let signature =
            [&self.verifier(origin.to_owned()).id(), self.0.sign(body.as_bytes()).as_ref()].concat();
        format!("{body}\n\u{2014} {origin} {}\n", BASE64_STANDARD.encode(signature))
    }
}

/// A public key, named after the one log that it checks.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct VerifierKey {
    pub(super) name: String,
    pub(super) public_key: Vec<u8>,
}

impl VerifierKey {
    pub fn brand(&self) -> Option<BrandId> {
        brand_of(&self.name)
    }

    fn id(&self) -> [u8; 4] {
        let Digest(hash) =
            Digest::sha256(&[self.name.as_bytes(), &[b'\n', ALGORITHM_ED25519], &self.public_key]);
        std::array::from_fn(|index| hash[index])
    }

    /// The head of a well-formed note of this log that only other keys have signed.
    pub(crate) fn head_signed_by_other_key(&self, note: &str) -> Option<Head> {
        Some(read_body(note)?.1).filter(|_| self.open(note) == Err(NOT_SIGNED))
    }

    /// The note's head, if this key signed it for this log. Otherwise what is wrong, as the end of a sentence about
    /// the note.
    pub fn open(&self, note: &str) -> Result<Head, &'static str> {
        const NO_NOTE: &str = "is not a signed note";
        let end = note.rfind("\n\n").filter(|_| note.ends_with('\n')).ok_or(NO_NOTE)?;
        let (body, signatures) = (&note[..=end], &note[end + 2..]);
        if note.contains(|c| c < ' ' && c != '\n') || signatures.lines().count() > SIGNATURES_MAX {
            return Err(NO_NOTE);
        }
        let mut is_signed = false;
        for line in signatures.lines() {
            let (name, signature) =
                line.strip_prefix("\u{2014} ").and_then(|line| line.split_once(' ')).ok_or(NO_NOTE)?;
            let signature = BASE64_STANDARD.decode(signature).map_err(|_| NO_NOTE)?;
            // The format lets other keys cosign a note. Their signatures are ignored.
            if let Some(signature) = signature.strip_prefix(&self.id()).filter(|_| name == self.name) {
                let verified =
                    UnparsedPublicKey::new(&ED25519, &self.public_key).verify(body.as_bytes(), signature);
                verified.map_err(|_| "has a signature that does not match its text")?;
                is_signed = true;
            }
        }
        match read_body(body).ok_or("is not a checkpoint")? {
            (origin, _) if origin != self.name => Err("is of another log"),
            _ if !is_signed => Err(NOT_SIGNED),
            (_, head) => Ok(head),
        }
    }
}

/// The origin and head at the start of a note, unauthenticated.
pub(super) fn read_body(body: &str) -> Option<(&str, Head)> {
    let mut lines = body.lines();
    let (origin, size_text, root) = (lines.next()?, lines.next()?, lines.next()?);
    let size = size_text.parse().ok().filter(|size: &u64| size.to_string() == size_text)?;
    Some((origin, Head { size, root: Digest(BASE64_STANDARD.decode(root).ok()?.try_into().ok()?) }))
}

impl fmt::Display for VerifierKey {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let key = BASE64_STANDARD.encode([&[ALGORITHM_ED25519], &self.public_key[..]].concat());
        write!(formatter, "{}+{}+{key}", self.name, hex::encode(self.id()))
    }
}

impl FromStr for VerifierKey {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let read = || {
            let mut parts = ledger_domain::text::trim_pasted(text).splitn(3, '+');
            let (name, id, key) = (parts.next()?, parts.next()?, BASE64_STANDARD.decode(parts.next()?).ok()?);
            let public_key = key.strip_prefix(&[ALGORITHM_ED25519]).filter(|key| key.len() == 32)?.to_vec();
            Some(Self { name: name.to_owned(), public_key }).filter(|key| hex::encode(key.id()) == id)
        };
        read().ok_or("must be a whole verifier key: NAME+ID+KEY")
    }
}
