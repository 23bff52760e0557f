//! The console, for support staff and auditors. A session stands for one API key, and has that key's permissions.

mod actions;
mod api_keys;
mod audit;
mod batches;
mod bundles;
mod erasure;
mod import;
mod key;
mod overview;
mod plan_change;
mod prices;
mod products;
mod provisioning;
mod purchases;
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
use axum::http::StatusCode;
use axum::http::request::Parts;
use axum::response::Response;
use axum::routing::post;
use ledger_app::identity::{Access, Holder, Manager, Reader};
use ledger_app::licensing::FoundKey;
use ledger_domain::KeyText;
use ledger_domain::brand::{Permission, Product};
use ring::digest::{SHA256, digest};
use serde::Serialize;

use super::form::{Control, Field, Form};
use super::form_route;
use super::input::any_text;
use super::request::PageRequest;
use crate::App;
use crate::error::{ApiError, Result};
use crate::extract::As;

/// The most products, and the most bundles, that a form lists.
const OPTIONS_MAX: usize = 500;
const TABS: &[(&str, &str)] = &[
    ("Desk", "/console"),
    ("Overview", "/console/overview"),
    ("Products", "/console/products"),
    ("Codes", "/console/codes"),
    ("API keys", "/console/api-keys"),
    ("Webhooks", "/console/webhooks"),
    ("Stripe", "/console/stripe"),
    ("Audit", "/console/audit"),
];

pub fn routes() -> Router<App> {
    Router::new()
        .route("/console/sign-in", form_route(sign_in))
        .route(
            "/console/sign-out",
            post(async |request: PageRequest| request.end_session("/console/sign-in").await),
        )
        .merge(search::routes())
        .merge(key::routes())
        .merge(actions::routes())
        .merge(plan_change::routes())
        .merge(reissue::routes())
        .merge(erasure::routes())
        .merge(provisioning::routes())
        .merge(overview::routes())
        .merge(products::routes())
        .merge(prices::routes())
        .merge(batches::routes())
        .merge(api_keys::routes())
        .merge(bundles::routes())
        .merge(releases::routes())
        .merge(import::routes())
        .merge(webhooks::routes())
        .merge(stripe::routes())
        .merge(purchases::routes())
        .merge(audit::routes())
        .merge(report::routes())
        .merge(verification::routes())
}

/// A request from someone who is signed in to the console.
struct ConsoleSession {
    request: PageRequest,
    reader: Reader,
}

impl FromRequestParts<App> for ConsoleSession {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> Result<Self> {
        let mut request = PageRequest::from_request_parts(parts, app).await?;
        let reader =
            app.browser_sessions.console(&request.secret).await?.into_reader(request.request_context)?;
        app.request_budget.spend(&(reader.caller_id(), None))?;
        let role =
            if reader.scope().require(Permission::Manage).is_ok() { "Staff" } else { "Auditor, read only" };
        request.layout.set_user(&reader.brand().name, role.to_owned(), TABS, &request.path);
        Ok(Self { request, reader })
    }
}

impl Deref for ConsoleSession {
    type Target = PageRequest;

    fn deref(&self) -> &PageRequest {
        &self.request
    }
}

impl ConsoleSession {
    fn manager(&self) -> Result<Manager> {
        Ok(Access::clone(&self.reader).into_manager(self.request_context)?)
    }

    fn can_manage(&self) -> bool {
        self.manager().is_ok()
    }

    /// Lets a page delegate a download to the API's handler.
    fn into_caller(self) -> As<Reader> {
        As(self.reader)
    }

    /// The key in the field `license_key`, unless that is empty.
    async fn named_key(&self, manager: &Manager) -> Result<Option<FoundKey>> {
        let Some(text) = self.input.optional("license_key", KeyText::parse)? else { return Ok(None) };
        let found = self.app.keys.find_current(&Holder::from(manager), &text, false).await?;
        found.map(Some).ok_or_else(|| ApiError::invalid("license_key", "is no key of this brand"))
    }

    /// The slug and name of each product that `is_listed`. `None` if they are too many to choose from, so that a form
    /// must ask for a slug.
    fn product_options(&self, is_listed: impl Fn(&Product) -> bool) -> Option<Vec<(String, String)>> {
        let products = &self.reader.brand().products;
        let options = products
            .values()
            .filter(|product| is_listed(product))
            .map(|product| (product.slug.clone(), product.name.clone()));
        (products.size() <= OPTIONS_MAX).then(|| options.collect())
    }

    /// The field `product_slug`, for one of the products that `is_listed`.
    fn product_field(&self, is_listed: impl Fn(&Product) -> bool) -> Field {
        let field = match self.product_options(is_listed) {
            Some(options) => Field::new("product_slug", "Product", Control::Choice(options)),
            None => Field::new("product_slug", "Product", Control::Text).hint("Its slug."),
        };
        field.required().error_codes(&["PRODUCT_NOT_FOUND", "PRODUCT_ARCHIVED", "LICENSE_ALREADY_EXISTS"])
    }

    /// The field `product_slugs`, for several products that are on sale, and the slugs that were submitted in it.
    fn products_field(&self, label: &'static str) -> (Field, Result<Vec<String>>) {
        const NAME: &str = "product_slugs";
        let (field, slugs) = match self.product_options(is_on_sale) {
            Some(options) => (Field::new(NAME, label, Control::Checks(options)), self.input.all(NAME)),
            None => (
                Field::new(NAME, label, Control::Lines).hint("One slug on each line."),
                self.input.lines(NAME),
            ),
        };
        match slugs.iter().find(|slug| self.reader.brand().product(slug).is_err()) {
            Some(unknown) => {
                (field, Err(ApiError::invalid(NAME, format!("no product has the slug {unknown}"))))
            }
            None => (field, Ok(slugs)),
        }
    }

    /// For a form that sends all of `shown` back, and so would undo what was changed since it was opened: a hidden
    /// field for it, and the refusal of a submission that is out of date.
    fn guard_against_changes(&self, shown: &impl Serialize) -> Result<(Field, Result<()>)> {
        let fingerprint =
            hex::encode(digest(&SHA256, &serde_json::to_vec(shown).map_err(ApiError::internal)?));
        let message = "This was changed since the form was opened. Open it again to see how it is now";
        let is_current = match self.input.optional_text("shown").is_some_and(|earlier| earlier != fingerprint)
        {
            true => Err(ApiError::new(StatusCode::CONFLICT, "PRODUCT_CHANGED", message)),
            false => Ok(()),
        };
        // A refused form keeps the value that it was sent with, so a second submission is refused too.
        Ok((Field::new("shown", "", Control::Hidden).value(fingerprint), is_current))
    }
}

fn is_on_sale(product: &Product) -> bool {
    !product.is_archived
}

async fn sign_in(request: PageRequest) -> Result<Response> {
    let api_key = Field::new("api_key", "API key", Control::Secret).required();
    let form = Form {
        title: "Sign in to the console".to_owned(),
        explanation:
            "Use an API key of scope brand, or of scope auditor to read only. The log names the key, so give \
            each person their own."
                .to_owned(),
        fields: vec![
            api_key.error_codes(&["UNAUTHORIZED", "FORBIDDEN"]),
            Field::hidden("next", &request.input),
        ],
        submit: "Sign in",
        ..Form::default()
    };
    let sign_in = async {
        let app = &request.app;
        request.app.sign_in_budget.spend(&request.address.0)?;
        let access =
            app.api_keys.authenticate(request.input.required("api_key", any_text)?.as_bytes()).await?;
        request
            .start_session(
                &app.browser_sessions.open_console(&access.into_reader(request.request_context)?).await?,
            )
            .await
    };
    request.handle_form(form, sign_in).await
}
