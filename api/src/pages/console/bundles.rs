use axum::Router;
use axum::response::Response;
use ledger_domain::brand::NewBundle;

use super::ConsoleSession;
use crate::App;
use crate::error::Result;
use crate::extract::Segment;
use crate::pages::form::{Control, Field, Form};
use crate::pages::input::any_text;
use crate::pages::{form_route, redirect};

pub fn routes() -> Router<App> {
    Router::new()
        .route("/console/products/bundles/new", form_route(add))
        .route("/console/products/bundles/{slug}/remove", form_route(remove))
}

async fn add(session: ConsoleSession) -> Result<Response> {
    let (manager, input) = (session.manager()?, &session.input);
    let (products, product_slugs) = session.products_field("Products");
    let form = Form {
        title: "Add a bundle".to_owned(),
        explanation: "Provisioning it puts a license for each of its products on one key.".to_owned(),
        fields: vec![
            Field::new("name", "Name", Control::Text).required(),
            Field::new("slug", "Slug", Control::Text).required().error_codes(&["BUNDLE_ALREADY_EXISTS"]),
            products,
        ],
        submit: "Save",
        back: Some("/console/products".to_owned()),
        ..Form::default()
    };
    let add = async {
        let (name, slug) = (input.required("name", any_text)?, input.required("slug", any_text)?);
        let new = NewBundle { slug, name, product_slugs: product_slugs?, prices: Vec::new() };
        session.app.catalog.add_bundle(&manager, new).await?;
        Ok(redirect("/console/products?done=saved"))
    };
    session.handle_form(form, add).await
}

async fn remove(session: ConsoleSession, Segment(slug): Segment) -> Result<Response> {
    let manager = session.manager()?;
    let form = Form {
        title: format!("Remove {}?", manager.brand().bundle(&slug)?.name),
        explanation:
            "It can no longer be provisioned or bought. Its products, licenses and subscriptions stay."
                .to_owned(),
        submit: "Remove",
        is_destructive: true,
        back: Some("/console/products".to_owned()),
        ..Form::default()
    };
    let remove = async {
        session.app.catalog.remove_bundle(&manager, slug.clone()).await?;
        Ok(redirect("/console/products?done=removed"))
    };
    session.handle_form(form, remove).await
}
