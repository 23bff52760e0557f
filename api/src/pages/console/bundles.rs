use axum::Router;
use axum::response::Response;
use ledger_domain::brand::NewBundle;

use super::Desk;
use crate::App;
use crate::error::Result;
use crate::extract::Segment;
use crate::pages::form::{Control, Field, Form};
use crate::pages::input::any_text;
use crate::pages::{asks, go_to};

pub fn routes() -> Router<App> {
    Router::new()
        .route("/console/products/bundles/new", asks(add))
        .route("/console/products/bundles/{slug}/remove", asks(remove))
}

async fn add(desk: Desk) -> Result<Response> {
    let (manager, input) = (desk.manager()?, &desk.input);
    let form = Form {
        title: "Add a bundle".to_owned(),
        explanation: "Provisioning it puts a license for each of its products on one key.".to_owned(),
        fields: vec![
            Field::new("name", "Name", Control::Text).required(),
            Field::new("slug", "Slug", Control::Text).required().blamed_for(&["BUNDLE_ALREADY_EXISTS"]),
            Field::new("product_slugs", "Products", Control::Checks(desk.product_choice())),
        ],
        submit: "Save",
        back: Some("/console/products".to_owned()),
        ..Form::default()
    };
    let add = async {
        let (name, slug) = (input.required("name", any_text)?, input.required("slug", any_text)?);
        desk.app
            .ledger
            .add_bundle(&manager, NewBundle { slug, name, product_slugs: input.all("product_slugs") })
            .await?;
        Ok(go_to("/console/products?done=saved"))
    };
    desk.ask(form, add).await
}

async fn remove(desk: Desk, Segment(slug): Segment) -> Result<Response> {
    let manager = desk.manager()?;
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
        desk.app.ledger.remove_bundle(&manager, slug.clone()).await?;
        Ok(go_to("/console/products?done=removed"))
    };
    desk.ask(form, remove).await
}
