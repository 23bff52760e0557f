use askama::Template;
use axum::Router;
use axum::response::Response;
use axum::routing::get;
use ledger_app::Page;
use ledger_app::identity::{ApiKeyView, NewApiKey, ScopeName};
use ledger_domain::brand::Scope;
use ledger_domain::{ApiKeyId, PlainDate, Refusal, Timestamp, text};
use uuid::Uuid;

use super::ConsoleSession;
use super::staff::{AUDITOR, SUPPORT};
use crate::App;
use crate::error::Result;
use crate::extract::Segment;
use crate::pages::display::FormatDate;
use crate::pages::form::{Control, Field, Form};
use crate::pages::form_route;
use crate::pages::input::any_text;
use crate::pages::notice::Notice;

const SHOWN: u32 = 100;
const LIST: &str = "/console/api-keys";

pub fn routes() -> Router<App> {
    Router::new()
        .route(LIST, get(list))
        .route("/console/api-keys/new", form_route(issue))
        .route("/console/api-keys/{id}/revoke", form_route(revoke))
}

#[derive(Template)]
#[template(path = "console/api_keys.html")]
struct ApiKeysPage {
    page: Page<ApiKeyView>,
    can_manage: bool,
    own: Uuid,
    now: Timestamp,
}

#[derive(Template)]
#[template(path = "console/secret.html")]
pub(super) struct SecretPage {
    pub title: &'static str,
    pub secret: String,
    pub back: &'static str,
}

async fn list(session: ConsoleSession) -> Result<Response> {
    let page = session.app.api_keys.list(&session.reader, session.input.pagination(SHOWN)?).await?;
    session.page(
        "API keys",
        &ApiKeysPage {
            page,
            can_manage: session.can_manage(),
            own: session.reader.caller_id(),
            now: session.app.clock.now(),
        },
    )
}

async fn issue(session: ConsoleSession) -> Result<Response> {
    let manager = session.manager()?;
    let brand_wide = [("brand", "Brand: everything"), ("support", SUPPORT), ("auditor", AUDITOR)];
    let scope = match session.product_options(|_| true) {
        Some(products) => {
            let brand_wide = brand_wide.map(|(scope, label)| (scope.to_owned(), label.to_owned()));
            let of_products = products.into_iter().map(|(slug, name)| {
                (format!("product:{slug}"), format!("Product: activations and status of {name}"))
            });
            Field::new("scope", "Scope", Control::choice(brand_wide.into_iter().chain(of_products)))
        }
        None => Field::new("scope", "Scope", Control::Text).hint(
            "\"brand\" for everything, \"support\", \"auditor\" to read only, or \"product:\" and a product's slug.",
        ),
    };
    let form = Form {
        title: "Create an API key".to_owned(),
        fields: vec![
            Field::new("name", "Name", Control::Text)
                .required()
                .check(text::check_name)
                .hint("Who or what uses it. Histories show this."),
            scope.required().error_codes(&["PRODUCT_NOT_FOUND"]),
            Field::new("expires_at", "Expires on", Control::Date)
                .hint("Leave it empty for a key that works until it is revoked."),
        ],
        submit: "Create",
        back: Some(LIST.to_owned()),
        ..Form::default()
    };
    let issue = async {
        let name = Some(session.input.required("name", any_text)?);
        let (scope, product_slug) = session.input.required("scope", |scope| match scope {
            "brand" => Ok((ScopeName::Brand, None)),
            "support" => Ok((ScopeName::Support, None)),
            "auditor" => Ok((ScopeName::Auditor, None)),
            _ => Ok((ScopeName::Product, Some(scope.trim_start_matches("product:").to_owned()))),
        })?;
        let expires_at = session.input.timestamp("expires_at", PlainDate::LastSecond)?;
        let secret = session
            .app
            .api_keys
            .issue(&manager, NewApiKey { scope, product_slug, name, expires_at })
            .await?
            .api_key;
        let page =
            session.page("New API key", &SecretPage { title: "Your new API key", secret, back: LIST })?;
        Ok(Notice::of_change("The API key was created.").told_by(page))
    };
    session.handle_form(form, issue).await
}

async fn revoke(session: ConsoleSession, id: Segment) -> Result<Response> {
    let (manager, id) = (session.manager()?, ApiKeyId(id.id(Refusal::ApiKeyNotFound)?));
    let key = session.app.api_keys.get(&manager, id).await?;
    let own = if id.0 == manager.caller_id() { " You are signed in with it." } else { "" };
    let now = session.app.clock.now();
    let is_usable = manager.brand().api_keys.get(&id).is_some_and(|key| key.require_usable(now).is_ok());
    let warning = match manager.brand().count_managers(now) {
        _ if key.scope != Scope::Brand || !is_usable => None,
        (1, 0) => Some(
            "This is the last key of scope brand, and nobody on the staff is an admin. Without it, only the \
            server's operator can manage this brand. Add an admin or another key first.",
        ),
        (1, _) => Some("This is the last key of scope brand. Without it, no program can manage this brand."),
        _ => None,
    };
    let form = Form {
        title: "Revoke this API key?".to_owned(),
        summary: vec![
            ("Name", key.name.unwrap_or_else(|| "Unnamed".to_owned())),
            ("Scope", key.scope.name().to_owned()),
            ("Created", key.created_at.day()),
        ],
        context: vec![(
            "Last used",
            key.last_used_at.map_or("Never".to_owned(), |at| format!("{} UTC", at.date_time())),
        )],
        version: warning.is_some().to_string(),
        warning: warning.map(str::to_owned),
        explanation: format!("It stops working within a second, for good, and its sessions end.{own}"),
        submit: "Revoke",
        is_destructive: true,
        back: Some(LIST.to_owned()),
        ..Form::default()
    };
    let revoke = async {
        session.app.api_keys.revoke(&manager, id).await?;
        Notice::of_change("The API key was revoked, and its sessions have ended.").on(LIST)
    };
    session.handle_form(form, revoke).await
}
