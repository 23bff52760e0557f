//! Answers the most common request, a status check without an API key, before it reaches the router.
//!
//! Routing, the boxed layers and a tracing span cost more than the check itself. The response comes from the same
//! function as the route's, and is logged and measured like any other.

use std::net::SocketAddr;
use std::panic::AssertUnwindSafe;

use axum::Json;
use axum::http::{Method, Request};
use axum::response::{IntoResponse, Response};
use futures::FutureExt;
use ledger_app::identity::Holder;
use ledger_domain::KeyText;
use ledger_store::RequestContext;
use metrics::Histogram;

use crate::error::{ApiError, panic_response};
use crate::extract::{Query, RateLimitAddress};
use crate::routes::status::{StatusQuery, key_status};
use crate::telemetry::{Observation, latency};
use crate::{App, cors};

const ROUTE: &str = "/api/v1/licenses/{key}/status";

/// The route's latency histogram. It is looked up once, since a lookup costs as much as recording a sample.
pub fn status_latency() -> Histogram {
    latency("GET", ROUTE.into())
}

pub struct StatusCheck {
    observation: Observation,
    address: RateLimitAddress,
    key: KeyText,
    query: StatusQuery,
}

impl StatusCheck {
    /// `None` leaves the request to the router, which also handles status checks that are percent-encoded or malformed.
    pub fn from_request<B>(request: &Request<B>, peer: SocketAddr, app: &App) -> Option<Self> {
        let key = request.uri().path().strip_prefix("/api/v1/licenses/")?.strip_suffix("/status")?;
        if key.contains(['/', '%'])
            || request.method() != Method::GET
            || request.headers().contains_key("x-api-key")
        {
            return None;
        }
        Some(Self {
            observation: Observation::begin(request, ROUTE.into()),
            address: RateLimitAddress::from_peer(peer, request.headers(), app),
            key: KeyText::parse(key).ok()?,
            query: Query::parse(request.uri()).ok()?.0,
        })
    }

    pub async fn respond(self, app: App) -> Response {
        let Self { observation, address, key, query } = self;
        let request_context = RequestContext::with_id(observation.request_id);
        let holder = Holder::anonymous(request_context);
        let mut response =
            match AssertUnwindSafe(key_status(&app, &holder, address, &key, &query)).catch_unwind().await {
                Ok(Ok(status)) => Json(status).into_response(),
                Ok(Err(error)) => observation.span().in_scope(|| ApiError::from(error).into_response()),
                Err(panic) => observation.span().in_scope(|| panic_response(panic)),
            };
        cors::allow_any_origin(&mut response);
        observation.finish(response, &app.status_latency)
    }
}
