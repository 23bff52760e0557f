use chrono::{DateTime, FixedOffset, NaiveDate, Utc};
use ledger_domain::{PlainDate, Timestamp};
use proptest::prelude::*;
use proptest::sample::select;

use super::mutation::edits;

const DAY: i64 = 86_400_000_000;
const MICROS_MIN: i64 = -62_135_596_800_000_000;
const PIECES: &[&str] = &[
    "-",
    ":",
    "T",
    "t",
    "Z",
    "+",
    "−",
    ".",
    ",",
    "1",
    "00",
    "24",
    "60",
    "0000",
    "9999",
    "02-29",
    "+23:59",
    "-23:59",
    ".9999999999",
    "UTC",
];

/// An instant, written in one of the forms that are promised.
fn time() -> impl Strategy<Value = (i64, String)> {
    let (first, last) = (MICROS_MIN + DAY, Timestamp::MAX.micros() - DAY);
    let micros = prop_oneof![first..last, first..first + DAY, last - DAY..last, -DAY..DAY];
    let form = select(&["%FT%T%.f%:z", "%F %T%.6f%:z", "%FT%T%.fZ", "%F %T%.9f", "%F"][..]);
    (micros, -1439..1440, form).prop_map(|(micros, minutes, form)| {
        let offset = FixedOffset::east_opt(if form.ends_with("%:z") { minutes * 60 } else { 0 }).unwrap();
        let text = DateTime::from_timestamp_micros(micros).unwrap().with_timezone(&offset).format(form);
        (if form == "%F" { micros - micros.rem_euclid(DAY) } else { micros }, text.to_string())
    })
}

/// The date that a text begins with, by position alone.
fn leading_date(text: &str) -> Option<NaiveDate> {
    let number = |range| {
        text.get(range).filter(|part: &&str| part.bytes().all(|byte| byte.is_ascii_digit()))?.parse().ok()
    };
    let year: u32 = number(0..4)?;
    NaiveDate::from_ymd_opt(year.cast_signed(), number(5..7)?, number(8..10)?)
}

proptest! {
    #![proptest_config(super::config())]

    #[test]
    fn what_is_read_is_what_was_written_and_prints_back((micros, text) in time(), edits in edits(PIECES)) {
        prop_assert_eq!(Timestamp::parse(&text, PlainDate::Start).map(Timestamp::micros), Ok(micros));

        let mutated = edits.apply(&text);
        let Ok(read) = Timestamp::parse(&mutated, PlainDate::End) else { return Ok(()) };
        for printed in [read.to_string(), read.to_sortable_string()] {
            prop_assert_eq!(Timestamp::parse(&printed, PlainDate::Start), Ok(read));
        }
        let day = DateTime::<Utc>::from(read).date_naive();
        let days_off = leading_date(mutated.trim()).map(|written| (day - written).num_days().abs());
        prop_assert!(matches!(days_off, Some(0 | 1)), "{:?} is read as {}", mutated, read);
    }
}
