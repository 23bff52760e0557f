use askama::Template;
use axum::Router;
use axum::response::Response;
use axum::routing::get;
use ledger_app::Page;
use ledger_app::identity::{ApiKeyView, NewApiKey, ScopeName};
use ledger_domain::{ApiKeyId, Refusal};
use uuid::Uuid;

use super::ConsoleSession;
use crate::App;
use crate::error::Result;
use crate::extract::Segment;
use crate::pages::display::FormatDate;
use crate::pages::form::{Control, Field, Form};
use crate::pages::input::any_text;
use crate::pages::{form_route, redirect};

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
        &ApiKeysPage { page, can_manage: session.can_manage(), own: session.reader.caller_id() },
    )
}

async fn issue(session: ConsoleSession) -> Result<Response> {
    let manager = session.manager()?;
    let brand_wide =
        [("brand", "Brand: everything"), ("auditor", "Auditor: reads only, and sees no license key")];
    let scope = match session.product_options(|_| true) {
        Some(products) => {
            let brand_wide = brand_wide.map(|(scope, label)| (scope.to_owned(), label.to_owned()));
            let of_products = products.into_iter().map(|(slug, name)| {
                (format!("product:{slug}"), format!("Product: activations and status of {name}"))
            });
            Field::new("scope", "Scope", Control::choice(brand_wide.into_iter().chain(of_products)))
        }
        None => Field::new("scope", "Scope", Control::Text).hint(
            "\"brand\" for everything, \"auditor\" to read only, or \"product:\" and a product's slug.",
        ),
    };
    let form = Form {
        title: "Create an API key".to_owned(),
        fields: vec![
            Field::new("name", "Name", Control::Text)
                .required()
                .hint("Who or what uses it. Histories show this."),
            scope.required().error_codes(&["PRODUCT_NOT_FOUND"]),
        ],
        submit: "Create",
        back: Some(LIST.to_owned()),
        ..Form::default()
    };
    let issue = async {
        let name = Some(session.input.required("name", any_text)?);
        let (scope, product_slug) = session.input.required("scope", |scope| match scope {
            "brand" => Ok((ScopeName::Brand, None)),
            "auditor" => Ok((ScopeName::Auditor, None)),
            _ => Ok((ScopeName::Product, Some(scope.trim_start_matches("product:").to_owned()))),
        })?;
        let secret =
            session.app.api_keys.issue(&manager, NewApiKey { scope, product_slug, name }).await?.api_key;
        session.page("New API key", &SecretPage { title: "Your new API key", secret, back: LIST })
    };
    session.handle_form(form, issue).await
}

async fn revoke(session: ConsoleSession, id: Segment) -> Result<Response> {
    let (manager, id) = (session.manager()?, ApiKeyId(id.id(Refusal::ApiKeyNotFound)?));
    let key = session.app.api_keys.get(&manager, id).await?;
    let own = if id.0 == manager.caller_id() { " You are signed in with it." } else { "" };
    let form = Form {
        title: "Revoke this API key?".to_owned(),
        summary: vec![
            ("Name", key.name.unwrap_or_else(|| id.to_string())),
            ("Scope", key.scope.name().to_owned()),
            ("Created", key.created_at.day()),
        ],
        explanation: format!("It stops working within a second, for good, and its sessions end.{own}"),
        submit: "Revoke",
        is_destructive: true,
        back: Some(LIST.to_owned()),
        ..Form::default()
    };
    let revoke = async {
        session.app.api_keys.revoke(&manager, id).await?;
        Ok(redirect("/console/api-keys?done=revoked"))
    };
    session.handle_form(form, revoke).await
}
