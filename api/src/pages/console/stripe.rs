//! What needs attention at Stripe: events that could not be applied, the check of the account, and the settings.

use askama::Template;
use axum::Router;
use axum::response::Response;
use axum::routing::{get, post};
use ledger_app::billing::{InboxState, PurchaseFilter, PurchaseView, StripeEventView};
use ledger_app::catalog::SettingsChange;
use ledger_app::{Page, Pagination};
use ledger_domain::brand::BillingSettingsChange;
use ledger_integrations::stripe::{Finding, Verdict};

use super::ConsoleSession;
use crate::App;
use crate::error::Result;
use crate::extract::Segment;
use crate::pages::display::{Capitalized, FormatDate, PurchaseDisplay, path_segment};
use crate::pages::form::{Control, Field, Form};
use crate::pages::form_route;
use crate::pages::input::any_text;
use crate::pages::notice::Notice;

const PAGE: &str = "/console/stripe";
const EVENTS_SHOWN: u32 = 50;
const PURCHASES_SHOWN: u32 = 10;

pub fn routes() -> Router<App> {
    Router::new()
        .route(PAGE, get(list))
        .route("/console/stripe/events/{id}/retry", post(retry))
        .route("/console/stripe/events/{id}/dismiss", form_route(dismiss))
        .route("/console/stripe/check", get(check))
        .route("/console/stripe/settings", form_route(change_settings))
}

#[derive(Template)]
#[template(path = "console/stripe.html")]
struct StripePage<'session> {
    session: &'session ConsoleSession,
    /// The newest that have an alert.
    purchases: Page<PurchaseView>,
    shows_dismissed: bool,
    page: Page<StripeEventView>,
}

impl StripePage<'_> {
    fn path_of(event: &StripeEventView) -> String {
        format!("{PAGE}/events/{}", path_segment(&event.event_id))
    }
}

async fn list(session: ConsoleSession) -> Result<Response> {
    let (app, reader, shows_dismissed) = (&session.app, &session.reader, session.input.is_set("dismissed"));
    let state = if shows_dismissed { InboxState::Dismissed } else { InboxState::Unapplied };
    let page = app.stripe_inbox.list(reader, Some(state), session.input.pagination(EVENTS_SHOWN)?).await?;
    let filter = PurchaseFilter { has_open_alerts: true, ..PurchaseFilter::default() };
    let purchases =
        app.purchase_queries.list(reader, filter, Pagination::new(Some(PURCHASES_SHOWN), None)?).await?;
    session.page("Stripe", &StripePage { session: &session, purchases, shows_dismissed, page })
}

async fn retry(session: ConsoleSession, Segment(id): Segment) -> Result<Response> {
    let notice = match session.app.settings.stripe_inbox.retry(&session.manager()?, &id).await?.state {
        InboxState::Pending => {
            Notice::plain("The event is queued. If it cannot be applied, it is listed here again.")
        }
        InboxState::Unapplied | InboxState::Dismissed => {
            Notice::plain("The event was tried again, and still cannot be applied.").warning()
        }
        InboxState::Applied => Notice::plain("The event is applied."),
        InboxState::Ignored | InboxState::Erased => {
            Notice::plain("The event turned out to change no license.")
        }
    };
    notice.on(PAGE)
}

async fn dismiss(session: ConsoleSession, Segment(id): Segment) -> Result<Response> {
    let (manager, inbox) = (session.manager()?, &session.app.stripe_inbox);
    let event = inbox.get(&manager, &id).await?;
    let form = Form {
        title: "Dismiss this event?".to_owned(),
        summary: vec![
            ("Event", format!("{} {}", event.kind, event.event_id)),
            ("Cause", event.reason.unwrap_or_default()),
        ],
        explanation: "It is no longer tried or counted as waiting. You can still retry it later.".to_owned(),
        fields: vec![Field::reason().hint("Shown with the event, to staff and auditors.").required()],
        submit: "Dismiss",
        back: Some(PAGE.to_owned()),
        ..Form::default()
    };
    let dismiss = async {
        inbox.dismiss(&manager, &id, &session.input.required("reason", any_text)?).await?;
        Notice::plain("The event is dismissed.").on(PAGE)
    };
    session.handle_form(form, dismiss).await
}

#[derive(Template)]
#[template(path = "console/stripe_check.html")]
struct CheckPage {
    findings: Vec<Finding>,
}

impl CheckPage {
    fn has_problems(&self) -> bool {
        self.findings.iter().any(Finding::is_problem)
    }

    fn css_class(finding: &Finding) -> &'static str {
        match finding.verdict {
            Verdict::Ok => "active",
            Verdict::Warning => "grace",
            Verdict::Problem => "cancelled",
        }
    }
}

async fn check(session: ConsoleSession) -> Result<Response> {
    let mut findings = session.app.check_stripe_account(&session.manager()?).await?;
    findings.sort_by_key(|finding| std::cmp::Reverse(finding.verdict));
    session.page("Stripe account", &CheckPage { findings })
}

async fn change_settings(session: ConsoleSession) -> Result<Response> {
    let (manager, input) = (session.manager()?, &session.input);
    let settings = manager.brand().billing;
    let switch = |name, label, is_on, hint| Field::new(name, label, Control::Check).checked(is_on).hint(hint);
    let form = Form {
        title: "Selling through Stripe".to_owned(),
        explanation:
            "The first three apply to the checkouts that this server makes. A payment link has its own."
                .to_owned(),
        fields: vec![
            switch(
                "automatic_tax",
                "Add tax with Stripe Tax",
                settings.automatic_tax,
                "Set it up at Stripe first, or checkouts fail.",
            ),
            switch("collect_tax_ids", "Ask businesses for a tax id", settings.collect_tax_ids, ""),
            switch("promotion_codes", "Take promotion codes", settings.promotion_codes, ""),
            switch(
                "access_while_paused",
                "Keep licenses working while collection is paused",
                settings.access_while_paused,
                "Otherwise they end with the time that was paid. Each follows this from its subscription's next event.",
            ),
        ],
        submit: "Save",
        back: Some(PAGE.to_owned()),
        ..Form::default()
    };
    let save = async {
        let billing = BillingSettingsChange {
            automatic_tax: Some(input.is_set("automatic_tax")),
            collect_tax_ids: Some(input.is_set("collect_tax_ids")),
            promotion_codes: Some(input.is_set("promotion_codes")),
            access_while_paused: Some(input.is_set("access_while_paused")),
        };
        session
            .app
            .catalog
            .change_settings(&manager, SettingsChange { billing, ..SettingsChange::default() })
            .await?;
        Notice::of_change("Saved.").on(PAGE)
    };
    session.handle_form(form, save).await
}
