//! The actions that staff take on a license. Each shows a confirmation form first.

use axum::Router;
use axum::response::Response;
use ledger_app::Pagination;
use ledger_app::identity::Agent;
use ledger_app::licensing::{LicenseChange, LicenseView};
use ledger_domain::license_key::HoldCause;
use ledger_domain::{
    Instance, LicenseId, Period, Phase, PlainDate, Refusal, SeatCount, Status, TermsChange, Timestamp,
};

use super::ConsoleSession;
use crate::App;
use crate::error::{ApiError, Result};
use crate::extract::{Segment, Segments};
use crate::pages::display::{
    Badge, Capitalized, FormatDate, FormatNumber, LicenseDisplay, TermsDisplay, hold_reason, seat_count,
};
use crate::pages::form::{Control, Field, Form};
use crate::pages::form_route;
use crate::pages::input::{any_text, whole_number};
use crate::pages::notice::Notice;
use crate::pages::seats::{SEATS_ON_HOST_MAX, freed_notice};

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
) -> Result<(Agent, LicenseView, Form)> {
    let id = LicenseId(id.id(Refusal::LicenseNotFound)?);
    let agent = session.agent_for(read_license(session, id).await?.license.license_key_id).await?;
    let view = read_license(session, id).await?;
    let license = &view.license;
    let mut summary = vec![
        ("Customer", view.customer().to_owned()),
        ("Product", view.product.name.clone()),
        ("Status", view.phase().label().to_owned()),
        ("Seats", license.terms.seat_limit.map_or("Unlimited".to_owned(), |limit| limit.with_commas())),
        ("Expires", license.expiry()),
    ];
    summary.extend(license.updates_until.map(|end| ("Updates until", end.day())));
    summary.push(("Last changed", format!("{} UTC", license.updated_at.date_time())));
    let form = Form {
        summary,
        context: vec![("Seats in use", license.seats_used.with_commas())],
        version: license.updated_at.micros().to_string(),
        back: Some(view.key_page()),
        ..Form::default()
    };
    Ok((agent, view, form))
}

async fn read_license(session: &ConsoleSession, id: LicenseId) -> Result<LicenseView> {
    Ok(session.app.license_queries.get(&session.reader, id, Pagination::new(Some(1), None)?).await?.0)
}

/// Leads to the key with a notice of a change that was meant to help, and says so if the license still does not work.
pub(super) fn tell_change(view: &LicenseView, text: impl Into<String>) -> Result<Response> {
    let caveat = match view.phase() {
        Phase::Active | Phase::Grace => None,
        phase => Some(format!("The license is {}, so it cannot be used.", phase.label().to_lowercase())),
    };
    Notice::of_change(text).but(caveat).on(&view.key_page())
}

async fn set_status(session: ConsoleSession, id: Segment, status: Status) -> Result<Response> {
    let (agent, view, form) = load_license(&session, &id).await?;
    let (submit, notice, explanation) = match status {
        Status::Suspended => (
            "Suspend",
            "Your staff's hold on the license is now a suspension.",
            "It stops working until it is resumed. Its sites keep their seats.",
        ),
        Status::Cancelled => (
            "Cancel the license",
            "The license is cancelled.",
            "It stops working. A subscription at Stripe goes on billing until it is cancelled there.",
        ),
        Status::Valid => (
            "Resume",
            "Your staff's hold was lifted.",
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
        let view = session.app.licenses.amend(&agent, view.license.id, change, reason).await?.view;
        match view.license.status == status && is_destructive {
            true => Notice::of_change(format!("The license is {status}.")).on(&view.key_page()),
            false => tell_change(&view, notice),
        }
    };
    session.handle_form(form, amend).await
}

async fn override_hold(session: ConsoleSession, Segments(id, Segment(cause)): Segments) -> Result<Response> {
    let (agent, view, mut form) = load_license(&session, &id).await?;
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
        let view = session.app.licenses.override_hold(&agent, view.license.id, cause, reason).await?;
        tell_change(&view, "The hold was overridden.")
    };
    session.handle_form(form, lift).await
}

async fn renew(session: ConsoleSession, id: Segment) -> Result<Response> {
    let (agent, view, form) = load_license(&session, &id).await?;
    let product = agent.brand().product_by_id(view.product.id).ok();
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
        let view = session.app.licenses.renew(&agent, view.license.id, period, reason).await?;
        let until = view.license.expires_at.or(view.license.updates_until).unwrap_or_default();
        tell_change(&view, format!("The license was renewed, until {}.", until.day()))
    };
    session.handle_form(form, renew).await
}

async fn change_dates(session: ConsoleSession, id: Segment) -> Result<Response> {
    let (agent, view, form) = load_license(&session, &id).await?;
    let (expires_at, updates_until) = (view.license.expires_at, view.license.updates_until);
    let field = |name, label, end: Option<Timestamp>| {
        Field::new(name, label, Control::Date).value_if(end.map(Timestamp::date))
    };
    let form = Form {
        title: "Change this license's dates".to_owned(),
        fields: vec![
            field("expires_at", "Expires on", expires_at)
                .hint("Leave it empty for lifetime, which also makes a trial a paid license."),
            field("updates_until", "Updates until", updates_until)
                .hint("It gets no release that is published later. Leave it empty for no end."),
            Field::reason(),
        ],
        submit: "Change dates",
        ..form
    };
    let amend = async {
        // A date that was left alone keeps its time of day.
        let moved = |name, old: Option<Timestamp>| {
            let new = session.input.timestamp(name, PlainDate::LastSecond)?;
            Ok::<_, Refusal>(Some(new).filter(|new| new.map(Timestamp::date) != old.map(Timestamp::date)))
        };
        let (expires_at, updates_until) =
            (moved("expires_at", expires_at)?, moved("updates_until", updates_until)?);
        let change = LicenseChange { expires_at, updates_until, ..LicenseChange::default() };
        let reason = session.input.optional_text("reason");
        tell_change(
            &session.app.licenses.amend(&agent, view.license.id, change, reason).await?.view,
            "The dates were changed.",
        )
    };
    session.handle_form(form, amend).await
}

async fn change_seats(session: ConsoleSession, id: Segment) -> Result<Response> {
    let (agent, view, form) = load_license(&session, &id).await?;
    let limit = view.license.terms.seat_limit;
    let hint = "Fewer than are in use evicts nobody, and blocks new activations.";
    let form = Form {
        title: "Change the number of seats".to_owned(),
        fields: vec![
            Field::new("seat_limit", "Seats", Control::Number).value_if(limit).hint(hint),
            Field::new("unlimited", "Unlimited seats", Control::Check)
                .part_of("seat_limit")
                .checked(limit.is_none()),
            Field::reason(),
        ],
        submit: "Change seats",
        ..form
    };
    let amend =
        async {
            let seats = match (session.input.number("seat_limit")?, session.input.is_set("unlimited")) {
                // A number that was just typed wins over an "unlimited" box that was ticked already.
                (Some(seats), true) if limit.is_none() => Some(seats),
                (Some(seats), true) if Some(seats) != limit => {
                    return Err(ApiError::invalid(
                        "seat_limit",
                        "contradicts “Unlimited seats”; clear one of the two",
                    ));
                }
                (_, true) => None,
                (_, false) => Some(session.input.required("seat_limit", whole_number)?),
            };
            let terms = TermsChange { seat_limit: Some(seats), ..TermsChange::default() };
            let (change, reason) =
                (LicenseChange { terms, ..LicenseChange::default() }, session.input.optional_text("reason"));
            let LicenseView { license, .. } =
                session.app.licenses.amend(&agent, view.license.id, change, reason).await?.view;
            let is_over = seats.is_some_and(|seats| license.seats_used > seats);
            Notice::of_change(format!("The license now has {}.", seat_count(SeatCount::of_limit(seats))))
                .but(is_over.then(|| {
                    format!("It is over that limit, with {} in use.", license.seats_used.with_commas())
                }))
                .on(&view.key_page())
        };
    session.handle_form(form, amend).await
}

async fn free_seat(session: ConsoleSession, Segments(id, activation): Segments) -> Result<Response> {
    let (agent, view, mut form) = load_license(&session, &id).await?;
    let activation = activation.id(Refusal::ActivationNotFound)?;
    let seat = session.app.seats.activation_of(&view, activation).await?;
    let freed = async || {
        let (key, site) = (
            view.license.license_key_id,
            Instance::parse(&seat.instance_identifier).map_err(ApiError::internal)?,
        );
        let on_host =
            session.app.license_queries.seats_on_host(&agent, key, &site, SEATS_ON_HOST_MAX).await?;
        freed_notice(&seat, &on_host, &read_license(&session, view.license.id).await?.license)
            .on(&view.key_page())
    };
    if seat.deactivated_at.is_some() {
        return freed().await;
    }
    form.summary.insert(0, ("Site", seat.instance_identifier.clone()));
    form.summary.extend(seat.offline_until.map(|until| ("Offline until", until.date_time())));
    let form = Form {
        title: "Free this seat?".to_owned(),
        explanation: match seat.offline_until {
            Some(_) => "The seat can be used elsewhere at once.".to_owned(),
            None => "The site or device is no longer licensed until it is activated again.".to_owned(),
        },
        warning: seat.offline_until.map(|until| {
            format!(
                "This machine has no network, so it can go on working until {} UTC, beside whoever takes its seat. \
                Unless it is lost or broken, ask for its return file instead.",
                until.date_time()
            )
        }),
        fields: vec![Field::reason().required()],
        submit: "Free the seat",
        is_destructive: true,
        ..form
    };
    let free = async {
        let reason = session.input.required("reason", any_text)?;
        session.app.seats.reclaim(&agent, activation, Some(reason)).await?;
        freed().await
    };
    session.handle_form(form, free).await
}
