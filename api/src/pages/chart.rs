//! The overview's charts, as inline SVG.

use askama::Template;
use chrono::NaiveDate;

use super::display::{FormatNumber, day};

/// With more days than this, each bar is a week.
const BARS_MAX: usize = 92;

#[derive(Template)]
#[template(path = "chart.html")]
pub struct Chart {
    title: &'static str,
    headline: i64,
    caption: &'static str,
    top: i64,
    bars: Vec<Bar>,
    /// Draws one filled area instead of bars.
    is_level: bool,
    first_day: String,
    last_day: String,
}

/// Its coordinates are in a 100 by 100 box.
struct Bar {
    x: f64,
    width: f64,
    height: f64,
    tip: String,
}

impl Chart {
    /// Charts a quantity that has a value on each day, such as active licenses.
    pub fn level(title: &'static str, days: &[(NaiveDate, i64)]) -> Self {
        let headline = days.last().map_or(0, |day| day.1);
        Self { headline, caption: "now", is_level: true, ..Self::new(title, days, 1) }
    }

    /// Charts how often something happened on each day, such as activations.
    pub fn counts(title: &'static str, days: &[(NaiveDate, i64)]) -> Self {
        if days.len() > BARS_MAX {
            Self { caption: "in this period, by week", ..Self::new(title, days, 7) }
        } else {
            Self::new(title, days, 1)
        }
    }

    fn new(title: &'static str, days: &[(NaiveDate, i64)], days_per_bar: usize) -> Self {
        let sum = |days: &[(NaiveDate, i64)]| days.iter().map(|day| day.1).sum::<i64>();
        let groups = Vec::from_iter(days.rchunks(days_per_bar).rev());
        let top = groups.iter().map(|group| sum(group)).max().unwrap_or(0).max(1);
        let width = 100.0 / groups.len() as f64;
        let bar = |(index, group): (usize, &&[(NaiveDate, i64)])| {
            let from = if group.len() > 1 { "From " } else { "" };
            let tip = format!("{from}{}: {}", day(group[0].0), sum(group).with_commas());
            Bar { x: index as f64 * width, width, height: 100.0 * sum(group) as f64 / top as f64, tip }
        };
        let [first_day, last_day] =
            [days.first(), days.last()].map(|end| end.map(|end| day(end.0)).unwrap_or_default());
        Self {
            title,
            headline: sum(days),
            caption: "in this period, by day",
            top,
            bars: groups.iter().enumerate().map(bar).collect(),
            is_level: false,
            first_day,
            last_day,
        }
    }

    fn outline(&self) -> String {
        let steps =
            self.bars.iter().map(|bar| format!("V{:.2}H{:.2}", 100.0 - bar.height, bar.x + bar.width));
        let start = self.bars.first().map_or(100.0, |bar| 100.0 - bar.height);
        format!("M0 {start:.2}{}", String::from_iter(steps))
    }
}
