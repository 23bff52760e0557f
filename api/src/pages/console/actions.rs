//! What support staff do to a license. Each asks first.

use axum::Router;
use axum::response::Response;
use ledger::{Holder, LicenseChange, LicenseView, Manager, PageRequest};
use ledger_domain::{LicenseId, Refusal, Status, TermsChange};

use super::Desk;
use crate::App;
use crate::error::Result;
use crate::extract::{Segment, Segments};
use crate::pages::form::{Control, Field, Form};
use crate::pages::input::{any_text, whole_number};
use crate::pages::words::{Badge, Listed, Terms};
use crate::pages::{asks, go_to, link};

const RENEWAL_DAYS_DEFAULT: u32 = 365;

pub fn routes() -> Router<App> {
    let hold = |status| asks(move |desk, id| set_status(desk, id, status));
    Router::new()
        .route("/console/licenses/{id}/suspend", hold(Status::Suspended))
        .route("/console/licenses/{id}/cancel", hold(Status::Cancelled))
        .route("/console/licenses/{id}/resume", hold(Status::Valid))
        .route("/console/licenses/{id}/renew", asks(renew))
        .route("/console/licenses/{id}/seats", asks(change_seats))
        .route("/console/licenses/{id}/free/{activation}", asks(free_seat))
}

/// With a form that says which license it is about.
async fn license(desk: &Desk, id: &Segment) -> Result<(Manager, LicenseView, Form)> {
    let (manager, id) = (desk.manager()?, LicenseId(id.id(Refusal::LicenseNotFound)?));
    let (view, _) = desk.app.ledger.license(&manager, id, PageRequest::new(Some(1), None)?).await?;
    let facts = vec![
        ("Customer", view.customer().to_owned()),
        ("Product", view.product.name.clone()),
        ("Status", view.phase().label().to_owned()),
        ("Seats", view.license.seats()),
        ("Expires", view.license.expiry()),
    ];
    let form = Form { facts, back: Some(view.key_page()), ..Form::default() };
    Ok((manager, view, form))
}

fn done(view: &LicenseView, notice: &str) -> Result<Response> {
    Ok(go_to(&link(&view.key_page(), &[("done", notice)])))
}

async fn set_status(desk: Desk, id: Segment, status: Status) -> Result<Response> {
    let (manager, view, form) = license(&desk, &id).await?;
    let (submit, notice, explanation) = match status {
        Status::Suspended => {
            ("Suspend", "suspended", "It stops working until it is resumed. Its sites keep their seats.")
        }
        Status::Cancelled => (
            "Cancel the license",
            "cancelled",
            "It stops working. A subscription at Stripe goes on billing until it is cancelled there.",
        ),
        Status::Valid => (
            "Resume",
            "resumed",
            "This lifts your own suspension or cancellation. A hold for non-payment or a chargeback stays until Stripe lifts it.",
        ),
    };
    let is_destructive = status != Status::Valid;
    let form = Form {
        title: format!("{} this license?", submit.split(' ').next().unwrap_or(submit)),
        explanation: explanation.to_owned(),
        fields: vec![if is_destructive { Field::reason().required() } else { Field::reason() }],
        submit,
        is_destructive,
        ..form
    };
    let amend = async {
        let reason = if is_destructive {
            Some(desk.input.required("reason", any_text)?)
        } else {
            desk.input.given("reason")
        };
        let change = LicenseChange { status: Some(status), ..LicenseChange::default() };
        done(&desk.app.ledger.amend(&manager, view.license.id, change, reason).await?, notice)
    };
    desk.ask(form, amend).await
}

async fn renew(desk: Desk, id: Segment) -> Result<Response> {
    let (manager, view, form) = license(&desk, &id).await?;
    let product = manager.brand().product_by_id(view.product.id).ok();
    let days = product.and_then(|product| product.duration_days).unwrap_or(RENEWAL_DAYS_DEFAULT);
    let days = Field::new("days", "Days", Control::Number).value(days).required();
    let form = Form {
        title: "Renew this license".to_owned(),
        fields: vec![days.hint("Counted from its expiry, or from now if that has passed."), Field::reason()],
        submit: "Renew",
        ..form
    };
    let renew = async {
        let (days, reason) = (desk.input.required("days", whole_number)?, desk.input.given("reason"));
        done(&desk.app.ledger.renew(&manager, view.license.id, days, reason).await?, "renewed")
    };
    desk.ask(form, renew).await
}

async fn change_seats(desk: Desk, id: Segment) -> Result<Response> {
    let (manager, view, form) = license(&desk, &id).await?;
    let limit = view.license.terms.seat_limit;
    let hint = "Fewer than are in use evicts nobody, and blocks new activations.";
    let form = Form {
        title: "Change the number of seats".to_owned(),
        fields: vec![
            Field::new("seat_limit", "Seats", Control::Number).value_if(limit).hint(hint),
            Field::new("unlimited", "Unlimited seats", Control::Check).checked(limit.is_none()),
            Field::reason(),
        ],
        submit: "Change seats",
        ..form
    };
    let amend = async {
        let seats = match (desk.input.number("seat_limit")?, desk.input.is_set("unlimited")) {
            // A number that was just typed says more than a box that was left as it was.
            (Some(seats), true) if limit.is_none() => Some(seats),
            (_, true) => None,
            (_, false) => Some(desk.input.required("seat_limit", whole_number)?),
        };
        let terms = TermsChange { seat_limit: Some(seats), ..TermsChange::default() };
        let (change, reason) =
            (LicenseChange { terms, ..LicenseChange::default() }, desk.input.given("reason"));
        done(&desk.app.ledger.amend(&manager, view.license.id, change, reason).await?, "seats")
    };
    desk.ask(form, amend).await
}

async fn free_seat(desk: Desk, Segments(id, activation): Segments) -> Result<Response> {
    let (manager, view, mut form) = license(&desk, &id).await?;
    let activation = activation.id(Refusal::ActivationNotFound)?;
    form.facts
        .insert(0, ("Site", desk.app.ledger.activation_of(&view, activation).await?.instance_identifier));
    let form = Form {
        title: "Free this seat?".to_owned(),
        explanation: "The site or device is no longer licensed until it is activated again.".to_owned(),
        fields: vec![Field::reason().required()],
        submit: "Free the seat",
        is_destructive: true,
        ..form
    };
    let free = async {
        let reason = desk.input.required("reason", any_text)?;
        desk.app.ledger.deactivate(&Holder::from(&manager), activation, None, Some(reason)).await?;
        done(&view, "freed")
    };
    desk.ask(form, free).await
}
