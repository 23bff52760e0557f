//! A key's timeline as SVG: for each license, a band of its status above a graph of the seats in use. Coordinates are
//! in percent.

use askama::Template;
use chrono::{DateTime, Datelike, NaiveTime, Utc};
use ledger_domain::license_key::LicenseTimeline;
use ledger_domain::{Phase, Timestamp};

use super::display::{Badge, FormatDate, FormatNumber};
use super::link;

const MINUTE: i64 = 60_000_000;
const DAY: i64 = 1_440 * MINUTE;
const CLICKABLE_SLICES: u32 = 80;
const TICKS_MAX: usize = 7;

#[derive(Template)]
#[template(path = "timeline.html")]
pub struct TimelineChart {
    lanes: Vec<Lane>,
    ticks: Vec<(f64, String)>,
    slices: Vec<Slice>,
    now: f64,
    as_of: Option<f64>,
    legend: Vec<Phase>,
}

struct Lane {
    name: String,
    bands: Vec<Band>,
    seats: String,
    limit: String,
    top: u32,
    peak: u32,
    renewals: Vec<(f64, String)>,
}

struct Band {
    x: f64,
    width: f64,
    phase: Phase,
    since: String,
}

struct Slice {
    x: f64,
    width: f64,
    href: String,
    tip: String,
}

#[derive(Clone, Copy)]
struct Scale {
    start: Timestamp,
    micros: i64,
}

impl Scale {
    fn x(self, at: Timestamp) -> f64 {
        let x = 100.0 * (at.micros() - self.start.micros()) as f64 / self.micros as f64;
        (x.clamp(0.0, 100.0) * 10.0).round() / 10.0
    }

    fn at(self, x: f64) -> Timestamp {
        self.start.saturating_add_micros((self.micros as f64 * x / 100.0) as i64)
    }

    /// Ticks at the start of months for spans of four months to ten years, and evenly spaced otherwise.
    fn ticks(self) -> Vec<(f64, String)> {
        let label =
            |at: Timestamp, format| (self.x(at), DateTime::<Utc>::from(at).format(format).to_string());
        if !(120 * DAY..3_650 * DAY).contains(&self.micros) {
            let format = match self.micros {
                micros if micros < DAY => "%H:%M:%S",
                micros if micros < 8 * DAY => "%-d %b %H:%M",
                _ => "%-d %b %Y",
            };
            return [10.0, 30.0, 50.0, 70.0, 90.0].map(|x| label(self.at(x), format)).into();
        }
        let days = self.at(5.0).date().iter_days().take_while(|day| *day < self.at(95.0).date());
        let firsts = Vec::from_iter(days.filter(|day| day.day() == 1));
        let shown = firsts.iter().step_by(firsts.len().div_ceil(TICKS_MAX));
        shown.map(|day| label(day.and_time(NaiveTime::MIN).and_utc().into(), "%b %Y")).collect()
    }

    /// A step graph as an SVG path in a 100 by 100 box. Of steps too close to tell apart, only the last is drawn.
    fn path(self, steps: impl Iterator<Item = (Timestamp, Option<u32>)>, top: u32, end: f64) -> String {
        let mut points = Vec::<(f64, Option<u32>)>::new();
        for (at, value) in steps {
            points.pop_if(|last| last.0 == self.x(at));
            points.push((self.x(at), value));
        }
        let mut path = String::new();
        for (index, &(x, value)) in points.iter().enumerate() {
            let Some(value) = value else { continue };
            let y = 100.0 - 100.0 * f64::from(value) / f64::from(top);
            let to = points.get(index + 1).map_or(end, |next| next.0);
            let command = if index > 0 && points[index - 1].1.is_some() { 'L' } else { 'M' };
            path.push_str(&format!("{command}{x} {y:.1}H{to}"));
        }
        path
    }
}

impl TimelineChart {
    /// The chart extends a little past `now`, to show what is coming. A click on it opens `page` as of that instant.
    pub fn new(
        licenses: &[(String, LicenseTimeline)],
        start: Timestamp,
        now: Timestamp,
        as_of: Option<Timestamp>,
        page: &str,
        site: &str,
    ) -> Self {
        let age = (now.max(as_of.unwrap_or(now)).micros() - start.micros()).max(MINUTE);
        let scale = Scale { start, micros: age + age / 8 };
        let width = 100.0 / f64::from(CLICKABLE_SLICES);
        let slice = |index| {
            let x = f64::from(index) * width;
            let at = scale.at(x + width / 2.0).whole_seconds();
            let (asked, tip) = match scale.micros > 60 * DAY {
                true => (at.date().to_string(), at.day()),
                false => (at.to_string(), at.date_time()),
            };
            Slice { x, width, href: link(page, &[("at", &asked), ("site", site)]), tip }
        };
        let lanes =
            Vec::from_iter(licenses.iter().map(|(name, license)| Lane::new(name, license, scale, now)));
        let is_drawn =
            |phase: &Phase| lanes.iter().flat_map(|lane| &lane.bands).any(|band| band.phase == *phase);
        let phases = [Phase::Active, Phase::Grace, Phase::Expired, Phase::Suspended, Phase::Cancelled];
        Self {
            legend: phases.into_iter().filter(is_drawn).collect(),
            lanes,
            ticks: scale.ticks(),
            slices: (0..CLICKABLE_SLICES).map(slice).collect(),
            now: scale.x(now),
            as_of: as_of.filter(|as_of| *as_of >= start).map(|as_of| scale.x(as_of)),
        }
    }
}

impl Lane {
    fn new(name: &str, license: &LicenseTimeline, scale: Scale, now: Timestamp) -> Self {
        let mut bands = Vec::<Band>::new();
        for &(since, phase) in license.phases().iter().filter(|(since, _)| scale.x(*since) < 100.0) {
            let x = scale.x(since);
            bands.pop_if(|last| last.x == x);
            if let Some(last) = bands.last_mut() {
                last.width = ((x - last.x) * 10.0).round() / 10.0;
            }
            bands.push(Band { x, width: ((100.0 - x) * 10.0).round() / 10.0, phase, since: since.day() });
        }
        let peak = license.seats_used_max;
        let top = license.seat_limits.iter().filter_map(|step| step.1).max().unwrap_or(0).max(peak).max(1);
        let used = license.seats_used.iter().map(|&(at, used)| (at, Some(used)));
        let mut renewals = Vec::from_iter(license.renewals.iter().map(|(at, ())| (scale.x(*at), at.day())));
        renewals.dedup_by_key(|renewal| renewal.0);
        let last_change = license.seats_used.last().map_or(now, |last| last.0);
        Self {
            name: name.to_owned(),
            seats: scale.path(used, top, scale.x(now.max(last_change))),
            limit: scale.path(license.seat_limits.iter().copied(), top, 100.0),
            bands,
            top,
            peak,
            renewals,
        }
    }

    fn left(&self) -> f64 {
        self.bands.first().map_or(0.0, |band| band.x)
    }
}
