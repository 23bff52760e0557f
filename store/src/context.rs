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
}

impl RequestContext {
    /// For work that no HTTP request started.
    pub fn internal() -> Self {
        Self { request_id: Uuid::new_v4(), idempotency: None, country: None }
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

    /// The key of the idempotency record that this write stores, if the caller sent an `Idempotency-Key`.
    pub fn idempotency_record_key(&self) -> Option<Digest> {
        self.request.idempotency.map(|idempotency| idempotency.record_key(self.actor))
    }
}
