//! Reads a request's body within its limits, and gives the request its [`Origin`].

use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::extract::Request;
use axum::http::{HeaderMap, Method, StatusCode, Uri};
use http_body_util::BodyExt;
use ledger::{Error, Idempotency, Origin};
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::timeout;

use crate::error::{ApiError, Result};
use crate::upload::is_upload;

const BODY_BYTES_MAX: usize = 1 << 20;
const ALL_BODIES_BYTES_MAX: usize = 32 << 20;
/// Such a body needs no room, so large ones cannot crowd out activations. The limit on connections bounds these.
const SMALL_BODY_BYTES: usize = 4 << 10;
const DRAINED_BYTES_MAX: usize = 16 << 20;
const DRAIN_WHEN_FULL: Duration = Duration::from_secs(1);
const BODY_DEADLINE_MAX: Duration = Duration::from_secs(20);
const IDEMPOTENCY_KEY_BYTES_MAX: usize = 255;

/// The whole body of a write.
#[derive(Clone)]
pub struct WholeBody(pub Bytes);

pub struct Intake {
    body_deadline: Duration,
    /// One permit for each byte.
    room: Semaphore,
}

/// A body's part of the room. Keep it until the answer, since what is parsed from the body lives that long.
#[derive(Default)]
pub struct Share<'a>(Option<SemaphorePermit<'a>>);

impl Intake {
    pub fn new(client_timeout: Duration) -> Self {
        Self {
            body_deadline: client_timeout.min(BODY_DEADLINE_MAX),
            room: Semaphore::new(ALL_BODIES_BYTES_MAX),
        }
    }

    pub async fn admit(&self, mut request: Request, mut origin: Origin) -> Result<(Request, Share<'_>)> {
        let mut share = Share::default();
        if !request.method().is_safe() && !is_upload(request.method(), request.uri().path()) {
            let (mut parts, body) = request.into_parts();
            let too_slow =
                |_| ApiError::new(StatusCode::REQUEST_TIMEOUT, "REQUEST_TIMEOUT", "The body took too long");
            let whole;
            (whole, share) = timeout(self.body_deadline, self.read(body)).await.map_err(too_slow)??;
            origin.idempotency = idempotency(&parts.method, &parts.uri, &parts.headers, &whole)?;
            parts.extensions.insert(WholeBody(whole.into()));
            request = Request::from_parts(parts, Body::empty());
        }
        request.extensions_mut().insert(origin);
        Ok((request, share))
    }

    async fn read(&self, mut body: Body) -> Result<(Vec<u8>, Share<'_>)> {
        let mut kept = (Vec::new(), Share::default());
        while let Some(frame) = body.frame().await {
            let frame =
                frame.map_err(|error| ApiError::invalid("body", format!("could not be read: {error}")))?;
            let data = frame.into_data().unwrap_or_default();
            if kept.0.len() + data.len() > BODY_BYTES_MAX {
                drop(kept);
                drain(body).await;
                let message = format!("The body must have at most {BODY_BYTES_MAX} bytes");
                return Err(ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, "PAYLOAD_TOO_LARGE", message));
            }
            let Some(longer) = self.append(kept, &data) else {
                timeout(DRAIN_WHEN_FULL, drain(body)).await.ok();
                return Err(Error::Unavailable("Too many large bodies are in flight".to_owned()).into());
            };
            kept = longer;
        }
        Ok(kept)
    }

    /// `None` if there is no room. It is taken as bytes arrive, so that announcing a length reserves nothing.
    fn append<'a>(
        &'a self,
        (mut whole, Share(mut held)): (Vec<u8>, Share<'a>),
        data: &[u8],
    ) -> Option<(Vec<u8>, Share<'a>)> {
        let capacity = (whole.len() + data.len()).next_power_of_two();
        let lacking = capacity - held.as_ref().map_or(0, SemaphorePermit::num_permits);
        if capacity > SMALL_BODY_BYTES && lacking > 0 {
            let mut permit = self.room.try_acquire_many(u32::try_from(lacking).ok()?).ok()?;
            if let Some(earlier) = held {
                permit.merge(earlier);
            }
            held = Some(permit);
        }
        whole.reserve_exact(capacity - whole.len());
        whole.extend_from_slice(data);
        Some((whole, Share(held)))
    }
}

/// A client that is cut off mid-upload may never see the refusal.
async fn drain(mut body: Body) {
    let mut length = 0;
    while length <= DRAINED_BYTES_MAX
        && let Some(Ok(frame)) = body.frame().await
    {
        length += frame.data_ref().map_or(0, Bytes::len);
    }
}

pub fn idempotency(
    method: &Method,
    uri: &Uri,
    headers: &HeaderMap,
    body: &[u8],
) -> Result<Option<Idempotency>> {
    let Some(key) = headers.get("idempotency-key") else { return Ok(None) };
    if !(1..=IDEMPOTENCY_KEY_BYTES_MAX).contains(&key.len()) {
        return Err(ApiError::invalid(
            "Idempotency-Key",
            format!("must have 1 to {IDEMPOTENCY_KEY_BYTES_MAX} bytes"),
        ));
    }
    let target = uri.path_and_query().map_or("/", |target| target.as_str());
    Ok(Some(Idempotency::new(key.as_bytes(), method.as_str(), target, body)))
}
