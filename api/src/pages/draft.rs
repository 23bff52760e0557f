//! What someone typed into a form whose session has ended. It waits while they sign in, and nothing acts on it.

use std::net::IpAddr;
use std::time::Duration;

use axum::http::Uri;
use axum::response::Response;
use ledger_app::identity::new_browser_secret;

use super::cookies;
use super::input::Input;
use super::shown::Shown;
use crate::App;
use crate::error::{ApiError, Result};

/// Signing in replaces the session's cookie, so a draft has its own.
pub const COOKIE: &str = "ledger_draft";
const LIFETIME: Duration = Duration::from_secs(3_600);
const BYTES_MAX: usize = 512 << 10;

pub struct Draft {
    pub input: Input,
    pub sender: IpAddr,
    /// The cookie's present value, under which the browser's other tabs may have drafts.
    pub secret: Option<String>,
}

pub enum Found {
    Own(Input),
    /// With that brand's slug.
    OfBrand(String),
}

impl Draft {
    /// Adds to `response` the cookie with which the form at `uri` finds the draft.
    pub async fn keep(self, app: &App, uri: &Uri, response: Response) -> Result<Response> {
        app.draft_budget.spend(&self.sender)?;
        let (secret, value) = (
            self.secret.unwrap_or_else(new_browser_secret),
            serde_json::to_vec(&self.input).map_err(ApiError::internal)?,
        );
        if value.len() > BYTES_MAX {
            return Err(ApiError::invalid("form", "is too large to keep while you sign in again"));
        }
        app.browser_stash.entry(&secret, uri.path()).put(value, LIFETIME).await?;
        cookies::set(response, &app.settings, (&cookies::own_name(&app.settings, COOKIE), &secret), LIFETIME)
    }

    /// A draft that was typed at another brand than `brand` stays, for when they have switched back.
    pub async fn find(app: &App, secret: Option<&str>, path: &str, brand: &str) -> Result<Option<Found>> {
        let Some(place) = secret.map(|secret| app.browser_stash.entry(secret, path)) else { return Ok(None) };
        let Some(value) = place.get().await? else { return Ok(None) };
        let input: Input = serde_json::from_slice(&value).map_err(ApiError::internal)?;
        if let Some(shown) = Shown::sent_with(&input).filter(|shown| shown.brand != brand) {
            return Ok(Some(Found::OfBrand(shown.brand)));
        }
        place.take().await?;
        Ok(Some(Found::Own(input)))
    }
}
