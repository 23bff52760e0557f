//! Correcting what the brand has said of a license's order.

use axum::Router;
use axum::response::Response;
use ledger_app::licensing::{LicenseChange, OrderView};
use ledger_domain::license_key::OrderCorrection;
use ledger_domain::{Metadata, text};

use super::ConsoleSession;
use super::actions::load_license;
use super::licenses::{source, source_choice};
use crate::App;
use crate::error::{ApiError, Result};
use crate::extract::Segment;
use crate::pages::display::LicenseDisplay;
use crate::pages::form::{Control, Field, Form};
use crate::pages::form_route;
use crate::pages::notice::Notice;

pub fn routes() -> Router<App> {
    Router::new().route("/console/licenses/{id}/order", form_route(correct))
}

async fn correct(session: ConsoleSession, id: Segment) -> Result<Response> {
    let ((agent, view, form), input) = (load_license(&session, &id).await?, &session.input);
    let old: OrderView =
        view.order.clone().ok_or_else(|| ApiError::internal("a license was read without its order"))?;
    let old_metadata = old.metadata.as_ref().map(Metadata::as_json);
    let form = Form {
        title: "Correct this license's order".to_owned(),
        fields: vec![
            Field::new("order_ref", "Order", Control::Text)
                .value_if(old.order_ref.as_ref())
                .check(text::check_name),
            Field::new("source", "Source", source_choice()).value(old.source),
            Field::new("metadata", "Metadata", Control::Lines).value_if(old_metadata).hint("A JSON object."),
            Field::reason(),
        ],
        submit: "Save",
        ..form
    };
    let correct = async {
        let order_ref = input.optional_text("order_ref");
        let order = OrderCorrection {
            source: source(input)?,
            order_ref: Some(order_ref.clone()),
            metadata: Some(input.optional("metadata", |json| Metadata::parse(&json.replace("\r\n", "\n")))?),
        };
        let change = LicenseChange { order, ..LicenseChange::default() };
        let view = session
            .app
            .licenses
            .amend(&agent, view.license.id, change, input.optional_text("reason"))
            .await?
            .view;
        let is_kept =
            order_ref.is_none() && view.order.as_ref().is_some_and(|order| order.order_ref.is_some());
        Notice::of_change("The order was corrected.")
            .but(is_kept.then_some("An imported license keeps its order's id from the old system."))
            .on(&view.key_page())
    };
    session.handle_form(form, correct).await
}
