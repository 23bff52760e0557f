//! Same key and request, same answer and no new event.
//!
//! The outcome of a write is stored in the transaction of its events. Outcomes outlive an upgrade by up to two
//! days, so a field that is added to one needs a serde default.

use std::sync::OnceLock;

use ledger_domain::{BrandId, Digest, KeyId, Refusal};
use ring::aead::{self, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use serde::Serialize;
use serde::de::DeserializeOwned;
use sqlx::PgConnection;
use uuid::Uuid;

use crate::access::Author;
use crate::database::Database;
use crate::error::Claim;
use crate::vault::sha256;
use crate::{Error, KeyFolder, Ledger, Result};

const KEY_FILE: &str = "idempotency.key";

/// A caller's `Idempotency-Key`, and the request that came with it.
#[derive(Clone, Copy, Debug)]
pub struct Idempotency {
    key: Digest,
    request: Digest,
    /// Set where the caller is a customer, whom only the license key tells from others.
    license_key: Option<KeyId>,
}

impl Idempotency {
    pub fn new(key: &[u8], method: &str, path: &str, body: &[u8]) -> Self {
        let key = sha256(&[key]);
        // Salted with the key, which is not stored, so that the database alone cannot confirm a guessed body.
        Self {
            key,
            request: sha256(&[&key.0, method.as_bytes(), b" ", path.as_bytes(), b"\n", body]),
            license_key: None,
        }
    }

    pub(crate) fn of_customer(self, license_key: KeyId) -> Self {
        Self { license_key: Some(license_key), ..self }
    }

    /// Callers choose their keys freely, so each has a space of its own.
    pub(crate) fn record_key(self, author: &Author) -> Digest {
        let license_key = self.license_key.as_ref().map_or(&[][..], |id| id.0.as_bytes());
        sha256(&[&self.key.0, author.actor.caller_id().as_bytes(), license_key])
    }
}

/// A row of `live.idempotency_records`.
pub(crate) struct Receipt {
    pub key: Digest,
    pub request: Vec<u8>,
    pub outcome: Vec<u8>,
    pub subjects: Vec<Uuid>,
}

impl Receipt {
    /// Leaves only the fact that the key was used.
    pub fn blank(&mut self) {
        (self.request, self.outcome) = (Vec::new(), Vec::new());
    }
}

/// Encrypts outcomes, which can hold license keys and API keys.
pub(crate) struct Outcomes {
    keys: KeyFolder,
    cipher: OnceLock<LessSafeKey>,
}

impl Outcomes {
    pub fn new(keys: KeyFolder) -> Self {
        Self { keys, cipher: OnceLock::new() }
    }

    pub fn load_key(&self) -> Result<&LessSafeKey> {
        if let Some(cipher) = self.cipher.get() {
            return Ok(cipher);
        }
        let key =
            UnboundKey::new(&aead::AES_256_GCM, &self.keys.secret(KEY_FILE)?).expect("the key has 32 bytes");
        Ok(self.cipher.get_or_init(|| LessSafeKey::new(key)))
    }

    /// `None` where the author sent no key, and for an error that a retry might not meet again.
    pub fn receipt<T: Serialize>(
        &self,
        author: &Author,
        outcome: &Result<T>,
        subjects: impl Iterator<Item = Uuid>,
    ) -> Result<Option<Receipt>> {
        let Some(idempotency) = author.origin.idempotency else { return Ok(None) };
        let outcome = match outcome {
            Ok(value) => Ok(value),
            Err(Error::Refused(refusal)) => Err(refusal),
            Err(_) => return Ok(None),
        };
        let (key, nonce) = (idempotency.record_key(author), rand::random::<[u8; NONCE_LEN]>());
        let mut text = serde_json::to_vec(&outcome)?;
        self.load_key()?
            .seal_in_place_append_tag(Nonce::assume_unique_for_key(nonce), Aad::from(key.0), &mut text)
            .map_err(|_| Error::Internal("cannot encrypt an outcome".to_owned()))?;
        let outcome = [&nonce[..], &text].concat();
        Ok(Some(Receipt {
            key,
            request: idempotency.request.0.to_vec(),
            outcome,
            subjects: subjects.collect(),
        }))
    }

    fn open<T: DeserializeOwned>(&self, key: Digest, mut stored: Vec<u8>) -> Result<T> {
        let cipher = self.load_key()?;
        let text = stored.split_first_chunk_mut().and_then(|(nonce, text)| {
            cipher.open_in_place(Nonce::assume_unique_for_key(*nonce), Aad::from(key.0), text).ok()
        });
        let text = text.ok_or_else(|| {
            Error::Unavailable(format!(
                "This request was already carried out, but this node cannot read the answer: \
                 its keys/{KEY_FILE} differs from that of the node that stored it"
            ))
        })?;
        Ok(serde_json::from_slice::<Result<T, Refusal>>(text)??)
    }
}

impl Ledger {
    /// Gives the stored outcome if there is one, and otherwise runs `operation`, whose write stores it.
    pub(crate) async fn once<T: DeserializeOwned>(
        &self,
        author: &Author,
        operation: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        if let Some(earlier) = self.recall(author).await? {
            return Ok(earlier);
        }
        match operation.await {
            Err(Error::Taken(Claim::IdempotencyKey)) => self.recall(author).await?.ok_or_else(|| {
                Error::Unavailable("The record of this Idempotency-Key has just expired".to_owned())
            }),
            outcome => outcome,
        }
    }

    /// For a record that comes with no event. Customers could otherwise store these without end.
    pub(crate) fn pay_for_receipt(&self, author: &Author) -> Result<()> {
        let customer = author.origin.idempotency.and_then(|idempotency| idempotency.license_key);
        customer.map_or(Ok(()), |license_key| self.0.receipt_budget.spend(&license_key))
    }

    async fn recall<T: DeserializeOwned>(&self, author: &Author) -> Result<Option<T>> {
        let Some(idempotency) = author.origin.idempotency else { return Ok(None) };
        let key = idempotency.record_key(author);
        match self
            .0
            .database
            .run("recall", async |connection| stored(connection, author.brand, key).await)
            .await?
        {
            None => Ok(None),
            Some((_, outcome)) if outcome.is_empty() => Err(Refusal::erased(
                "This Idempotency-Key was used for a request whose data has since been erased",
            )
            .into()),
            Some((request, _)) if request != idempotency.request.0 => Err(Error::IdempotencyKeyReused),
            Some((_, outcome)) => self.0.outcomes.open(key, outcome).map(Some),
        }
    }
}

async fn stored(
    connection: &mut PgConnection,
    brand: BrandId,
    key: Digest,
) -> sqlx::Result<Option<(Vec<u8>, Vec<u8>)>> {
    let sql = "SELECT request, outcome FROM live.idempotency_records WHERE brand = $1 AND key = $2";
    sqlx::query_as(sql).bind(brand.0).bind(key.0).fetch_optional(connection).await
}

pub(crate) async fn sweep(database: &Database) -> Result<()> {
    database.sweep("live.idempotency_records", "created_at < now() - interval '48 hours'").await
}
