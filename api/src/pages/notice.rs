//! The line that tells what a form did. It is kept on the server for one showing, so neither a reload nor a crafted
//! link can put it on a page.

use std::time::Duration;

use axum::http::header;
use axum::response::Response;
use ledger_domain::BrandId;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{link, redirect};
use crate::App;
use crate::error::{ApiError, Result};

/// Long enough for a customer to come back from a checkout.
const LIFETIME: Duration = Duration::from_secs(24 * 3_600);

#[derive(Clone, Serialize, Deserialize)]
pub struct Notice {
    /// Names it in the parameter `done`.
    id: Uuid,
    pub text: String,
    pub is_warning: bool,
    /// It is true only if its request has appended an event.
    needs_event: bool,
    /// The end of `text`, which is true without an event too.
    #[serde(skip)]
    caveats: Vec<String>,
}

impl Notice {
    /// For a change to the ledger. If the request turns out to have changed nothing, the notice says that instead.
    pub fn of_change(text: impl Into<String>) -> Self {
        Self { needs_event: true, ..Self::plain(text) }
    }

    /// For what has no event.
    pub fn plain(text: impl Into<String>) -> Self {
        Self {
            id: Uuid::new_v4(),
            text: text.into(),
            is_warning: false,
            needs_event: false,
            caveats: Vec::new(),
        }
    }

    /// Adds what the reader would not expect.
    pub fn but(mut self, caveat: Option<impl AsRef<str>>) -> Self {
        let Some(caveat) = caveat else { return self };
        self.caveats.push(caveat.as_ref().to_owned());
        Self { text: format!("{} {}", self.text, caveat.as_ref()), ..self }.warning()
    }

    pub fn warning(self) -> Self {
        Self { is_warning: true, ..self }
    }

    pub fn with_id(self, id: Uuid) -> Self {
        Self { id, ..self }
    }

    /// Redirects to a page, which then shows this.
    pub fn on(self, page: &str) -> Result<Response> {
        Ok(self.told_by(redirect(page)))
    }

    /// For a page that tells the result itself. A repeat of its form gets this instead.
    pub fn told_by(self, mut page: Response) -> Response {
        page.extensions_mut().insert(self);
        page
    }

    pub(super) async fn checked(self, app: &App, log_mark: Option<(Uuid, BrandId, u64)>) -> Result<Self> {
        match log_mark.filter(|_| self.needs_event) {
            Some((request, brand, from)) if !app.history.has_event_of(request, brand, from).await? => {
                let truth = Self::plain("Nothing was changed, since it was so already.").warning();
                Ok(self.caveats.iter().map(Some).fold(truth, Self::but))
            }
            _ => Ok(self),
        }
    }

    /// Keeps this for the browser with the cookie `secret`, and returns the address of `page` that shows it.
    pub async fn keep(&self, app: &App, secret: &str, page: &str) -> Result<String> {
        let (id, value) =
            (self.id.simple().to_string(), serde_json::to_vec(self).map_err(ApiError::internal)?);
        app.browser_stash.entry(secret, &format!("notice {id}")).put(value, LIFETIME).await?;
        Ok(link(page, &[("done", &id)]))
    }

    pub(super) async fn attach(&self, app: &App, secret: &str, mut redirect: Response) -> Result<Response> {
        let Some(page) = redirect.headers().get(header::LOCATION).and_then(|page| page.to_str().ok()) else {
            return Ok(redirect);
        };
        let page = self.keep(app, secret, page).await?;
        redirect.headers_mut().insert(header::LOCATION, page.try_into().map_err(ApiError::internal)?);
        Ok(redirect)
    }

    pub(super) async fn take(app: &App, secret: &str, id: &str) -> Result<Option<Self>> {
        let value = app.browser_stash.entry(secret, &format!("notice {id}")).take().await?;
        value.map(|value| serde_json::from_slice(&value)).transpose().map_err(ApiError::internal)
    }
}
