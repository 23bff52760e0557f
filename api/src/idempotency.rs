//! The `Idempotency-Key` header.

use axum::http::{HeaderMap, Method, Uri};
use ledger_store::Idempotency;

use crate::error::{ApiError, Result};

const KEY_BYTES_MAX: usize = 255;

/// Pairs the header's key with the request that it was sent with. `None` if the request has no such header.
pub fn idempotency_from_header(
    method: &Method,
    uri: &Uri,
    headers: &HeaderMap,
    body: &[u8],
) -> Result<Option<Idempotency>> {
    let Some(key) = headers.get("idempotency-key") else { return Ok(None) };
    if !(1..=KEY_BYTES_MAX).contains(&key.len()) {
        return Err(ApiError::invalid("Idempotency-Key", format!("must have 1 to {KEY_BYTES_MAX} bytes")));
    }
    let target = uri.path_and_query().map_or("/", |target| target.as_str());
    Ok(Some(Idempotency::new(key.as_bytes(), method.as_str(), target, body)))
}
