//! Answers the commonest request, a status check without an API key, ahead of the router.
//!
//! Routing, its boxed layers and a span cost more than such a check does. The answer comes from the route's own
//! function, and is observed like any other.

use std::net::SocketAddr;
use std::panic::AssertUnwindSafe;

use axum::Json;
use axum::http::{Method, Request};
use axum::response::{IntoResponse, Response};
use futures::FutureExt;
use ledger::{Holder, Origin};
use ledger_domain::KeyText;
use metrics::Histogram;

use crate::App;
use crate::error::{ApiError, panicked};
use crate::extract::{Address, Query};
use crate::routes::status::{Narrowing, key_status};
use crate::telemetry::{Observation, latency};

const ROUTE: &str = "/api/v1/licenses/{key}/status";

/// Looking the series up for each request would cost as much as recording in it.
pub fn status_latency() -> Histogram {
    latency("GET", ROUTE.into())
}

pub struct StatusCheck {
    observation: Observation,
    address: Address,
    key: KeyText,
    narrowing: Narrowing,
}

impl StatusCheck {
    /// `None` leaves the request to the router, which also takes whatever needs decoding or is malformed.
    pub fn of<B>(request: &Request<B>, peer: SocketAddr, app: &App) -> Option<Self> {
        let key = request.uri().path().strip_prefix("/api/v1/licenses/")?.strip_suffix("/status")?;
        if key.contains(['/', '%'])
            || request.method() != Method::GET
            || request.headers().contains_key("x-api-key")
        {
            return None;
        }
        Some(Self {
            observation: Observation::begin(request, ROUTE.into()),
            address: Address::of(peer, request.headers(), app),
            key: KeyText::parse(key).ok()?,
            narrowing: Query::parse(request.uri()).ok()?.0,
        })
    }

    pub async fn answer(self, app: App) -> Response {
        let Self { observation, address, key, narrowing } = self;
        let origin = Origin { request_id: observation.request_id, idempotency: None, country: None };
        let holder = Holder::anonymous(origin);
        let response =
            match AssertUnwindSafe(key_status(&app, &holder, address, &key, &narrowing)).catch_unwind().await
            {
                Ok(Ok(status)) => Json(status).into_response(),
                Ok(Err(error)) => observation.span().in_scope(|| ApiError::from(error).into_response()),
                Err(panic) => observation.span().in_scope(|| panicked(panic)),
            };
        observation.finish(response, &app.status_latency)
    }
}
