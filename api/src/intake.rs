//! Reads a request's body within its limits, and gives the request its [`Origin`].

use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::extract::Request;
use axum::http::StatusCode;
use axum::http::request::Parts;
use http_body_util::BodyExt;
use ledger::{Idempotency, Origin};
use uuid::Uuid;

use crate::error::{ApiError, Result};

const BODY_BYTES_MAX: usize = 1 << 20;
/// An oversized body is read on up to here, since a client that is cut off mid-upload never sees the 413.
const DRAINED_BYTES_MAX: usize = 16 << 20;
const BODY_DEADLINE: Duration = Duration::from_secs(20);
const IDEMPOTENCY_KEY_BYTES_MAX: usize = 255;

/// The whole body of a write.
#[derive(Clone)]
pub struct WholeBody(pub Bytes);

pub async fn admit(mut request: Request, request_id: Uuid) -> Result<Request> {
    let mut origin = Origin { request_id, idempotency: None };
    if !request.method().is_safe() {
        let (mut parts, body) = request.into_parts();
        let too_slow =
            |_| ApiError::new(StatusCode::REQUEST_TIMEOUT, "REQUEST_TIMEOUT", "The body took too long");
        let body = tokio::time::timeout(BODY_DEADLINE, read(body)).await.map_err(too_slow)??;
        origin.idempotency = idempotency(&parts, &body)?;
        parts.extensions.insert(WholeBody(body));
        request = Request::from_parts(parts, Body::empty());
    }
    request.extensions_mut().insert(origin);
    Ok(request)
}

async fn read(mut body: Body) -> Result<Bytes> {
    let (mut whole, mut length) = (Vec::new(), 0);
    while length <= DRAINED_BYTES_MAX
        && let Some(frame) = body.frame().await
    {
        let frame =
            frame.map_err(|error| ApiError::invalid("body", format!("could not be read: {error}")))?;
        let data = frame.into_data().unwrap_or_default();
        length += data.len();
        if length <= BODY_BYTES_MAX {
            whole.extend_from_slice(&data);
        }
    }
    if length > BODY_BYTES_MAX {
        let message = format!("The body must have at most {BODY_BYTES_MAX} bytes");
        return Err(ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, "PAYLOAD_TOO_LARGE", message));
    }
    Ok(whole.into())
}

fn idempotency(parts: &Parts, body: &[u8]) -> Result<Option<Idempotency>> {
    let Some(key) = parts.headers.get("idempotency-key") else { return Ok(None) };
    if !(1..=IDEMPOTENCY_KEY_BYTES_MAX).contains(&key.len()) {
        return Err(ApiError::invalid(
            "Idempotency-Key",
            format!("must have 1 to {IDEMPOTENCY_KEY_BYTES_MAX} bytes"),
        ));
    }
    let target = parts.uri.path_and_query().map_or("/", |target| target.as_str());
    Ok(Some(Idempotency::new(key.as_bytes(), parts.method.as_str(), target, body)))
}
