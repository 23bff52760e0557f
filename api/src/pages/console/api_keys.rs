use askama::Template;
use axum::Router;
use axum::response::Response;
use axum::routing::get;
use ledger::{ApiKeyView, NewApiKey, Page, ScopeName};
use ledger_domain::{ApiKeyId, Refusal};
use uuid::Uuid;

use super::Desk;
use crate::App;
use crate::error::Result;
use crate::extract::Segment;
use crate::pages::form::{Control, Field, Form};
use crate::pages::input::any_text;
use crate::pages::words::Dates;
use crate::pages::{asks, go_to};

const SHOWN: u32 = 100;
const LIST: &str = "/console/api-keys";

pub fn routes() -> Router<App> {
    Router::new()
        .route(LIST, get(list))
        .route("/console/api-keys/new", asks(issue))
        .route("/console/api-keys/{id}/revoke", asks(revoke))
}

#[derive(Template)]
#[template(path = "console/api_keys.html")]
struct ApiKeys {
    page: Page<ApiKeyView>,
    may_act: bool,
    own: Uuid,
}

#[derive(Template)]
#[template(path = "console/secret.html")]
pub(super) struct ShownOnce {
    pub title: &'static str,
    pub secret: String,
    pub back: &'static str,
}

async fn list(desk: Desk) -> Result<Response> {
    let page = desk.app.ledger.api_keys(&desk.reader, desk.input.page(SHOWN)?).await?;
    desk.page("API keys", &ApiKeys { page, may_act: desk.may_act(), own: desk.reader.caller_id() })
}

async fn issue(desk: Desk) -> Result<Response> {
    let manager = desk.manager()?;
    let whole = [("brand", "Brand: everything"), ("auditor", "Auditor: reads only, and sees no license key")];
    let of_products = desk.product_choice().into_iter().map(|(slug, name)| {
        (format!("product:{slug}"), format!("Product: activations and status of {name}"))
    });
    let scopes =
        whole.into_iter().map(|(scope, words)| (scope.to_owned(), words.to_owned())).chain(of_products);
    let form = Form {
        title: "Create an API key".to_owned(),
        fields: vec![
            Field::new("name", "Name", Control::Text)
                .required()
                .hint("Who or what uses it. Histories show this."),
            Field::new("scope", "Scope", Control::choice(scopes))
                .required()
                .blamed_for(&["PRODUCT_NOT_FOUND"]),
        ],
        submit: "Create",
        back: Some(LIST.to_owned()),
        ..Form::default()
    };
    let issue = async {
        let name = Some(desk.input.required("name", any_text)?);
        let (scope, product_slug) = desk.input.required("scope", |scope| match scope {
            "brand" => Ok((ScopeName::Brand, None)),
            "auditor" => Ok((ScopeName::Auditor, None)),
            _ => Ok((ScopeName::Product, Some(scope.trim_start_matches("product:").to_owned()))),
        })?;
        let secret =
            desk.app.ledger.issue_api_key(&manager, NewApiKey { scope, product_slug, name }).await?.api_key;
        desk.page("New API key", &ShownOnce { title: "Your new API key", secret, back: LIST })
    };
    desk.ask(form, issue).await
}

async fn revoke(desk: Desk, id: Segment) -> Result<Response> {
    let (manager, id) = (desk.manager()?, ApiKeyId(id.id(Refusal::ApiKeyNotFound)?));
    let key = desk.app.ledger.api_key(&manager, id).await?;
    let own = if id.0 == manager.caller_id() { " You are signed in with it." } else { "" };
    let form = Form {
        title: "Revoke this API key?".to_owned(),
        facts: vec![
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
        desk.app.ledger.revoke_api_key(&manager, id).await?;
        Ok(go_to("/console/api-keys?done=revoked"))
    };
    desk.ask(form, revoke).await
}
