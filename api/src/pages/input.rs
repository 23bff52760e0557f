//! The fields of a form or a query string. Each refusal names its field.

use std::str::FromStr;

use ledger_app::Pagination;
use ledger_domain::text::trim_pasted;
use ledger_domain::{Period, PlainDate, Refusal, SeatCount, Timestamp, check_seats};
use serde::{Deserialize, Serialize};

const FIELDS_MAX: usize = 1_000;
pub const NO_CHOICE: &str = "must be one of the choices";

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Input(Vec<(String, String)>);

impl Input {
    pub fn parse(encoded: &[u8]) -> Result<Self, Refusal> {
        let fields = Vec::from_iter(form_urlencoded::parse(encoded).into_owned().take(FIELDS_MAX + 1));
        if fields.len() > FIELDS_MAX || fields.iter().any(|(_, value)| value.contains('\0')) {
            return Err(Refusal::invalid("form")(format!(
                "must have at most {FIELDS_MAX} fields, and no NUL"
            )));
        }
        Ok(Self(fields))
    }

    pub fn from_fields(fields: Vec<(String, String)>) -> Self {
        Self(fields)
    }

    /// Adds the fields of `other` that this lacks.
    pub fn or(mut self, other: Self) -> Self {
        let more = Vec::from_iter(other.0.into_iter().filter(|(name, _)| !self.has(name)));
        self.0.extend(more);
        self
    }

    pub fn fields(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(name, value)| (name.as_str(), value.as_str()))
    }

    /// Whether the field was sent, even if empty.
    pub fn has(&self, name: &str) -> bool {
        self.fields().any(|(field, _)| field == name)
    }

    /// The field's trimmed value, or an empty string if the field is absent.
    pub fn text(&self, name: &str) -> &str {
        self.0.iter().find(|(field, _)| field == name).map_or("", |(_, value)| trim_pasted(value))
    }

    pub fn optional_text(&self, name: &str) -> Option<String> {
        self.is_set(name).then(|| self.text(name).to_owned())
    }

    pub fn is_set(&self, name: &str) -> bool {
        !self.text(name).is_empty()
    }

    pub fn lines(&self, name: &str) -> Vec<String> {
        self.text(name).lines().map(str::trim).filter(|line| !line.is_empty()).map(str::to_owned).collect()
    }

    /// The values of a field that may be repeated.
    pub fn all(&self, name: &str) -> Vec<String> {
        self.0.iter().filter(|(field, _)| field == name).map(|(_, value)| value.clone()).collect()
    }

    pub fn optional<T>(
        &self,
        name: &str,
        parse: impl FnOnce(&str) -> Result<T, String>,
    ) -> Result<Option<T>, Refusal> {
        self.is_set(name).then(|| parse(self.text(name))).transpose().map_err(Refusal::invalid(name))
    }

    pub fn required<T>(
        &self,
        name: &str,
        parse: impl FnOnce(&str) -> Result<T, String>,
    ) -> Result<T, Refusal> {
        self.optional(name, parse)?.ok_or_else(|| Refusal::invalid(name)("must not be empty".to_owned()))
    }

    pub fn number<T: FromStr>(&self, name: &str) -> Result<Option<T>, Refusal> {
        self.optional(name, whole_number)
    }

    pub fn timestamp(&self, name: &str, plain_date: PlainDate) -> Result<Option<Timestamp>, Refusal> {
        self.optional(name, |text| date(text, plain_date))
    }

    pub fn seats(&self, name: &str) -> Result<Option<SeatCount>, Refusal> {
        self.optional(name, seat_count)
    }

    /// Reads the fields of [`Field::period`](super::field::Field::period).
    pub fn period(&self, name: &str) -> Result<Option<Period>, Refusal> {
        let Some(count) = self.number(name)? else { return Ok(None) };
        let mut periods = [Period::Days(count), Period::Months(count), Period::Years(count)].into_iter();
        let unit = self.optional("unit", |unit| {
            periods.find(|period| period.unit() == unit).ok_or(NO_CHOICE.to_owned())
        })?;
        Ok(unit.or(Some(Period::Days(count))))
    }

    pub fn pagination(&self, limit: u32) -> Result<Pagination, Refusal> {
        Pagination::new(Some(limit), Some(self.text("cursor")))
    }
}

pub fn any_text(text: &str) -> Result<String, String> {
    Ok(text.to_owned())
}

pub fn date(text: &str, plain_date: PlainDate) -> Result<Timestamp, String> {
    Timestamp::parse(text, plain_date).map_err(|_| "must be a date such as 2027-01-31".to_owned())
}

/// A number, or the word `unlimited`.
pub fn seat_count(text: &str) -> Result<SeatCount, String> {
    if text.eq_ignore_ascii_case("unlimited") {
        return Ok(SeatCount::Unlimited);
    }
    let seats = whole_number(text).map_err(|problem| format!("{problem}, or unlimited"))?;
    check_seats(seats).map(|()| SeatCount::Limited(seats))
}

pub fn whole_number<T: FromStr>(text: &str) -> Result<T, String> {
    // Thousands separators are accepted, since the pages show numbers as `10,000`.
    let is_grouped = text.split(',').skip(1).all(|group| group.len() == 3);
    let digits = if is_grouped { text.replace(',', "") } else { text.to_owned() };
    digits.parse().map_err(|_| "must be a whole number, such as 25".to_owned())
}

/// Returns `None`, which stands for now, for a time later today. A date field means the end of its day, which for today
/// has not come yet.
pub fn none_if_later_today(at: Option<Timestamp>, now: Timestamp) -> Option<Timestamp> {
    at.filter(|at| *at < now || at.date() > now.date())
}
