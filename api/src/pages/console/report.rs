//! The report for a date: its first rows on a page, and all rows as a file.

use askama::Template;
use axum::Router;
use axum::extract::State;
use axum::response::Response;
use axum::routing::get;
use ledger_app::history::ReportedLicense;
use ledger_domain::{PlainDate, Timestamp};

use super::ConsoleSession;
use crate::App;
use crate::error::Result;
use crate::extract::Query;
use crate::pages::display::{Badge, FormatDate, FormatNumber, TermsDisplay, customer_label};
use crate::pages::input::none_if_later_today;
use crate::pages::link;
use crate::routes::report::{ReportQuery, report};

const SHOWN: usize = 100;
/// Bounds the preview's work. Keys issued after the date give empty pages, and a log may hold very many of them.
const PAGES_READ_MAX: usize = 50;

pub fn routes() -> Router<App> {
    let download = async |app: State<App>, session: ConsoleSession, query: Query<ReportQuery>| {
        report(app, session.into_caller(), query).await
    };
    Router::new()
        .route("/console/audit/report", get(preview))
        .route("/console/audit/report/file", get(download))
}

#[derive(Template)]
#[template(path = "console/report.html")]
struct ReportPage<'session> {
    date_input: &'session str,
    at: Timestamp,
    licenses: Vec<ReportedLicense>,
    is_complete: bool,
}

impl ReportPage<'_> {
    fn file(&self, format: &str) -> String {
        link("/console/audit/report/file", &[("at", self.date_input), ("format", format)])
    }
}

async fn preview(session: ConsoleSession) -> Result<Response> {
    let at = none_if_later_today(session.input.timestamp("at", PlainDate::End)?, session.app.clock.now());
    let mut report = session.app.history.report(&session.reader, at).await?;
    let (mut licenses, mut is_complete) = (Vec::new(), false);
    for _ in 0..PAGES_READ_MAX {
        match report.next_page().await? {
            Some(page) => licenses.extend(page),
            None => is_complete = true,
        }
        if is_complete || licenses.len() > SHOWN {
            break;
        }
    }
    licenses.truncate(SHOWN);
    session.page(
        "Report",
        &ReportPage { date_input: session.input.text("at"), at: report.at, licenses, is_complete },
    )
}
