//! Timestamps, and how they are parsed and formatted.

use std::fmt;

use chrono::{DateTime, Datelike, NaiveDate, NaiveTime, SecondsFormat, Utc};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

const SECOND: i64 = 1_000_000;
const DAY: i64 = 86_400 * SECOND;
const DATE_LENGTH: usize = "2027-01-31".len();
const DATE_AND_TIME_LENGTH: usize = "2027-01-31T12:00:00".len();

/// An instant in UTC, to the microsecond (Postgres's precision), in the years 1 to 9999.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Timestamp(i64);

/// Which instant a date without a time stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PlainDate {
    Start,
    /// 23:59:59, for expiries.
    LastSecond,
    /// 23:59:59.999999, so that everything that happened on the day is included.
    End,
}

impl Timestamp {
    const MIN: Self = Self(-62_135_596_800 * SECOND);
    pub const MAX: Self = Self(253_402_300_800 * SECOND - 1);

    pub fn from_micros(micros: i64) -> Option<Self> {
        (Self::MIN.0..=Self::MAX.0).contains(&micros).then_some(Self(micros))
    }

    pub fn micros(self) -> i64 {
        self.0
    }

    pub fn year(self) -> i32 {
        DateTime::from(self).year()
    }

    pub fn checked_add_days(self, days: u32) -> Option<Self> {
        Self::from_micros(self.0.checked_add(i64::from(days).checked_mul(DAY)?)?)
    }

    pub fn saturating_add_micros(self, micros: i64) -> Self {
        Self(self.0.saturating_add(micros).clamp(Self::MIN.0, Self::MAX.0))
    }

    #[must_use]
    pub fn whole_seconds(self) -> Self {
        Self(self.0 - self.0.rem_euclid(SECOND))
    }

    /// The day in UTC.
    pub fn date(self) -> NaiveDate {
        DateTime::from(self).date_naive()
    }

    /// Always with six decimals, so that the order of the texts is the order of the instants.
    pub fn to_sortable_string(self) -> String {
        DateTime::from(self).to_rfc3339_opts(SecondsFormat::Micros, true)
    }

    /// Reads RFC 3339 with any offset or none (UTC), with a `T` or a space, or a plain date.
    pub fn parse(text: &str, plain_date: PlainDate) -> Result<Self, String> {
        let text = text.trim();
        let micros =
            if text.len() == DATE_LENGTH { date_micros(text, plain_date) } else { time_micros(text) };
        micros.and_then(Self::from_micros).ok_or_else(|| {
            "must be a time such as 2027-01-31T12:00:00Z or a date such as 2027-01-31, in the years 1 to 9999"
                .to_owned()
        })
    }
}

fn date_micros(text: &str, plain_date: PlainDate) -> Option<i64> {
    // chrono alone would also read "27-1-31", as the year 27.
    let is_iso = text.bytes().enumerate().all(|(at, byte)| byte.is_ascii_digit() != matches!(at, 4 | 7));
    let date = NaiveDate::parse_from_str(text, "%Y-%m-%d").ok().filter(|_| is_iso)?;
    let into_day = match plain_date {
        PlainDate::Start => 0,
        PlainDate::LastSecond => DAY - SECOND,
        PlainDate::End => DAY - 1,
    };
    Some(date.and_time(NaiveTime::MIN).and_utc().timestamp_micros() + into_day)
}

fn time_micros(text: &str) -> Option<i64> {
    let read = |text: &str| DateTime::parse_from_rfc3339(text).ok().map(|time| time.timestamp_micros());
    read(text).or_else(|| read(&format!("{text}Z"))).or_else(|| {
        // A query string turns the `+` of an offset into a space.
        let (time, offset) = text.split_at_checked(DATE_AND_TIME_LENGTH)?;
        read(&format!("{time}{}", offset.replacen(' ', "+", 1)))
    })
}

impl From<DateTime<Utc>> for Timestamp {
    fn from(time: DateTime<Utc>) -> Self {
        Self(0).saturating_add_micros(time.timestamp_micros())
    }
}

impl From<Timestamp> for DateTime<Utc> {
    fn from(time: Timestamp) -> Self {
        Self::from_timestamp_micros(time.0).expect("chrono covers the years 1 to 9999")
    }
}

/// RFC 3339 in UTC, with decimals only where the instant has them.
impl fmt::Display for Timestamp {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let precision = if self.0 % SECOND == 0 { SecondsFormat::Secs } else { SecondsFormat::Micros };
        formatter.write_str(&DateTime::from(*self).to_rfc3339_opts(precision, true))
    }
}

impl fmt::Debug for Timestamp {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, formatter)
    }
}

impl Serialize for Timestamp {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if serializer.is_human_readable() {
            serializer.collect_str(self)
        } else {
            self.0.serialize(serializer)
        }
    }
}

/// A plain date is read as an expiry. Other meanings go through [`Timestamp::parse`].
impl<'de> Deserialize<'de> for Timestamp {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        if !deserializer.is_human_readable() {
            let micros = i64::deserialize(deserializer)?;
            return Self::from_micros(micros).ok_or_else(|| de::Error::custom("a time is out of range"));
        }
        Self::parse(&String::deserialize(deserializer)?, PlainDate::LastSecond).map_err(de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_every_accepted_spelling() {
        for (text, expected) in [
            ("2027-01-31T12:00:00Z", "2027-01-31T12:00:00Z"),
            ("2027-01-31t12:00:00z", "2027-01-31T12:00:00Z"),
            ("2027-01-31T12:00:00+02:00", "2027-01-31T10:00:00Z"),
            ("2027-01-31T12:00:00 02:00", "2027-01-31T10:00:00Z"),
            ("2027-01-31 12:00:00-05:30", "2027-01-31T17:30:00Z"),
            (" 2027-01-31 12:00:00 ", "2027-01-31T12:00:00Z"),
            ("2027-01-31T12:00:00.5", "2027-01-31T12:00:00.500000Z"),
            ("2027-01-31T12:00:00.123456789Z", "2027-01-31T12:00:00.123456Z"),
            ("2027-01-31", "2027-01-31T23:59:59Z"),
            ("0001-01-01T00:00:00Z", "0001-01-01T00:00:00Z"),
            ("9999-12-31", "9999-12-31T23:59:59Z"),
        ] {
            assert_eq!(
                Timestamp::parse(text, PlainDate::LastSecond).unwrap().to_string(),
                expected,
                "{text}"
            );
        }
    }

    #[test]
    fn a_plain_date_means_what_the_field_needs() {
        let read = |meaning| Timestamp::parse("2027-01-31", meaning).unwrap().to_sortable_string();
        assert_eq!(read(PlainDate::Start), "2027-01-31T00:00:00.000000Z");
        assert_eq!(read(PlainDate::End), "2027-01-31T23:59:59.999999Z");
    }

    #[test]
    fn refuses_what_is_ambiguous_or_out_of_range() {
        for text in [
            "",
            "tomorrow",
            "01/02/2027",
            "27-1-31",
            "+027-01-31",
            "2027-02-30",
            "0000-12-31",
            "99999-01-01T00:00:00Z",
            "9999-12-31T23:59:59-01:00",
            "2027-01-31T12:00:0é",
        ] {
            assert!(Timestamp::parse(text, PlainDate::LastSecond).is_err(), "{text}");
        }
    }

    #[test]
    fn days_never_carry_past_the_year_9999() {
        assert_eq!(Timestamp::MAX.checked_add_days(1), None);
        assert_eq!(Timestamp::default().checked_add_days(u32::MAX), None);
    }
}
