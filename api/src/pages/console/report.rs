//! The report for a date: its start on a page, and all of it as a file.

use askama::Template;
use axum::Router;
use axum::extract::State;
use axum::response::Response;
use axum::routing::get;
use ledger::ReportedLicense;
use ledger_domain::{PlainDate, Timestamp};

use super::Desk;
use crate::App;
use crate::error::Result;
use crate::extract::Query;
use crate::pages::input::unless_later_today;
use crate::pages::link;
use crate::pages::words::{Badge, Dates, ERASED_CUSTOMER, Grouped, Terms};
use crate::routes::report::{Wanted, report};

const SHOWN: usize = 100;
/// Keys that are younger than the date give empty pages, and a page must not wait for a whole log of them.
const PAGES_READ_MAX: usize = 50;

pub fn routes() -> Router<App> {
    let download = async |app: State<App>, desk: Desk, wanted: Query<Wanted>| {
        report(app, desk.into_caller(), wanted).await
    };
    Router::new()
        .route("/console/audit/report", get(preview))
        .route("/console/audit/report/file", get(download))
}

#[derive(Template)]
#[template(path = "console/report.html")]
struct Preview<'desk> {
    asked: &'desk str,
    at: Timestamp,
    licenses: Vec<ReportedLicense>,
    is_whole: bool,
}

impl Preview<'_> {
    fn file(&self, format: &str) -> String {
        link("/console/audit/report/file", &[("at", self.asked), ("format", format)])
    }
}

async fn preview(desk: Desk) -> Result<Response> {
    let at = unless_later_today(desk.input.instant("at", PlainDate::End)?, desk.app.ledger.now());
    let mut report = desk.app.ledger.report(&desk.reader, at).await?;
    let (mut licenses, mut is_whole) = (Vec::new(), false);
    for _ in 0..PAGES_READ_MAX {
        match report.next_page().await? {
            Some(page) => licenses.extend(page),
            None => is_whole = true,
        }
        if is_whole || licenses.len() > SHOWN {
            break;
        }
    }
    licenses.truncate(SHOWN);
    desk.page("Report", &Preview { asked: desk.input.text("at"), at: report.at, licenses, is_whole })
}
