//! The support desk and the auditor's view. A session stands for one API key, and may do what that key may.

mod actions;
mod api_keys;
mod audit;
mod bundles;
mod erasure;
mod import;
mod key;
mod overview;
mod products;
mod provisioning;
mod reissue;
mod releases;
mod report;
mod search;
mod stripe;
mod verification;
mod webhooks;

use std::ops::Deref;

use axum::Router;
use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::response::Response;
use axum::routing::post;
use ledger::{Access, Manager, Reader};
use ledger_domain::brand::Permission;

use super::asks;
use super::form::{Control, Field, Form};
use super::input::any_text;
use super::visit::Visit;
use crate::App;
use crate::error::{ApiError, Result};
use crate::extract::As;

const TABS: &[(&str, &str)] = &[
    ("Desk", "/console"),
    ("Overview", "/console/overview"),
    ("Products", "/console/products"),
    ("API keys", "/console/api-keys"),
    ("Webhooks", "/console/webhooks"),
    ("Stripe", "/console/stripe"),
    ("Audit", "/console/audit"),
];

pub fn routes() -> Router<App> {
    Router::new()
        .route("/console/sign-in", asks(sign_in))
        .route("/console/sign-out", post(async |visit: Visit| visit.leave("/console/sign-in").await))
        .merge(search::routes())
        .merge(key::routes())
        .merge(actions::routes())
        .merge(reissue::routes())
        .merge(erasure::routes())
        .merge(provisioning::routes())
        .merge(overview::routes())
        .merge(products::routes())
        .merge(api_keys::routes())
        .merge(bundles::routes())
        .merge(releases::routes())
        .merge(import::routes())
        .merge(webhooks::routes())
        .merge(stripe::routes())
        .merge(audit::routes())
        .merge(report::routes())
        .merge(verification::routes())
}

/// A visit by someone who is signed in to the console.
struct Desk {
    visit: Visit,
    reader: Reader,
}

impl FromRequestParts<App> for Desk {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> Result<Self> {
        let mut visit = Visit::from_request_parts(parts, app).await?;
        let reader = app.ledger.console_session(&visit.secret).await?.into_reader(visit.origin)?;
        app.request_budget.spend(&(reader.caller_id(), None))?;
        let role =
            if reader.scope().require(Permission::Manage).is_ok() { "Staff" } else { "Auditor, read only" };
        visit.frame.sign_in(&reader.brand().name, role.to_owned(), TABS, &visit.path);
        Ok(Self { visit, reader })
    }
}

impl Deref for Desk {
    type Target = Visit;

    fn deref(&self) -> &Visit {
        &self.visit
    }
}

impl Desk {
    fn manager(&self) -> Result<Manager> {
        Ok(Access::clone(&self.reader).into_manager(self.origin)?)
    }

    fn may_act(&self) -> bool {
        self.manager().is_ok()
    }

    /// For a download, which the API's own handler makes.
    fn into_caller(self) -> As<Reader> {
        As(self.reader)
    }

    fn product_choice(&self) -> Vec<(String, String)> {
        self.reader
            .brand()
            .products
            .values()
            .map(|product| (product.slug.clone(), product.name.clone()))
            .collect()
    }
}

async fn sign_in(visit: Visit) -> Result<Response> {
    let api_key = Field::new("api_key", "API key", Control::Secret).required();
    let form = Form {
        title: "Sign in to the console".to_owned(),
        explanation:
            "Use an API key of scope brand, or of scope auditor to read only. The log names the key, so give \
            each person their own."
                .to_owned(),
        fields: vec![
            api_key.blamed_for(&["UNAUTHORIZED", "FORBIDDEN"]),
            Field::carried("next", &visit.input),
        ],
        submit: "Sign in",
        ..Form::default()
    };
    let enter = async {
        let ledger = &visit.app.ledger;
        visit.app.session_budget.spend(&visit.address.0)?;
        let access = ledger.authenticate(visit.input.required("api_key", any_text)?.as_bytes()).await?;
        visit.enter(&ledger.open_console_session(&access.into_reader(visit.origin)?).await?).await
    };
    visit.ask(form, enter).await
}
