use askama::Template;
use axum::Router;
use axum::response::Response;
use axum::routing::get;
use ledger_app::Page;
use ledger_app::billing::{InboxState, StripeEventView};

use super::ConsoleSession;
use crate::App;
use crate::error::Result;
use crate::pages::display::FormatDate;

const SHOWN: u32 = 50;

pub fn routes() -> Router<App> {
    Router::new().route("/console/stripe", get(list))
}

#[derive(Template)]
#[template(path = "console/stripe.html")]
struct UnappliedEventsPage {
    page: Page<StripeEventView>,
}

async fn list(session: ConsoleSession) -> Result<Response> {
    let page = session.input.pagination(SHOWN)?;
    let page = session.app.stripe_inbox.list(&session.reader, Some(InboxState::Unapplied), page).await?;
    session.page("Stripe", &UnappliedEventsPage { page })
}
