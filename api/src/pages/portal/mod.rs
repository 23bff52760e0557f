//! Where customers see their keys, and get a lost seat back. A session is one address at one brand.

mod billing;
mod licenses;
mod sign_in;

use std::ops::Deref;

use axum::Router;
use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use ledger::{Customer, Identity};
use ledger_domain::Refusal;

use super::visit::Visit;
use crate::App;
use crate::error::{ApiError, Result};

const TABS: &[(&str, &str)] = &[("Licenses", "/portal"), ("Plans and billing", "/portal/billing")];

pub fn routes() -> Router<App> {
    Router::new().merge(sign_in::routes()).merge(licenses::routes()).merge(billing::routes())
}

/// A visit by a customer who is signed in.
struct Portal {
    visit: Visit,
    customer: Customer,
}

impl FromRequestParts<App> for Portal {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> Result<Self> {
        let mut visit = Visit::from_request_parts(parts, app).await?;
        let Identity { brand, email } = app.ledger.portal_session(&visit.secret).await?;
        if visit.input.given("brand").is_some_and(|wanted| wanted != brand.slug) {
            return Err(Refusal::unauthorized("You are signed in to another brand").into());
        }
        app.customer_budget.spend(&(brand.id, email.folded()))?;
        visit.frame.sign_in(&brand.name, email.as_str().to_owned(), TABS, &visit.path);
        let customer = app.ledger.customer(brand.id, email, visit.origin).await?.reaching_own_keys();
        Ok(Self { visit, customer })
    }
}

impl Deref for Portal {
    type Target = Visit;

    fn deref(&self) -> &Visit {
        &self.visit
    }
}
