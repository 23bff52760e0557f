use axum::Router;
use axum::response::Response;
use ledger_domain::brand::NewBundle;

use super::ConsoleSession;
use crate::App;
use crate::error::{ApiError, Result};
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
    let (products, product_slugs) = match session.product_options() {
        Some(products) => {
            (Field::new("product_slugs", "Products", Control::Checks(products)), input.all("product_slugs"))
        }
        None => (
            Field::new("product_slugs", "Products", Control::Lines).hint("One slug on each line."),
            input.lines("product_slugs"),
        ),
    };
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
        if let Some(unknown) = product_slugs.iter().find(|slug| manager.brand().product(slug).is_err()) {
            return Err(ApiError::invalid("product_slugs", format!("no product has the slug {unknown}")));
        }
        session.app.catalog.add_bundle(&manager, NewBundle { slug, name, product_slugs }).await?;
        Ok(redirect("/console/products?done=saved"))
    };
    session.handle_form(form, add).await
}

async fn remove(session: ConsoleSession, Segment(slug): Segment) -> Result<Response> {
    let manager = session.manager()?;
    let form = Form {
        title: format!("Remove {}?", manager.brand().bundle(&slug)?.name),
        explanation: "It can no longer be provisioned. Its products, and the licenses that it gave, stay."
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
