use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use ledger_app::identity::{Access, Agent, Holder, Manager, Reader};
use ledger_domain::Refusal;
use ledger_store::RequestContext;

use super::RateLimitAddress;
use crate::App;
use crate::error::{ApiError, Result};

/// The caller, in the role that a route needs: `As<Reader>`, `As<Agent>`, `As<Manager>`, `As<Holder>` or `As<Customer>`.
pub struct As<R>(pub R);

pub trait Role: Sized {
    fn from_access(access: Option<Access>, request_context: RequestContext) -> Result<Self, Refusal>;
}

impl Role for Reader {
    fn from_access(access: Option<Access>, request_context: RequestContext) -> Result<Self, Refusal> {
        required(access)?.into_reader(request_context)
    }
}

impl Role for Agent {
    fn from_access(access: Option<Access>, request_context: RequestContext) -> Result<Self, Refusal> {
        required(access)?.into_agent(request_context)
    }
}

impl Role for Manager {
    fn from_access(access: Option<Access>, request_context: RequestContext) -> Result<Self, Refusal> {
        required(access)?.into_manager(request_context)
    }
}

impl Role for Holder {
    fn from_access(access: Option<Access>, request_context: RequestContext) -> Result<Self, Refusal> {
        Self::new(access, request_context)
    }
}

fn required(access: Option<Access>) -> Result<Access, Refusal> {
    access.ok_or_else(|| Refusal::unauthorized("This route needs an API key in the X-API-Key header"))
}

pub fn request_context(parts: &Parts) -> Result<RequestContext> {
    parts.extensions.get().copied().ok_or_else(|| ApiError::internal("no origin"))
}

impl<R: Role> FromRequestParts<App> for As<R> {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> Result<Self> {
        let request_context = request_context(parts)?;
        let Some(api_key) = parts.headers.get("x-api-key").filter(|api_key| !api_key.is_empty()) else {
            return Ok(Self(R::from_access(None, request_context)?));
        };
        let access = app.api_keys.authenticate(api_key.as_bytes()).await?;
        // Every customer gets a copy of a product's API key, so its budget is counted for each IP address.
        let RateLimitAddress(address) = RateLimitAddress::from_request_parts(parts, app).await?;
        app.request_budget.spend(&(access.caller_id(), access.scope().implied_product().map(|_| address)))?;
        Ok(Self(R::from_access(Some(access), request_context)?))
    }
}
