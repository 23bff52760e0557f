//! Forms. A handler describes its form from the ledger as it is now, and says what a submission does. A submission is
//! refused if that description has changed since the form was opened, and a refused form keeps what was typed.

use askama::Template;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use ledger_store::Error;
use uuid::Uuid;

use super::display::Capitalized;
use super::draft::{Draft, Found};
pub use super::field::{Control, Field};
use super::input::Input;
use super::link;
use super::request::{Obstacle, PageRequest};
use super::shown::{Change, Shown};
use super::submission::Claim;
use crate::error::{ApiError, ErrorCode, Result};

/// Going back in a browser then gives the form that was sent, with its nonce, and not a new one. Any other visit gets a
/// new one.
const CACHE_CONTROL: &str = "private, max-age=0";

#[derive(Default)]
pub struct Form {
    pub title: String,
    /// Labels and values that describe what the form acts on.
    pub summary: Vec<(&'static str, String)>,
    /// More of those, which may change without making the form stale.
    pub context: Vec<(&'static str, String)>,
    /// Changes whenever the subject does, also where the summary cannot tell.
    pub version: String,
    pub explanation: String,
    pub warning: Option<String>,
    /// HTML that a template has escaped already.
    pub preview: Option<String>,
    pub fields: Vec<Field>,
    pub submit: &'static str,
    pub is_destructive: bool,
    pub back: Option<String>,
    /// The labels and addresses of other ways to go.
    pub links: Vec<(String, String)>,
}

#[derive(Template)]
#[template(path = "form.html")]
struct FormPage<'request> {
    form: Form,
    /// The form's own address. It posts to another, since a POST would evict it from the browser's cache.
    url: &'request str,
    csrf: &'request str,
    brand: &'request str,
    /// The same for as long as the form is not carried out.
    nonce: String,
    /// New after a refusal, which an idempotency record would otherwise repeat.
    attempt: String,
    shown: String,
    message: Option<String>,
    changes: Vec<Change>,
    is_filled_again: bool,
}

impl FormPage<'_> {
    fn action(&self) -> String {
        link(self.url, &[("once", &self.nonce)])
    }

    fn has_files(&self) -> bool {
        self.form.fields.iter().any(|field| matches!(field.control, Control::File))
    }

    fn error_count(&self) -> usize {
        self.form.fields.iter().filter(|field| field.error.is_some()).count()
    }

    /// The name of the field that gets the focus. None does if there is something to read first.
    fn focused(&self) -> &'static str {
        let visible = || self.form.fields.iter().filter(|field| field.is_visible());
        let first = visible().find(|field| field.error.is_some()).or(visible().next());
        first
            .filter(|field| self.message.is_none() && (self.form.preview.is_none() || field.error.is_some()))
            .map_or("", |field| field.name)
    }

    /// Puts in what was typed. A field that was left alone keeps the value that it has now, so that sending the form
    /// again undoes nobody's change. Returns whether the form was stale.
    fn fill(&mut self, input: &Input) -> bool {
        let earlier = Shown::sent_with(input).filter(|earlier| *earlier != Shown::of(&self.form, self.brand));
        self.changes = earlier.as_ref().map(|earlier| earlier.changes_in(&self.form)).unwrap_or_default();
        let first_value =
            |field: &Field| earlier.as_ref().and_then(|earlier| earlier.first_value(field.name));
        let edited = self.form.fields.iter().filter(|field| first_value(field) != Some(&field.typed(input)));
        let edited = Vec::from_iter(edited.map(Field::whole));
        for field in &mut self.form.fields {
            let typed = field.typed(input);
            if edited.contains(&field.whole()) {
                field.error = field.problem(&typed);
                field.value = if matches!(field.control, Control::Secret | Control::File) {
                    String::new()
                } else {
                    typed
                };
            }
        }
        self.nonce = input.optional_text("once").unwrap_or(std::mem::take(&mut self.nonce));
        self.is_filled_again = true;
        earlier.is_some()
    }

    /// `result` tells what its first submission did.
    fn report_repeat(&mut self, result: &str) {
        self.message =
            Some(format!("Nothing was done again. {result} To do it anew with these values, send it again."));
        self.nonce = Uuid::new_v4().to_string();
    }

    /// Shows an error beside its field, or else above them all.
    fn report(&mut self, error: &ApiError) {
        let fields = &mut self.form.fields;
        let own = fields.iter().enumerate().find_map(|(index, field)| Some((index, field.own_part(error)?)));
        let message = own.map_or(error.message.as_str(), |(_, part)| part).to_owned();
        let message = fields.iter().fold(message, |message, field| field.relabel(message)).capitalized();
        match own {
            Some((index, _)) => fields[index].error = Some(message),
            None => self.message = Some(format!("{message}.")),
        }
    }
}

impl PageRequest {
    /// Shows the form on a GET. On a POST it awaits `submit`, and shows the form again if that fails.
    pub async fn handle_form(
        &self,
        form: Form,
        submit: impl Future<Output = Result<Response>>,
    ) -> Result<Response> {
        let mut page = self.form_page(form, &self.url)?;
        if !self.is_post {
            self.restore_draft(&mut page).await?;
            return self.render_form(&page);
        }
        let (status, code) = match self.refuse_early(&mut page) {
            Some(refusal) => refusal,
            None => match submit.await {
                Ok(response) => return Ok(response),
                Err(error) if error.code == Error::CHANGED && self.findings.lock().may_restart => {
                    return Err(error);
                }
                Err(error) => {
                    page.report(&error);
                    // The write may have happened. The same request again gets its outcome, and does not repeat it.
                    if error.status.is_server_error() {
                        self.input.text("attempt").clone_into(&mut page.attempt);
                    }
                    (error.status, error.code)
                }
            },
        };
        // A 401 would need a `WWW-Authenticate` scheme, and a form has none.
        let status = if status == StatusCode::UNAUTHORIZED { StatusCode::FORBIDDEN } else { status };
        Ok((status, axum::Extension(ErrorCode(code)), self.render_form(&page)?).into_response())
    }

    /// Shows an empty form whose handler is at `url`.
    pub fn show_form(&self, form: Form, url: &str) -> Result<Response> {
        self.render_form(&self.form_page(form, url)?)
    }

    async fn restore_draft(&self, page: &mut FormPage<'_>) -> Result<()> {
        match Draft::find(&self.app, self.draft_secret.as_deref(), &self.path, page.brand).await? {
            None => {}
            Some(Found::OfBrand(slug)) => {
                page.message = Some(format!(
                    "The form that you sent was for the brand {slug}, so nothing was done. This one is for {}. To go on \
                    with what you typed, switch back and open the form there.",
                    self.layout.name
                ));
            }
            Some(Found::Own(draft)) => {
                page.fill(&draft);
                page.message = Some(
                    "Your session had ended, so this was not sent. Check it, and send it again.".to_owned(),
                );
                if let Some(result) = Claim::earlier_result(&self.app, &draft).await? {
                    page.report_repeat(&result);
                }
            }
        }
        Ok(())
    }

    /// Fills the page, and gives the status and code of a refusal that needs no attempt.
    fn refuse_early(&self, page: &mut FormPage<'_>) -> Option<(StatusCode, &'static str)> {
        let is_stale = page.fill(&self.input);
        match &self.obstacle {
            Some(Obstacle::SentBefore(result)) => {
                page.report_repeat(result);
                Some((StatusCode::CONFLICT, "FORM_REPEATED"))
            }
            Some(Obstacle::FileTooLarge(error)) => {
                let file =
                    page.form.fields.iter_mut().find(|field| matches!(field.control, Control::File))?;
                file.error = Some(error.message.clone());
                Some((error.status, error.code))
            }
            None if is_stale => {
                let message = "Nothing was done, since this has changed after you opened the form. It is shown as it is \
                    now, with what you typed. Send it again to go on.";
                page.message = Some(message.to_owned());
                Some((StatusCode::CONFLICT, Error::CHANGED))
            }
            None => (page.error_count() > 0).then_some((StatusCode::BAD_REQUEST, "INVALID_REQUEST")),
        }
    }

    fn form_page<'request>(&'request self, form: Form, url: &'request str) -> Result<FormPage<'request>> {
        Ok(FormPage {
            shown: Shown::of(&form, &self.layout.brand).encode().map_err(ApiError::internal)?,
            form,
            url,
            csrf: &self.layout.csrf,
            brand: &self.layout.brand,
            nonce: Uuid::new_v4().to_string(),
            attempt: Uuid::new_v4().simple().to_string(),
            message: None,
            changes: Vec::new(),
            is_filled_again: false,
        })
    }

    fn render_form(&self, page: &FormPage<'_>) -> Result<Response> {
        Ok(([(header::CACHE_CONTROL, CACHE_CONTROL)], self.page(&page.form.title, page)?).into_response())
    }
}
