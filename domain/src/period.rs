//! Lengths of time that a vendor sells: days, or calendar months and years.

use std::fmt;

use chrono::{DateTime, Datelike, Months, Utc};
use serde::{Deserialize, Serialize};

use crate::{Refusal, Timestamp, terms};

const YEARS_MAX: u32 = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Period {
    Days(u32),
    Months(u32),
    Years(u32),
}

impl Period {
    /// The period of a request that has a field for each unit. `prefix` precedes the unit in their names.
    pub fn from_fields(
        prefix: &str,
        [days, months, years]: [Option<u32>; 3],
    ) -> Result<Option<Self>, Refusal> {
        let mut given =
            [days.map(Self::Days), months.map(Self::Months), years.map(Self::Years)].into_iter().flatten();
        match (given.next(), given.next()) {
            (Some(one), Some(other)) => {
                Err(other.refusal(prefix, format!("contradicts {prefix}{}; give only one", one.unit())))
            }
            (one, _) => Ok(one),
        }
    }

    /// The reverse of [`Period::from_fields`].
    pub fn to_fields(period: Option<Self>) -> [Option<u32>; 3] {
        match period {
            None => [None; 3],
            Some(Self::Days(days)) => [Some(days), None, None],
            Some(Self::Months(months)) => [None, Some(months), None],
            Some(Self::Years(years)) => [None, None, Some(years)],
        }
    }

    pub fn count(self) -> u32 {
        let (Self::Days(count) | Self::Months(count) | Self::Years(count)) = self;
        count
    }

    pub fn unit(self) -> &'static str {
        match self {
            Self::Days(_) => "days",
            Self::Months(_) => "months",
            Self::Years(_) => "years",
        }
    }

    pub(crate) fn is_calendar(self) -> bool {
        !matches!(self, Self::Days(_))
    }

    pub(crate) fn check(self, prefix: &str) -> Result<(), Refusal> {
        let checked = match self {
            Self::Days(days) => terms::check_days(days, 1),
            Self::Months(months) => terms::check_range(months, 1, 12 * YEARS_MAX),
            Self::Years(years) => terms::check_range(years, 1, YEARS_MAX),
        };
        checked.map_err(|problem| self.refusal(prefix, problem))
    }

    pub(crate) fn refusal(self, prefix: &str, problem: String) -> Refusal {
        Refusal::invalid(&format!("{prefix}{}", self.unit()))(problem)
    }

    /// The end of this period if it begins now, to the second.
    pub(crate) fn end_from(self, now: Timestamp) -> Timestamp {
        self.after(now.whole_seconds(), Anniversary::of(now)).unwrap_or(Timestamp::MAX)
    }

    /// `None` past the year 9999.
    pub(crate) fn after(self, start: Timestamp, anniversary: Anniversary) -> Option<Timestamp> {
        let months = match self {
            Self::Days(days) => return start.checked_add_days(days),
            Self::Months(months) => months,
            Self::Years(years) => years.checked_mul(12)?,
        };
        let end = DateTime::<Utc>::from(start).checked_add_months(Months::new(months))?;
        Timestamp::from_micros(end.with_day(anniversary.moved_to(start).day_in(&end))?.timestamp_micros())
    }
}

impl fmt::Display for Period {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let unit = if self.count() == 1 { self.unit().trim_end_matches('s') } else { self.unit() };
        write!(formatter, "{} {unit}", self.count())
    }
}

/// The day of the month on which calendar periods end. It outlasts a month that is too short to have it, so that
/// 31 January is followed by 28 February and then by 31 March.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Anniversary(u8);

impl Anniversary {
    pub fn of(instant: Timestamp) -> Self {
        Self(instant.date().day() as u8)
    }

    /// The same if `end` falls on it, and otherwise that of `end`.
    pub fn moved_to(self, end: Timestamp) -> Self {
        if self.day_in(&end.date()) == end.date().day() { self } else { Self::of(end) }
    }

    fn day_in(self, month: &impl Datelike) -> u32 {
        self.0.min(month.num_days_in_month()).into()
    }
}
