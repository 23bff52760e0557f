//! The actions that staff take on a license. Each shows a confirmation form first.

use axum::Router;
use axum::response::Response;
use ledger_app::Pagination;
use ledger_app::identity::{Holder, Manager};
use ledger_app::licensing::{LicenseChange, LicenseView};
use ledger_domain::license_key::HoldCause;
use ledger_domain::{LicenseId, Period, PlainDate, Refusal, Status, TermsChange, Timestamp};

use super::ConsoleSession;
use crate::App;
use crate::error::{ApiError, Result};
use crate::extract::{Segment, Segments};
use crate::pages::display::{Badge, Capitalized, LicenseDisplay, TermsDisplay, hold_reason};
use crate::pages::form::{Control, Field, Form};
use crate::pages::input::{any_text, whole_number};
use crate::pages::{form_route, link, redirect};

const RENEWAL_DEFAULT: Period = Period::Days(365);

pub fn routes() -> Router<App> {
    let hold = |status| form_route(move |session, id| set_status(session, id, status));
    Router::new()
        .route("/console/licenses/{id}/suspend", hold(Status::Suspended))
        .route("/console/licenses/{id}/cancel", hold(Status::Cancelled))
        .route("/console/licenses/{id}/resume", hold(Status::Valid))
        .route("/console/licenses/{id}/override/{cause}", form_route(override_hold))
        .route("/console/licenses/{id}/renew", form_route(renew))
        .route("/console/licenses/{id}/dates", form_route(change_dates))
        .route("/console/licenses/{id}/seats", form_route(change_seats))
        .route("/console/licenses/{id}/free/{activation}", form_route(free_seat))
}

/// Loads the license, and starts a form that describes it.
pub(super) async fn load_license(
    session: &ConsoleSession,
    id: &Segment,
) -> Result<(Manager, LicenseView, Form)> {
    let (manager, id) = (session.manager()?, LicenseId(id.id(Refusal::LicenseNotFound)?));
    let (view, _) = session.app.license_queries.get(&manager, id, Pagination::new(Some(1), None)?).await?;
    let summary = vec![
        ("Customer", view.customer().to_owned()),
        ("Product", view.product.name.clone()),
        ("Status", view.phase().label().to_owned()),
        ("Seats", view.license.seats()),
        ("Expires", view.license.expiry()),
    ];
    let form = Form { summary, back: Some(view.key_page()), ..Form::default() };
    Ok((manager, view, form))
}

pub(super) fn redirect_with_notice(view: &LicenseView, notice: &str) -> Result<Response> {
    Ok(redirect(&link(&view.key_page(), &[("done", notice)])))
}

async fn set_status(session: ConsoleSession, id: Segment, status: Status) -> Result<Response> {
    let (manager, view, form) = load_license(&session, &id).await?;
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
            "This lifts your own suspension or cancellation. A hold of Stripe's stays until Stripe lifts it, or you override it.",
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
            Some(session.input.required("reason", any_text)?)
        } else {
            session.input.optional_text("reason")
        };
        let change = LicenseChange { status: Some(status), ..LicenseChange::default() };
        let view = session.app.licenses.amend(&manager, view.license.id, change, reason).await?.view;
        let is_still_held = status == Status::Valid && !view.license.holds.is_empty();
        redirect_with_notice(&view, if is_still_held { "still_held" } else { notice })
    };
    session.handle_form(form, amend).await
}

async fn override_hold(session: ConsoleSession, Segments(id, Segment(cause)): Segments) -> Result<Response> {
    let (manager, view, mut form) = load_license(&session, &id).await?;
    let cause: HoldCause = cause.parse().map_err(|_| ApiError::invalid("hold", "is no cause of a hold"))?;
    form.summary.push(("Hold", hold_reason(&cause).capitalized()));
    let form = Form {
        title: "Override this hold?".to_owned(),
        explanation: "The hold is lifted, and returns only if its cause changes at Stripe. The expiry stays as it is, and \
            nothing changes at Stripe."
            .to_owned(),
        fields: vec![Field::reason().required()],
        submit: "Override",
        ..form
    };
    let lift = async {
        let reason = session.input.required("reason", any_text)?;
        let view = session.app.licenses.override_hold(&manager, view.license.id, cause, reason).await?;
        redirect_with_notice(&view, if view.license.holds.is_empty() { "overridden" } else { "still_held" })
    };
    session.handle_form(form, lift).await
}

async fn renew(session: ConsoleSession, id: Segment) -> Result<Response> {
    let (manager, view, form) = load_license(&session, &id).await?;
    let product = manager.brand().product_by_id(view.product.id).ok();
    let period = product.and_then(|product| product.duration.or(product.updates_days.map(Period::Days)));
    let hint = "Added to its expiry and to the end of its updates, or to now if they have passed.";
    let [count, unit] = Field::new("count", "Renew for", Control::Number)
        .required()
        .hint(hint)
        .period(period.or(Some(RENEWAL_DEFAULT)), &["days", "months", "years"]);
    let form = Form {
        title: "Renew this license".to_owned(),
        fields: vec![count, unit, Field::reason()],
        submit: "Renew",
        ..form
    };
    let renew = async {
        let period =
            session.input.period("count")?.ok_or_else(|| ApiError::invalid("count", "must not be empty"))?;
        let reason = session.input.optional_text("reason");
        redirect_with_notice(
            &session.app.licenses.renew(&manager, view.license.id, period, reason).await?,
            "renewed",
        )
    };
    session.handle_form(form, renew).await
}

async fn change_dates(session: ConsoleSession, id: Segment) -> Result<Response> {
    let (manager, view, form) = load_license(&session, &id).await?;
    let (expires_at, updates_until) = (view.license.expires_at, view.license.updates_until);
    let field = |name, label, end: Option<Timestamp>| {
        Field::new(name, label, Control::Date).value_if(end.map(Timestamp::date))
    };
    let (guard, is_current) = session.guard_against_changes(&(expires_at, updates_until))?;
    let form = Form {
        title: "Change this license's dates".to_owned(),
        fields: vec![
            field("expires_at", "Expires on", expires_at)
                .hint("Leave it empty for lifetime, which also makes a trial a paid license."),
            field("updates_until", "Updates until", updates_until)
                .hint("It gets no release that is published later. Leave it empty for no end."),
            Field::reason(),
            guard,
        ],
        submit: "Change dates",
        ..form
    };
    let amend = async {
        is_current?;
        // A date that was left alone keeps its time of day.
        let moved = |name, old: Option<Timestamp>| {
            let new = session.input.timestamp(name, PlainDate::LastSecond)?;
            Ok::<_, Refusal>(Some(new).filter(|new| new.map(Timestamp::date) != old.map(Timestamp::date)))
        };
        let (expires_at, updates_until) =
            (moved("expires_at", expires_at)?, moved("updates_until", updates_until)?);
        if expires_at.or(updates_until).is_none() {
            return Ok(redirect(&view.key_page()));
        }
        let change = LicenseChange { expires_at, updates_until, ..LicenseChange::default() };
        let reason = session.input.optional_text("reason");
        redirect_with_notice(
            &session.app.licenses.amend(&manager, view.license.id, change, reason).await?.view,
            "dates",
        )
    };
    session.handle_form(form, amend).await
}

async fn change_seats(session: ConsoleSession, id: Segment) -> Result<Response> {
    let (manager, view, form) = load_license(&session, &id).await?;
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
        let seats = match (session.input.number("seat_limit")?, session.input.is_set("unlimited")) {
            // A number that was just typed wins over an "unlimited" box that was ticked already.
            (Some(seats), true) if limit.is_none() => Some(seats),
            (_, true) => None,
            (_, false) => Some(session.input.required("seat_limit", whole_number)?),
        };
        let terms = TermsChange { seat_limit: Some(seats), ..TermsChange::default() };
        let (change, reason) =
            (LicenseChange { terms, ..LicenseChange::default() }, session.input.optional_text("reason"));
        redirect_with_notice(
            &session.app.licenses.amend(&manager, view.license.id, change, reason).await?.view,
            "seats",
        )
    };
    session.handle_form(form, amend).await
}

async fn free_seat(session: ConsoleSession, Segments(id, activation): Segments) -> Result<Response> {
    let (manager, view, mut form) = load_license(&session, &id).await?;
    let activation = activation.id(Refusal::ActivationNotFound)?;
    form.summary
        .insert(0, ("Site", session.app.seats.activation_of(&view, activation).await?.instance_identifier));
    let form = Form {
        title: "Free this seat?".to_owned(),
        explanation: "The site or device is no longer licensed until it is activated again.".to_owned(),
        fields: vec![Field::reason().required()],
        submit: "Free the seat",
        is_destructive: true,
        ..form
    };
    let free = async {
        let reason = session.input.required("reason", any_text)?;
        session.app.seats.deactivate(&Holder::from(&manager), activation, None, Some(reason)).await?;
        redirect_with_notice(&view, "freed")
    };
    session.handle_form(form, free).await
}
