//! Purchases: what was paid at Stripe, what it gave, and its alerts.

use askama::Template;
use axum::Router;
use axum::response::Response;
use axum::routing::get;
use ledger_app::Page;
use ledger_app::billing::{PurchaseFilter, PurchaseView};
use ledger_domain::purchase::{Bill, PaidItem};
use ledger_domain::{KeyId, Refusal};

use super::ConsoleSession;
use crate::App;
use crate::error::Result;
use crate::extract::Segment;
use crate::pages::display::{Capitalized, FormatDate, PurchaseDisplay, amount_of};
use crate::pages::form::{Field, Form};
use crate::pages::input::{Input, any_text};
use crate::pages::notice::Notice;
use crate::pages::{form_route, link};

const SHOWN: u32 = 25;

pub fn routes() -> Router<App> {
    Router::new()
        .route("/console/stripe/purchases", get(list))
        .route("/console/stripe/purchases/{id}", get(show))
        .route("/console/stripe/purchases/{id}/grant", form_route(grant))
        .route("/console/stripe/purchases/{id}/dismiss", form_route(dismiss))
}

#[derive(Template)]
#[template(path = "console/purchases.html")]
struct PurchasesPage<'session> {
    session: &'session ConsoleSession,
    purchases: Page<PurchaseView>,
}

impl PurchasesPage<'_> {
    fn link_to(&self, path: &str, cursor: &str) -> String {
        let kept = |name| (name, self.session.input.text(name));
        link(path, &[kept("key"), kept("alerts"), ("cursor", cursor)])
    }
}

pub(super) fn filter(input: &Input) -> Result<PurchaseFilter, Refusal> {
    let key = input.optional("key", |id| id.parse().map(KeyId).map_err(|_| "is no key's id".to_owned()))?;
    Ok(PurchaseFilter { key, has_open_alerts: input.is_set("alerts") })
}

async fn list(session: ConsoleSession) -> Result<Response> {
    let (input, filter) = (&session.input, filter(&session.input)?);
    let purchases =
        session.app.purchase_queries.list(&session.reader, filter, input.pagination(SHOWN)?).await?;
    session.page("Purchases", &PurchasesPage { session: &session, purchases })
}

#[derive(Template)]
#[template(path = "console/purchase.html")]
struct PurchasePage<'session> {
    session: &'session ConsoleSession,
    purchase: PurchaseView,
}

impl PurchasePage<'_> {
    fn outcome(item: &PaidItem) -> String {
        item.state().replace('_', " ").capitalized()
    }

    fn state(bill: &Bill) -> String {
        let dispute = bill.dispute.map(|state| format!(", dispute: {}", format!("{state:?}").to_lowercase()));
        format!("{}{}", <&str>::from(bill.state).capitalized(), dispute.unwrap_or_default())
    }

    /// The total, tax, discount and refunds.
    fn amounts(bill: &Bill) -> [String; 4] {
        let Some(amounts) = &bill.amounts else { return ["Not known", "", "", ""].map(str::to_owned) };
        [amounts.total, amounts.tax, amounts.discount, bill.refunded]
            .map(|part| amount_of(part, &amounts.currency))
    }
}

async fn show(session: ConsoleSession, Segment(id): Segment) -> Result<Response> {
    let purchase = session.app.purchase_queries.get(&session.reader, &id).await?;
    session.page("Purchase", &PurchasePage { session: &session, purchase })
}

async fn grant(session: ConsoleSession, Segment(id): Segment) -> Result<Response> {
    let manager = session.manager()?;
    let purchase = session.app.purchase_queries.get(&manager, &id).await?;
    let withheld =
        purchase.items.iter().filter(|item| item.is_withheld).filter_map(|item| item.listing.as_ref());
    let form = Form {
        title: "Grant what was withheld?".to_owned(),
        summary: withheld.map(|listing| ("Item", listing.slug.clone())).collect(),
        explanation: "Each is licensed on the purchase's key, and the customer is mailed. If you have made up for it by \
            hand, dismiss the alert instead."
            .to_owned(),
        submit: "Grant",
        back: Some(purchase.console_page()),
        ..Form::default()
    };
    let grant = async {
        session.app.purchases.grant_withheld(&manager, &purchase.stripe_id).await?;
        Notice::of_change("The items are no longer withheld.").on(&purchase.console_page())
    };
    session.handle_form(form, grant).await
}

async fn dismiss(session: ConsoleSession, Segment(id): Segment) -> Result<Response> {
    let manager = session.manager()?;
    let purchase = session.app.purchase_queries.get(&manager, &id).await?;
    let form = Form {
        title: "Dismiss these alerts?".to_owned(),
        summary: purchase.alerts.iter().map(|alert| ("Alert", alert.to_string())).collect(),
        explanation: "This changes no license.".to_owned(),
        fields: vec![Field::reason().hint("Kept in the log.").required()],
        submit: "Dismiss",
        back: Some(purchase.console_page()),
        ..Form::default()
    };
    let dismiss = async {
        let reason = session.input.required("reason", any_text)?;
        session.app.purchases.dismiss_alerts(&manager, &purchase.stripe_id, reason).await?;
        Notice::of_change("The alerts are dismissed.").on(&purchase.console_page())
    };
    session.handle_form(form, dismiss).await
}
