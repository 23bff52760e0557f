//! The portal, where customers see their keys and free seats. A session is for one email address at one brand.

mod billing;
mod checkout;
mod licenses;
mod redemption;
mod sign_in;

use std::ops::Deref;

use axum::Router;
use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::response::Response;
use axum::routing::any;
use ledger_app::customers::{Customer, Uploader};
use ledger_app::identity::Identity;
use ledger_domain::Refusal;

use super::request::PageRequest;
use super::{form_route, no_such_page};
use crate::App;
use crate::error::{ApiError, Result};

const TABS: &[(&str, &str)] = &[("Licenses", "/portal"), ("Plans and billing", "/portal/billing")];

pub fn routes() -> Router<App> {
    Router::new()
        .merge(sign_in::routes())
        .merge(licenses::routes())
        .merge(billing::routes())
        .merge(checkout::routes())
        .merge(redemption::routes())
        .route("/portal/offline", form_route(offline))
        .route("/portal/{*unknown}", any(async |_: Result<PortalSession>| no_such_page()))
}

async fn offline(session: PortalSession) -> Result<Response> {
    session.handle_offline_form(&session.customer.holder(), Uploader::Customer(&session.customer)).await
}

/// A request from a customer who is signed in to the portal.
struct PortalSession {
    request: PageRequest,
    customer: Customer,
}

impl FromRequestParts<App> for PortalSession {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> Result<Self> {
        let mut request = PageRequest::from_request_parts(parts, app).await?;
        let Identity { brand, email } = app.browser_sessions.portal(&request.secret).await?;
        if request.input.optional_text("brand").is_some_and(|wanted| wanted != brand.slug) {
            return Err(Refusal::unauthorized("You are signed in to another brand").into());
        }
        app.customer_budget.spend(&(brand.id, email.folded()))?;
        request.set_user(&brand, email.as_str().to_owned(), TABS).await?;
        let customer =
            app.organizations.customer(brand.id, email, request.request_context).await?.with_own_keys();
        Ok(Self { request, customer })
    }
}

impl Deref for PortalSession {
    type Target = PageRequest;

    fn deref(&self) -> &PageRequest {
        &self.request
    }
}
