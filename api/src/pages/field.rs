//! The fields of forms.

use ledger_domain::{Email, Period, PlainDate, SeatCount, text};

use super::display::Capitalized;
use super::input::{Input, date, seat_count, whole_number};
use crate::error::ApiError;

/// Says what is wrong with a value that is not empty.
type Check = fn(&str) -> Result<(), String>;

#[derive(Default)]
pub struct Field {
    pub(super) name: &'static str,
    pub(super) label: &'static str,
    pub(super) control: Control,
    pub(super) value: String,
    pub(super) hint: &'static str,
    pub(super) is_required: bool,
    check: Option<Check>,
    /// Its first value came with the link to the form, and says nothing of the ledger.
    pub(super) is_from_link: bool,
    /// The field with which it makes one value, as a unit does with its number.
    part_of: Option<&'static str>,
    /// Starts a group of fields.
    pub(super) heading: Option<&'static str>,
    /// The API's names for it, where they differ from `name`.
    aliases: &'static [&'static str],
    /// Codes of errors that name no field, and are shown beside this one.
    error_codes: &'static [&'static str],
    pub(super) error: Option<String>,
}

#[derive(Default)]
pub enum Control {
    #[default]
    Text,
    Email,
    Secret,
    Code,
    Number,
    Date,
    File,
    Lines,
    Check,
    Hidden,
    /// A drop-down list of values and their labels.
    Choice(Vec<(String, String)>),
    /// Checkboxes, as values and their labels. The field's value lists the ticked ones, one on each line.
    Checks(Vec<(String, String)>),
}

impl Control {
    pub fn choice<V: ToString, L: ToString>(options: impl IntoIterator<Item = (V, L)>) -> Self {
        Self::Choice(
            options.into_iter().map(|(value, label)| (value.to_string(), label.to_string())).collect(),
        )
    }

    pub(super) fn attributes(&self) -> &'static str {
        match self {
            // Not `type="email"`: browsers refuse some addresses that the ledger accepts, and rewrite others.
            Self::Email => r#"type="text" inputmode="email" autocomplete="email" autocapitalize="off""#,
            Self::Secret => r#"type="password" autocomplete="current-password""#,
            Self::Code => r#"type="text" inputmode="numeric" autocomplete="one-time-code" class="short""#,
            Self::Number => r#"type="text" inputmode="numeric" autocomplete="off" class="short""#,
            Self::File => r#"type="file""#,
            Self::Date => r#"type="date" max="9999-12-31" class="short""#,
            _ => r#"type="text" autocomplete="off""#,
        }
    }
}

impl Field {
    pub fn new(name: &'static str, label: &'static str, control: Control) -> Self {
        Self { name, label, control, ..Self::default() }
    }

    /// A hidden field that passes one of the request's parameters on to the form's submission.
    pub fn hidden(name: &'static str, input: &Input) -> Self {
        Self::new(name, "", Control::Hidden).prefilled(input)
    }

    /// Starts with the value of the request's parameter of the same name, if it has one.
    pub fn prefilled(self, input: &Input) -> Self {
        Self { is_from_link: true, value: input.optional_text(self.name).unwrap_or(self.value), ..self }
    }

    pub fn reason() -> Self {
        Self::new("reason", "Reason", Control::Text)
            .hint("Staff and auditors see it in the key's history. So does the customer, if they ask for their data.")
            .check(|reason| text::check_bounded(reason, text::REASON_CHARS_MAX))
    }

    /// A number of seats, or the word `unlimited`.
    pub fn seats(name: &'static str, label: &'static str, seats: Option<SeatCount>) -> Self {
        let text = seats.map(|seats| seats.limit().map_or("unlimited".to_owned(), |seats| seats.to_string()));
        Self::new(name, label, Control::Text).value_if(text).check(|seats| seat_count(seats).map(drop))
    }

    /// Makes this the number of a period, and adds the field for its unit. `aliases` are the API's three fields.
    pub fn period(self, period: Option<Period>, aliases: &'static [&'static str; 3]) -> [Self; 2] {
        let units =
            Control::choice([("days", "Days"), ("months", "Calendar months"), ("years", "Calendar years")]);
        let unit = Self::new("unit", "Counted in", units)
            .value(period.map_or("days", Period::unit))
            .part_of(self.name);
        [Self { aliases, ..self.value_if(period.map(Period::count)) }, unit]
    }

    pub fn value(self, value: impl ToString) -> Self {
        Self { value: value.to_string(), ..self }
    }

    pub fn value_if(self, value: Option<impl ToString>) -> Self {
        Self { value: value.map(|value| value.to_string()).unwrap_or_default(), ..self }
    }

    pub fn checked(self, is_checked: bool) -> Self {
        self.value_if(is_checked.then_some("on"))
    }

    pub fn hint(self, hint: &'static str) -> Self {
        Self { hint, ..self }
    }

    pub fn required(self) -> Self {
        Self { is_required: true, ..self }
    }

    /// Takes the place of its control's own check. The ledger refuses a value too, but only one at a time.
    pub fn check(self, check: Check) -> Self {
        Self { check: Some(check), ..self }
    }

    pub fn part_of(self, name: &'static str) -> Self {
        Self { part_of: Some(name), ..self }
    }

    pub fn section(self, heading: &'static str) -> Self {
        Self { heading: Some(heading), ..self }
    }

    pub fn error_codes(self, codes: &'static [&'static str]) -> Self {
        Self { error_codes: codes, ..self }
    }

    /// The name of the value that it holds, or holds a part of.
    pub(super) fn whole(&self) -> &'static str {
        self.part_of.unwrap_or(self.name)
    }

    pub(super) fn has(&self, value: &str) -> bool {
        self.value.lines().any(|line| line == value)
    }

    pub(super) fn is_visible(&self) -> bool {
        !matches!(self.control, Control::Hidden)
    }

    /// Its value in a submission, in the form that its first value has.
    pub(super) fn typed(&self, input: &Input) -> String {
        match self.control {
            Control::Checks(_) => input.all(self.name).join("\n"),
            _ => input.text(self.name).replace("\r\n", "\n"),
        }
    }

    /// A value as the form shows it.
    pub(super) fn display(&self, value: &str) -> String {
        match &self.control {
            Control::Check => if value.is_empty() { "No" } else { "Yes" }.to_owned(),
            Control::Choice(options) | Control::Checks(options) => {
                let label = |value: &str| {
                    let chosen = options.iter().find(|option| option.0 == value);
                    chosen.map_or(value, |option| &option.1).to_owned()
                };
                Vec::from_iter(value.lines().map(label)).join(", ")
            }
            _ => Vec::from_iter(value.lines()).join(", "),
        }
    }

    /// What is wrong with a value, as far as the field alone can tell.
    pub(super) fn problem(&self, value: &str) -> Option<String> {
        let checked = match (&self.control, self.check) {
            (Control::File | Control::Hidden, _) => Ok(()),
            _ if value.is_empty() && self.is_required => Err("must not be empty".to_owned()),
            _ if value.is_empty() => Ok(()),
            (_, Some(check)) => check(value),
            (Control::Number, None) => whole_number::<u64>(value).map(drop),
            (Control::Date, None) => date(value, PlainDate::Start).map(drop),
            (Control::Email, None) => Email::parse(value).map(drop),
            _ => Ok(()),
        };
        checked.err().map(|problem| problem.capitalized())
    }

    /// The error's message without the field's name, if it is about this field.
    pub(super) fn own_part<'error>(&self, error: &'error ApiError) -> Option<&'error str> {
        let named = self.names().find_map(|name| error.message.strip_prefix(name)?.strip_prefix(": "));
        named
            .or(self.error_codes.contains(&error.code).then_some(&error.message))
            .filter(|_| self.is_visible())
    }

    /// Replaces the API's names for this field by its label. Names that are ordinary words stay.
    pub(super) fn relabel(&self, message: String) -> String {
        let names = self.names().filter(|name| name.contains('_') && self.is_visible());
        names.fold(message, |message, name| {
            message.replace(&format!(" {name}"), &format!(" “{}”", self.label))
        })
    }

    fn names(&self) -> impl Iterator<Item = &'static str> {
        self.aliases.iter().copied().chain([self.name])
    }
}
