//! Forms. A refused form is shown again as it was typed, with the error beside its field.

use askama::Template;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use ledger_domain::{Period, SeatCount};
use uuid::Uuid;

use super::display::Capitalized;
use super::input::Input;
use super::request::PageRequest;
use crate::error::{ApiError, ErrorCode, Result};

#[derive(Default)]
pub struct Form {
    pub title: String,
    /// Labels and values that describe what the form acts on.
    pub summary: Vec<(&'static str, String)>,
    pub explanation: String,
    pub fields: Vec<Field>,
    pub submit: &'static str,
    pub is_destructive: bool,
    pub back: Option<String>,
}

#[derive(Default)]
pub struct Field {
    name: &'static str,
    label: &'static str,
    control: Control,
    value: String,
    hint: &'static str,
    is_required: bool,
    /// Starts a group of fields.
    heading: Option<&'static str>,
    /// The API's names for it, where they differ from `name`.
    aliases: &'static [&'static str],
    /// Codes of errors that name no field, and are shown beside this one.
    error_codes: &'static [&'static str],
    error: Option<String>,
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

    fn attributes(&self) -> &'static str {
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
        Self::new(name, "", Control::Hidden).value(input.text(name))
    }

    pub fn reason() -> Self {
        Self::new("reason", "Reason", Control::Text)
            .hint("Shown in the key's history, to staff and auditors.")
    }

    /// A number of seats, or the word `unlimited`.
    pub fn seats(name: &'static str, label: &'static str, seats: Option<SeatCount>) -> Self {
        let text = seats.map(|seats| seats.limit().map_or("unlimited".to_owned(), |seats| seats.to_string()));
        Self::new(name, label, Control::Text).value_if(text)
    }

    /// Makes this the number of a period, and adds the field for its unit. `aliases` are the API's three fields.
    pub fn period(self, period: Option<Period>, aliases: &'static [&'static str; 3]) -> [Self; 2] {
        let units =
            Control::choice([("days", "Days"), ("months", "Calendar months"), ("years", "Calendar years")]);
        let unit = Self::new("unit", "Counted in", units).value(period.map_or("days", Period::unit));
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

    pub fn section(self, heading: &'static str) -> Self {
        Self { heading: Some(heading), ..self }
    }

    pub fn error_codes(self, codes: &'static [&'static str]) -> Self {
        Self { error_codes: codes, ..self }
    }

    fn has(&self, value: &str) -> bool {
        self.value.lines().any(|line| line == value)
    }

    fn is_visible(&self) -> bool {
        !matches!(self.control, Control::Hidden)
    }

    fn error_message(&self, error: &ApiError) -> Option<String> {
        let mut names = self.aliases.iter().chain([&self.name]);
        let named = names.find_map(|name| error.message.strip_prefix(name)?.strip_prefix(": "));
        named.or(self.error_codes.contains(&error.code).then_some(&error.message)).map(str::capitalized)
    }
}

#[derive(Template)]
#[template(path = "form.html")]
struct FormPage<'request> {
    form: Form,
    action: &'request str,
    csrf: &'request str,
    nonce: Uuid,
    error: Option<String>,
    focused: &'static str,
}

impl Form {
    fn has_files(&self) -> bool {
        self.fields.iter().any(|field| matches!(field.control, Control::File))
    }
}

impl PageRequest {
    /// Shows the form on a GET. On a POST it awaits `submit`, and shows the form again if that fails.
    pub async fn handle_form(
        &self,
        mut form: Form,
        submit: impl Future<Output = Result<Response>>,
    ) -> Result<Response> {
        if !self.is_post {
            return self.show_form(form, &self.path);
        }
        let error = match submit.await {
            Ok(response) => return Ok(response),
            Err(error) => error,
        };
        for field in &mut form.fields {
            field.value = match field.control {
                Control::Secret => String::new(),
                Control::Checks(_) => self.input.all(field.name).join("\n"),
                _ => self.input.text(field.name).to_owned(),
            };
            field.error = field.error_message(&error).filter(|_| field.is_visible());
        }
        let is_field_error = form.fields.iter().any(|field| field.error.is_some());
        // After a server error the write may have happened. Keeping the nonce makes a second submission idempotent.
        let nonce = self.input.text("once").parse().ok().filter(|_| error.status.is_server_error());
        let form_error = (!is_field_error).then(|| error.message.capitalized());
        let page = self.show(form, &self.path, form_error, nonce.unwrap_or_else(Uuid::new_v4))?;
        // A 401 would need a `WWW-Authenticate` scheme, and a form has none.
        let status =
            if error.status == StatusCode::UNAUTHORIZED { StatusCode::FORBIDDEN } else { error.status };
        Ok((status, axum::Extension(ErrorCode(error.code)), page).into_response())
    }

    /// Shows an empty form that posts to `action`.
    pub fn show_form(&self, form: Form, action: &str) -> Result<Response> {
        self.show(form, action, None, Uuid::new_v4())
    }

    fn show(&self, form: Form, action: &str, error: Option<String>, nonce: Uuid) -> Result<Response> {
        let visible = || form.fields.iter().filter(|field| field.is_visible());
        let focused = visible().find(|field| field.error.is_some()).or(visible().next());
        let (title, focused) = (form.title.clone(), focused.map_or("", |field| field.name));
        self.page(&title, &FormPage { form, action, csrf: &self.layout.csrf, nonce, error, focused })
    }
}
