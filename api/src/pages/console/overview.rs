use std::collections::BTreeMap;

use askama::Template;
use axum::Router;
use axum::response::Response;
use axum::routing::get;
use chrono::{Days, NaiveDate};
use ledger::{Analytics, DayFigures, EXPIRING_WITHIN_DAYS, LicenseView};
use ledger_domain::BrandId;

use super::Desk;
use crate::App;
use crate::error::Result;
use crate::pages::chart::Chart;
use crate::pages::words::{Badge, Dates, Grouped, Listed, Terms};

const PERIODS: [(u64, &str); 3] = [(30, "30 days"), (90, "90 days"), (365, "12 months")];

pub fn routes() -> Router<App> {
    Router::new().route("/console/overview", get(overview))
}

#[derive(Template)]
#[template(path = "console/overview.html")]
struct Overview<'figures> {
    days: u64,
    charts: [Chart; 4],
    figures: &'figures Analytics,
    brand: BrandId,
    licenses: &'figures [LicenseView],
}

async fn overview(desk: Desk) -> Result<Response> {
    let asked = desk.input.number("days")?;
    let days = asked.filter(|asked| PERIODS.iter().any(|period| period.0 == *asked)).unwrap_or(365);
    let since = desk.app.ledger.now().date() - Days::new(days - 1);
    let figures = desk.app.ledger.analytics(&desk.reader, Some(since), None).await?;
    let charts = [
        Chart::level("Active licenses", &series(&figures, |day| day.active_licenses)),
        Chart::counts("New licenses", &series(&figures, |day| day.licenses)),
        Chart::counts("Activations", &series(&figures, |day| day.activations)),
        Chart::counts("Renewals", &series(&figures, |day| day.renewals)),
    ];
    let brand = desk.reader.brand().id;
    desk.page("Overview", &Overview { days, charts, figures: &figures, brand, licenses: &figures.expiring })
}

/// Every day of the period, with all products together.
fn series(analytics: &Analytics, figure: fn(&DayFigures) -> i64) -> Vec<(NaiveDate, i64)> {
    let dates = analytics.since.iter_days().take_while(|date| *date <= analytics.until);
    let mut sums = BTreeMap::from_iter(dates.map(|date| (date, 0)));
    for day in &analytics.days {
        *sums.entry(day.date).or_default() += figure(&day.figures);
    }
    sums.into_iter().collect()
}
