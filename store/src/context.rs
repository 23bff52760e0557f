//! Who makes a write, and in which request.

use ledger_domain::{Actor, BrandId, Country, Digest};
use uuid::Uuid;

use crate::Idempotency;

/// The request that an operation belongs to.
#[derive(Clone, Copy, Debug)]
pub struct RequestContext {
    pub request_id: Uuid,
    pub idempotency: Option<Idempotency>,
    /// The caller's country, as a trusted proxy reports it.
    pub country: Option<Country>,
    pub precondition: Option<Precondition>,
    /// Its commands decide and answer as usual, and nothing is written.
    pub is_dry_run: bool,
}

/// The version at which a request has seen a stream. Once the stream has another, no command of the request acts on it.
#[derive(Clone, Copy, Debug)]
pub struct Precondition {
    pub stream: Uuid,
    pub version: i64,
}

impl RequestContext {
    /// For work that no HTTP request started.
    pub fn internal() -> Self {
        Self::with_id(Uuid::new_v4())
    }

    pub fn with_id(request_id: Uuid) -> Self {
        Self { request_id, idempotency: None, country: None, precondition: None, is_dry_run: false }
    }
}

/// What the write path needs to know of a caller.
#[derive(Clone, Copy, Debug)]
pub struct WriteContext {
    pub brand: BrandId,
    pub actor: Actor,
    pub request: RequestContext,
}

impl WriteContext {
    /// For work that no HTTP request started.
    pub fn internal(brand: BrandId, actor: Actor) -> Self {
        Self { brand, actor, request: RequestContext::internal() }
    }

    /// For the earlier writes of an operation that makes several: only its last stores an idempotency record.
    pub fn without_idempotency(self) -> Self {
        Self { request: RequestContext { idempotency: None, ..self.request }, ..self }
    }

    /// See [`RequestContext::is_dry_run`].
    pub fn dry_run(self) -> Self {
        Self { request: RequestContext { idempotency: None, is_dry_run: true, ..self.request }, ..self }
    }

    /// The key of the idempotency record that this write stores, if the caller sent an `Idempotency-Key`.
    pub fn idempotency_record_key(&self) -> Option<Digest> {
        self.request.idempotency.map(|idempotency| idempotency.record_key(self.actor))
    }
}
