use askama::Template;
use axum::Router;
use axum::response::Response;
use axum::routing::get;
use ledger::{InboxState, Page, StripeEventView};

use super::Desk;
use crate::App;
use crate::error::Result;
use crate::pages::words::Dates;

const SHOWN: u32 = 50;

pub fn routes() -> Router<App> {
    Router::new().route("/console/stripe", get(list))
}

#[derive(Template)]
#[template(path = "console/stripe.html")]
struct Unapplied {
    page: Page<StripeEventView>,
}

async fn list(desk: Desk) -> Result<Response> {
    let page = desk.input.page(SHOWN)?;
    let page = desk.app.ledger.stripe_events(&desk.reader, Some(InboxState::Unapplied), page).await?;
    desk.page("Stripe", &Unapplied { page })
}
