use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use ledger::{Access, Holder, Manager, Origin, Reader};
use ledger_domain::Refusal;

use super::Address;
use crate::App;
use crate::error::{ApiError, Result};

/// The caller, in the role that a route needs: `As<Reader>`, `As<Manager>`, `As<Holder>` or `As<Customer>`.
pub struct As<R>(pub R);

pub trait Role: Sized {
    fn assume(access: Option<Access>, origin: Origin) -> Result<Self, Refusal>;
}

impl Role for Reader {
    fn assume(access: Option<Access>, origin: Origin) -> Result<Self, Refusal> {
        required(access)?.into_reader(origin)
    }
}

impl Role for Manager {
    fn assume(access: Option<Access>, origin: Origin) -> Result<Self, Refusal> {
        required(access)?.into_manager(origin)
    }
}

impl Role for Holder {
    fn assume(access: Option<Access>, origin: Origin) -> Result<Self, Refusal> {
        Self::new(access, origin)
    }
}

fn required(access: Option<Access>) -> Result<Access, Refusal> {
    access.ok_or_else(|| Refusal::unauthorized("This route needs an API key in the X-API-Key header"))
}

pub fn origin(parts: &Parts) -> Result<Origin> {
    parts.extensions.get().copied().ok_or_else(|| ApiError::internal("no origin"))
}

impl<R: Role> FromRequestParts<App> for As<R> {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> Result<Self> {
        let origin = origin(parts)?;
        let Some(api_key) = parts.headers.get("x-api-key").filter(|api_key| !api_key.is_empty()) else {
            return Ok(Self(R::assume(None, origin)?));
        };
        let access = app.ledger.authenticate(api_key.as_bytes()).await?;
        // A product's key ships to every customer, and one of them must not spend the others' budget.
        let Address(address) = Address::from_request_parts(parts, app).await?;
        app.request_budget.spend(&(access.caller_id(), access.scope().implied_product().map(|_| address)))?;
        Ok(Self(R::assume(Some(access), origin)?))
    }
}
