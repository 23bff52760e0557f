//! Dates as exports and spreadsheets spell them. Those without an offset are in UTC.

use chrono::{NaiveDate, NaiveTime};
use ledger_domain::{PlainDate, Timestamp};

const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];
const LIFETIME: [&str; 4] = ["lifetime", "never", "perpetual", "unlimited"];
const HINT: &str = "write it as 2027-03-31 or 2027-03-31 23:59:59";

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::EnumString)]
pub enum DateOrder {
    #[strum(serialize = "dmy")]
    DayFirst,
    #[strum(serialize = "mdy")]
    MonthFirst,
}

/// One file's dates. Where `03/04/2027` could be either, the others may settle it.
pub(super) struct Dates {
    given: Option<DateOrder>,
    has_day_first: bool,
    has_month_first: bool,
}

impl Dates {
    pub fn new(given: Option<DateOrder>) -> Self {
        Self { given, has_day_first: false, has_month_first: false }
    }

    pub fn learn(&mut self, cell: &str) {
        if let [first, second, year] = words(split_time(cell).0)[..]
            && let (1..=2, 4, Ok(first), Ok(second)) =
                (first.len(), year.len(), first.parse::<u32>(), second.parse::<u32>())
        {
            self.has_day_first |= first > 12;
            self.has_month_first |= second > 12;
        }
    }

    /// `None` for an empty cell, and `Some(None)` for lifetime.
    pub fn expiry(&self, cell: &str) -> Result<Option<Option<Timestamp>>, String> {
        if LIFETIME.iter().any(|word| cell.eq_ignore_ascii_case(word)) {
            return Ok(Some(None));
        }
        Ok(self.read(cell, PlainDate::LastSecond, "the expiry")?.map(Some))
    }

    pub fn creation(&self, cell: &str) -> Result<Option<Timestamp>, String> {
        self.read(cell, PlainDate::Start, "the date of purchase")
    }

    fn read(&self, cell: &str, plain_date: PlainDate, what: &str) -> Result<Option<Timestamp>, String> {
        let read = || match (cell.len(), cell.parse::<i64>()) {
            (9..=10, Ok(seconds)) => Timestamp::from_micros(seconds * 1_000_000).ok_or(HINT),
            (13, Ok(millis)) => Timestamp::from_micros(millis * 1_000).ok_or(HINT),
            (8, Ok(_)) => {
                Timestamp::parse(&format!("{}-{}-{}", &cell[..4], &cell[4..6], &cell[6..]), plain_date)
                    .map_err(|_| HINT)
            }
            _ => Timestamp::parse(cell, plain_date).or_else(|_| self.spelled(cell, plain_date)),
        };
        (!cell.is_empty())
            .then(read)
            .transpose()
            .map_err(|hint| format!("{what} \"{cell:.40}\" cannot be read for certain; {hint}"))
    }

    fn spelled(&self, cell: &str, plain_date: PlainDate) -> Result<Timestamp, &'static str> {
        let (date, time) = split_time(cell);
        let date = self.date(date)?;
        let Some(time) = time else {
            return Timestamp::parse(&date.to_string(), plain_date).map_err(|_| HINT);
        };
        let time =
            time.trim_end_matches("UTC").trim_end_matches("GMT").trim().replace(['\u{202f}', '\u{a0}'], " ");
        let (clock, offset) = time.split_at(time.find(['+', '-', 'Z']).unwrap_or(time.len()));
        let formats = ["%H:%M:%S%.f", "%H:%M", "%I:%M:%S %p", "%I:%M %p"];
        let clock = formats
            .iter()
            .find_map(|format| NaiveTime::parse_from_str(clock.trim(), format).ok())
            .ok_or(HINT)?;
        let offset = match (offset.len(), offset.split_at_checked(3)) {
            (3, _) => format!("{offset}:00"),
            (5, Some((hours, minutes))) => format!("{hours}:{minutes}"),
            _ => offset.to_owned(),
        };
        Timestamp::parse(&format!("{date}T{clock}{offset}"), plain_date).map_err(|_| HINT)
    }

    fn date(&self, text: &str) -> Result<NaiveDate, &'static str> {
        let mut words = words(text);
        if words.first().is_some_and(|first| first.parse::<chrono::Weekday>().is_ok()) {
            words.remove(0);
        }
        let [first, second, third] = words[..] else { return Err(HINT) };
        let number = |word: &str| {
            word.trim_end_matches(['s', 't', 'n', 'd', 'r', 'h']).parse::<u32>().map_err(|_| HINT)
        };
        let (year, month, day) = match (month_named(first), month_named(second)) {
            (_, month)
                if first.len() == 4 && number(first).is_ok() && !first.ends_with(char::is_alphabetic) =>
            {
                (first, month.map_or(number(second), Ok)?, number(third)?)
            }
            (Some(month), _) => (third, month, number(second)?),
            (_, Some(month)) => (third, month, number(first)?),
            _ => match self.order(number(first)?, number(second)?, third)? {
                DateOrder::DayFirst => (third, number(second)?, number(first)?),
                DateOrder::MonthFirst => (third, number(first)?, number(second)?),
            },
        };
        let year = match (year.len(), year.parse::<i32>()) {
            (4, Ok(year)) => year,
            (2, Ok(year)) => 2_000 + year,
            _ => return Err(HINT),
        };
        NaiveDate::from_ymd_opt(year, month, day).ok_or("there is no such day")
    }

    fn order(&self, first: u32, second: u32, year: &str) -> Result<DateOrder, &'static str> {
        match (self.given, self.has_day_first, self.has_month_first) {
            (Some(order), ..) => Ok(order),
            _ if year.len() != 4 => {
                Err("any of its numbers could be the year; if it is the last, say --dates dmy or --dates mdy")
            }
            (_, true, false) => Ok(DateOrder::DayFirst),
            (_, false, true) => Ok(DateOrder::MonthFirst),
            _ if first == second => Ok(DateOrder::DayFirst),
            (_, true, true) => {
                Err("this file has dates with the day first and dates with the month first; make them alike")
            }
            _ => Err(
                "nothing in the file says whether the day or the month is first; say --dates dmy or --dates mdy",
            ),
        }
    }
}

/// The time starts at the digits before the first colon.
fn split_time(cell: &str) -> (&str, Option<&str>) {
    let Some((before, _)) = cell.split_once(':') else { return (cell, None) };
    let (date, time) = cell.split_at(before.trim_end_matches(|c: char| c.is_ascii_digit()).len());
    (date.trim_end().trim_end_matches(" at").trim_end_matches('T'), Some(time))
}

fn words(date: &str) -> Vec<&str> {
    date.split(|c: char| c.is_whitespace() || "/.-,".contains(c)).filter(|word| !word.is_empty()).collect()
}

fn month_named(word: &str) -> Option<u32> {
    let word = word.to_ascii_lowercase();
    (1..).zip(MONTHS).find(|(_, month)| word.len() >= 3 && month.starts_with(&word)).map(|(number, _)| number)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn expiry(cell: &str, others: &[&str], given: Option<DateOrder>) -> Result<String, String> {
        let mut dates = Dates::new(given);
        others.iter().chain([&cell]).for_each(|other| dates.learn(other));
        Ok(dates.expiry(cell)?.flatten().unwrap().to_string())
    }

    #[test]
    fn spellings_give_one_instant() {
        let days = "2027-03-24|2027/3/24|20270324|24.03.2027|3/24/2027|24 March 2027|Mar 24, 2027|24-Mar-27|Wed, March 24th, 2027|1805932799";
        for cell in days.split('|') {
            assert_eq!(expiry(cell, &[], None).as_deref(), Ok("2027-03-24T23:59:59Z"), "{cell}");
        }
        let times = "2027-03-24 15:30|2027-03-24T17:30+02|3/24/2027 3:30 PM|24/03/2027 15:30:00 UTC|Wed, 24 Mar 2027 10:30:00 -0500|1805902200000";
        for cell in times.split('|') {
            assert_eq!(expiry(cell, &[], None).as_deref(), Ok("2027-03-24T15:30:00Z"), "{cell}");
        }
    }

    #[test]
    fn doubt_is_settled_by_the_file_or_the_option_and_never_by_a_guess() {
        assert_eq!(expiry("03/04/2027", &["13/01/2027"], None).unwrap(), "2027-04-03T23:59:59Z");
        assert_eq!(expiry("03/04/2027", &["01/13/2027"], None).unwrap(), "2027-03-04T23:59:59Z");
        assert_eq!(expiry("3/4/27", &[], Some(DateOrder::DayFirst)).unwrap(), "2027-04-03T23:59:59Z");
        assert!(expiry("03/04/2027", &["13/01/2027", "01/13/2027"], None).is_err());
        for cell in [
            "03/04/2027",
            "03.04.2027",
            "27/03/04",
            "46470",
            "2.09E+09",
            "31/02/2027",
            "0",
            "0000-00-00 00:00:00",
            "March 2027",
            "é:é",
            "2027-03-24 15:30 CET",
        ] {
            assert!(expiry(cell, &[], None).is_err(), "{cell}");
        }
    }
}
