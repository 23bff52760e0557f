use std::collections::BTreeMap;

use askama::Template;
use axum::Router;
use axum::response::Response;
use axum::routing::get;
use chrono::{Days, NaiveDate};
use ledger_app::history::{AnalyticsReport, DayFigures, EXPIRING_WITHIN_DAYS};
use ledger_app::licensing::LicenseView;
use ledger_domain::BrandId;

use super::ConsoleSession;
use crate::App;
use crate::error::Result;
use crate::pages::chart::Chart;
use crate::pages::display::{Badge, FormatDate, FormatNumber, LicenseDisplay, TermsDisplay};

const PERIODS: [(u64, &str); 3] = [(30, "30 days"), (90, "90 days"), (365, "12 months")];

pub fn routes() -> Router<App> {
    Router::new().route("/console/overview", get(overview))
}

#[derive(Template)]
#[template(path = "console/overview.html")]
struct OverviewPage<'figures> {
    days: u64,
    charts: Vec<Chart>,
    /// How many were started in the period, and how many of those have been bought since.
    trials: (i64, i64),
    figures: &'figures AnalyticsReport,
    brand: BrandId,
    licenses: &'figures [LicenseView],
}

async fn overview(session: ConsoleSession) -> Result<Response> {
    let requested = session.input.number("days")?;
    let days =
        requested.filter(|requested| PERIODS.iter().any(|period| period.0 == *requested)).unwrap_or(365);
    let since = session.app.clock.now().date() - Days::new(days - 1);
    let figures = session.app.analytics.report(&session.reader, Some(since), None).await?;
    let mut charts = vec![
        Chart::level("Active licenses", &series(&figures, |day| day.active_licenses)),
        Chart::counts("New licenses", &series(&figures, |day| day.licenses)),
        Chart::counts("Activations", &series(&figures, |day| day.activations)),
        Chart::counts("Renewals", &series(&figures, |day| day.renewals)),
    ];
    let total = |figure: fn(&DayFigures) -> i64| figures.days.iter().map(|day| figure(&day.figures)).sum();
    let trials = (total(|day| day.trials), total(|day| day.trials_converted));
    if trials.0 > 0 {
        charts.push(Chart::counts("Trials", &series(&figures, |day| day.trials)));
        charts.push(Chart::counts(
            "Converted trials, by their start",
            &series(&figures, |day| day.trials_converted),
        ));
    }
    let brand = session.reader.brand().id;
    session.page(
        "Overview",
        &OverviewPage { days, charts, trials, figures: &figures, brand, licenses: &figures.expiring },
    )
}

/// One figure for every day of the period, summed over all products.
fn series(analytics: &AnalyticsReport, figure: fn(&DayFigures) -> i64) -> Vec<(NaiveDate, i64)> {
    let dates = analytics.since.iter_days().take_while(|date| *date <= analytics.until);
    let mut sums = BTreeMap::from_iter(dates.map(|date| (date, 0)));
    for day in &analytics.days {
        *sums.entry(day.date).or_default() += figure(&day.figures);
    }
    sums.into_iter().collect()
}
