//! Buffers request bodies within limits on size, time and total memory, and attaches the request's [`RequestContext`].

use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::extract::Request;
use axum::http::StatusCode;
use http_body_util::BodyExt;
use ledger_store::{Error, RequestContext};
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::timeout;

use crate::error::{ApiError, Result};
use crate::idempotency::idempotency_from_header;
use crate::upload::is_upload;

const BODY_BYTES_MAX: usize = 1 << 20;
const ALL_BODIES_BYTES_MAX: usize = 32 << 20;
/// Bodies up to this size need no permit, so that large ones cannot crowd out activations. The limit on connections
/// bounds their total.
const SMALL_BODY_BYTES: usize = 4 << 10;
const DRAINED_BYTES_MAX: usize = 16 << 20;
const DRAIN_DEADLINE_WHEN_FULL: Duration = Duration::from_secs(1);
const BODY_DEADLINE_MAX: Duration = Duration::from_secs(20);

/// The whole body of a write, as a request extension.
#[derive(Clone)]
pub struct BufferedBody(pub Bytes);

pub struct BodyLimiter {
    body_deadline: Duration,
    /// One permit for each byte that buffered bodies may take together.
    memory: Semaphore,
}

/// The memory reserved for one body. Keep it until the response, since what is parsed from the body lives that long.
#[derive(Default)]
pub struct BodyPermit<'a>(Option<SemaphorePermit<'a>>);

impl BodyLimiter {
    pub fn new(client_timeout: Duration) -> Self {
        Self {
            body_deadline: client_timeout.min(BODY_DEADLINE_MAX),
            memory: Semaphore::new(ALL_BODIES_BYTES_MAX),
        }
    }

    /// Reads the body of a write into a [`BufferedBody`] extension. Uploads are left for their routes to read.
    pub async fn buffer_body(
        &self,
        mut request: Request,
        mut request_context: RequestContext,
    ) -> Result<(Request, BodyPermit<'_>)> {
        let mut permit = BodyPermit::default();
        if !request.method().is_safe() && !is_upload(request.method(), request.uri().path()) {
            let (mut parts, body) = request.into_parts();
            let too_slow =
                |_| ApiError::new(StatusCode::REQUEST_TIMEOUT, "REQUEST_TIMEOUT", "The body took too long");
            let bytes;
            (bytes, permit) = timeout(self.body_deadline, self.read(body)).await.map_err(too_slow)??;
            request_context.idempotency =
                idempotency_from_header(&parts.method, &parts.uri, &parts.headers, &bytes)?;
            parts.extensions.insert(BufferedBody(bytes.into()));
            request = Request::from_parts(parts, Body::empty());
        }
        request.extensions_mut().insert(request_context);
        Ok((request, permit))
    }

    async fn read(&self, mut body: Body) -> Result<(Vec<u8>, BodyPermit<'_>)> {
        let mut buffered = (Vec::new(), BodyPermit::default());
        while let Some(frame) = body.frame().await {
            let frame =
                frame.map_err(|error| ApiError::invalid("body", format!("could not be read: {error}")))?;
            let data = frame.into_data().unwrap_or_default();
            if buffered.0.len() + data.len() > BODY_BYTES_MAX {
                drop(buffered);
                drain(body).await;
                let message = format!("The body must have at most {BODY_BYTES_MAX} bytes");
                return Err(ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, "PAYLOAD_TOO_LARGE", message));
            }
            let Some(longer) = self.append(buffered, &data) else {
                timeout(DRAIN_DEADLINE_WHEN_FULL, drain(body)).await.ok();
                return Err(Error::Unavailable("Too many large bodies are in flight".to_owned()).into());
            };
            buffered = longer;
        }
        Ok(buffered)
    }

    /// `None` if the memory is used up. Memory is reserved as bytes arrive, so a large `Content-Length` alone reserves
    /// nothing.
    fn append<'a>(
        &'a self,
        (mut bytes, BodyPermit(mut held)): (Vec<u8>, BodyPermit<'a>),
        data: &[u8],
    ) -> Option<(Vec<u8>, BodyPermit<'a>)> {
        let capacity = (bytes.len() + data.len()).next_power_of_two();
        let missing = capacity - held.as_ref().map_or(0, SemaphorePermit::num_permits);
        if capacity > SMALL_BODY_BYTES && missing > 0 {
            let mut permit = self.memory.try_acquire_many(u32::try_from(missing).ok()?).ok()?;
            if let Some(earlier) = held {
                permit.merge(earlier);
            }
            held = Some(permit);
        }
        bytes.reserve_exact(capacity - bytes.len());
        bytes.extend_from_slice(data);
        Some((bytes, BodyPermit(held)))
    }
}

/// Discards the rest of a refused body. A client that is cut off while it is sending may never see the refusal.
async fn drain(mut body: Body) {
    let mut length = 0;
    while length <= DRAINED_BYTES_MAX
        && let Some(Ok(frame)) = body.frame().await
    {
        length += frame.data_ref().map_or(0, Bytes::len);
    }
}
