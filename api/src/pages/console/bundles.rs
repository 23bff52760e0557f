use std::collections::BTreeSet;

use axum::Router;
use axum::response::Response;
use ledger_domain::brand::{Brand, Bundle, BundleChange, NewBundle, Product};
use ledger_domain::text;

use super::{ConsoleSession, is_on_sale};
use crate::App;
use crate::error::Result;
use crate::extract::Segment;
use crate::pages::display::{FormatDate, PriceDisplay};
use crate::pages::form::{Control, Field, Form};
use crate::pages::form_route;
use crate::pages::input::any_text;
use crate::pages::notice::Notice;

const LIST: &str = "/console/products";

pub fn routes() -> Router<App> {
    Router::new()
        .route("/console/products/bundles/new", form_route(add))
        .route("/console/products/bundles/{slug}/edit", form_route(edit))
        .route("/console/products/bundles/{slug}/remove", form_route(remove))
}

async fn add(session: ConsoleSession) -> Result<Response> {
    let (manager, input) = (session.manager()?, &session.input);
    let (products, product_slugs) = session.products_field("Products", is_on_sale);
    let form = Form {
        title: "Add a bundle".to_owned(),
        explanation: "Provisioning it puts a license for each of its products on one key.".to_owned(),
        fields: vec![
            Field::new("name", "Name", Control::Text).required().check(text::check_name),
            Field::new("slug", "Slug", Control::Text)
                .required()
                .check(text::check_slug)
                .error_codes(&["BUNDLE_ALREADY_EXISTS"]),
            products.required(),
        ],
        submit: "Save",
        back: Some(LIST.to_owned()),
        ..Form::default()
    };
    let add = async {
        let (name, slug) = (input.required("name", any_text)?, input.required("slug", any_text)?);
        let new = NewBundle { slug, name, product_slugs: product_slugs?, prices: Vec::new() };
        session.app.catalog.add_bundle(&manager, new).await?;
        Notice::of_change("The bundle was added.").on(LIST)
    };
    session.handle_form(form, add).await
}

fn products_of<'brand>(brand: &'brand Brand, bundle: &Bundle) -> impl Iterator<Item = &'brand Product> {
    // In the order of the form's boxes.
    BTreeSet::from_iter(&bundle.product_ids).into_iter().filter_map(|id| brand.products.get(id))
}

async fn edit(session: ConsoleSession, Segment(slug): Segment) -> Result<Response> {
    let (manager, input) = (session.manager()?, &session.input);
    let bundle = manager.brand().bundle(&slug)?;
    let (products, product_slugs) = session.products_field("Products", |product| {
        is_on_sale(product) || bundle.product_ids.contains(&product.id)
    });
    let ticked =
        Vec::from_iter(products_of(manager.brand(), bundle).map(|product| &*product.slug)).join("\n");
    let form = Form {
        title: format!("Edit {}", bundle.name),
        explanation: "This applies to new orders. Licenses that the bundle gave stay as they are.".to_owned(),
        version: bundle.id.to_string(),
        fields: vec![
            Field::new("name", "Name", Control::Text).required().check(text::check_name).value(&bundle.name),
            products.required().value(ticked),
        ],
        submit: "Save",
        back: Some(LIST.to_owned()),
        links: vec![("Its prices".to_owned(), format!("{LIST}/bundles/{slug}/prices"))],
        ..Form::default()
    };
    let save = async {
        let change = BundleChange {
            name: input.optional_text("name"),
            product_slugs: Some(product_slugs?),
            prices: None,
        };
        session.app.catalog.change_bundle(&manager, slug.clone(), change).await?;
        Notice::of_change("Saved.").on(LIST)
    };
    session.handle_form(form, save).await
}

async fn remove(session: ConsoleSession, Segment(slug): Segment) -> Result<Response> {
    let manager = session.manager()?;
    let bundle = manager.brand().bundle(&slug)?;
    let form = Form {
        title: "Remove this bundle?".to_owned(),
        summary: vec![
            ("Name", bundle.name.clone()),
            (
                "Products",
                Vec::from_iter(products_of(manager.brand(), bundle).map(|product| &*product.name)).join(", "),
            ),
            ("Prices", Vec::from_iter(bundle.prices.iter().map(PriceDisplay::summary)).join(", ")),
            ("Added", format!("{} UTC", bundle.created_at.date_time())),
        ],
        version: bundle.id.to_string(),
        explanation:
            "It can no longer be provisioned or bought. Its products, licenses and subscriptions stay."
                .to_owned(),
        submit: "Remove",
        is_destructive: true,
        back: Some(LIST.to_owned()),
        ..Form::default()
    };
    let remove = async {
        session.app.catalog.remove_bundle(&manager, slug.clone()).await?;
        Notice::of_change("The bundle was removed.").on(LIST)
    };
    session.handle_form(form, remove).await
}
