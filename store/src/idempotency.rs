//! Idempotency: a request that repeats an `Idempotency-Key` gets the first one's answer, and appends no event.
//!
//! The outcome of a write is stored in the transaction of its events. Outcomes outlive an upgrade by up to two
//! days, so a field that is added to one needs a serde default.

use futures::future::BoxFuture;
use ledger_domain::{Actor, Digest, Refusal};
use ring::aead;
use ring::aead::{Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use serde::Serialize;
use serde::de::DeserializeOwned;
use sqlx::PgConnection;
use uuid::Uuid;

use crate::database::LIMIT_LOCK_WAITS;
use crate::{Budget, Database, Error, KeyFolder, LazyKey, Result, WriteContext};

const KEY_FILE: &str = "idempotency.key";

/// A caller's `Idempotency-Key`, and the request that came with it.
#[derive(Clone, Copy, Debug)]
pub struct Idempotency {
    key: Digest,
    request: Digest,
    credential: Option<Uuid>,
    spender: Option<Uuid>,
}

impl Idempotency {
    pub fn new(key: &[u8], method: &str, path: &str, body: &[u8]) -> Self {
        let key = Digest::sha256(&[key]);
        // Salted with the key, which is not stored, so that the database alone cannot confirm a guessed body.
        let request = Digest::sha256(&[&key.0, method.as_bytes(), b" ", path.as_bytes(), b"\n", body]);
        Self { key, request, credential: None, spender: None }
    }

    /// Scopes the key to a credential, for callers who share one actor.
    pub fn of_credential(self, id: Uuid) -> Self {
        Self { credential: Some(id), ..self }
    }

    /// Rate limits the records that are stored without an event, for a caller whom the brand does not trust.
    pub fn charged_to(self, spender: Uuid) -> Self {
        Self { spender: Some(spender), ..self }
    }

    /// The stored key. It includes the caller, since two callers may choose the same `Idempotency-Key`.
    pub(crate) fn record_key(self, actor: Actor) -> Digest {
        let credential = self.credential.as_ref().map_or(&[][..], |id| id.as_bytes());
        Digest::sha256(&[&self.key.0, actor.caller_id().as_bytes(), credential])
    }
}

/// A row of `live.idempotency_records`.
pub(crate) struct IdempotencyRecord {
    pub key: Digest,
    pub request: Vec<u8>,
    pub outcome: Vec<u8>,
    /// The streams whose erasure blanks this record.
    pub subjects: Vec<Uuid>,
}

impl IdempotencyRecord {
    /// Erases the contents, and leaves only the fact that the key was used.
    pub fn blank(&mut self) {
        (self.request, self.outcome) = (Vec::new(), Vec::new());
    }
}

/// Makes idempotency records and reads them back. Outcomes are encrypted, since they can hold secrets.
pub(crate) struct IdempotencyRecords {
    database: Database,
    pub cipher: LazyKey<LessSafeKey>,
    no_op_budget: Budget<Uuid>,
}

impl IdempotencyRecords {
    pub fn new(database: Database, keys: KeyFolder, no_op_budget: Budget<Uuid>) -> Self {
        let cipher = LazyKey::new(&keys, |keys| {
            let key = UnboundKey::new(&aead::AES_256_GCM, &keys.secret(KEY_FILE)?);
            Ok(LessSafeKey::new(key.expect("the key has 32 bytes")))
        });
        Self { database, cipher, no_op_budget }
    }

    /// The record to store for an outcome; `None` if the caller sent no key, or for an error that a retry might not
    /// meet again.
    pub fn record_of<T: Serialize>(
        &self,
        context: &WriteContext,
        outcome: &Result<T>,
        subjects: impl Iterator<Item = Uuid>,
    ) -> Result<Option<IdempotencyRecord>> {
        let Some(idempotency) = context.request.idempotency else { return Ok(None) };
        let outcome = match outcome {
            Ok(value) => Ok(value),
            Err(Error::Refused(refusal)) => Err(refusal),
            Err(_) => return Ok(None),
        };
        let key = idempotency.record_key(context.actor);
        Ok(Some(IdempotencyRecord {
            key,
            request: idempotency.request.0.to_vec(),
            outcome: self.encrypt(key, serde_json::to_vec(&outcome)?)?,
            subjects: subjects.collect(),
        }))
    }

    /// Charges for a record that comes with no event. Untrusted callers could otherwise store these without limit.
    pub fn spend_no_op_budget(&self, context: &WriteContext) -> Result<()> {
        let spender = context.request.idempotency.and_then(|idempotency| idempotency.spender);
        spender.map_or(Ok(()), |id| self.no_op_budget.spend(&id))
    }

    /// What an earlier request with this key was answered. A stored refusal is returned as the error.
    pub async fn stored_outcome<T: DeserializeOwned>(&self, context: &WriteContext) -> Result<Option<T>> {
        let Some(idempotency) = context.request.idempotency else { return Ok(None) };
        let Some(json) = self.stored_json(context, idempotency).await? else { return Ok(None) };
        Ok(Some(serde_json::from_slice::<Result<T, Refusal>>(&json)??))
    }

    fn stored_json(
        &self,
        context: &WriteContext,
        idempotency: Idempotency,
    ) -> BoxFuture<'_, Result<Option<Vec<u8>>>> {
        let key = idempotency.record_key(context.actor);
        let brand = context.brand;
        Box::pin(async move {
            // After a crash, Postgres shows commits that its synchronous standby lacks. A lock is logged, so taking
            // one makes this answer wait until the standby has them.
            let sql = format!(
                "SELECT request, outcome FROM live.idempotency_records \
                 WHERE brand = $1 AND key = $2 AND {LIMIT_LOCK_WAITS} FOR UPDATE"
            );
            let read = sqlx::query_as::<_, (Vec<u8>, Vec<u8>)>(&sql).bind(brand.0).bind(key.0);
            match self
                .database
                .run("recall", async |db: &mut PgConnection| read.fetch_optional(db).await)
                .await?
            {
                None => Ok(None),
                Some((_, outcome)) if outcome.is_empty() => Err(Refusal::erased(
                    "This Idempotency-Key was used for a request whose data has since been erased",
                )
                .into()),
                Some((request, _)) if request != idempotency.request.0 => Err(Error::IdempotencyKeyReused),
                Some((_, mut outcome)) => Ok(Some(self.decrypt(key, &mut outcome)?.to_vec())),
            }
        })
    }

    pub async fn sweep(&self) -> Result<()> {
        self.database.sweep("live.idempotency_records", "created_at < now() - interval '48 hours'").await
    }

    fn encrypt(&self, key: Digest, mut text: Vec<u8>) -> Result<Vec<u8>> {
        let nonce = rand::random::<[u8; NONCE_LEN]>();
        self.cipher
            .get()?
            .seal_in_place_append_tag(Nonce::assume_unique_for_key(nonce), Aad::from(key.0), &mut text)
            .map_err(|_| Error::Internal("cannot encrypt an outcome".to_owned()))?;
        Ok([&nonce[..], &text].concat())
    }

    fn decrypt<'stored>(&self, key: Digest, stored: &'stored mut [u8]) -> Result<&'stored mut [u8]> {
        let cipher = self.cipher.get()?;
        let text = stored.split_first_chunk_mut().and_then(|(nonce, text)| {
            cipher.open_in_place(Nonce::assume_unique_for_key(*nonce), Aad::from(key.0), text).ok()
        });
        text.ok_or_else(|| {
            Error::Unavailable(format!(
                "This request was already carried out, but this node cannot read the answer: \
                 its keys/{KEY_FILE} differs from that of the node that stored it"
            ))
        })
    }
}
