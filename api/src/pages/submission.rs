//! Each form has a nonce, and its first submission claims that. Any further one waits for the first, and gets its reply.

use std::time::Duration;

use axum::body::{Body, to_bytes};
use axum::http::{HeaderName, HeaderValue, StatusCode};
use axum::response::Response;
use ledger_app::identity::{BROWSER_SESSION_LIFETIME, Stashed};
use ledger_domain::{Digest, Timestamp};
use ledger_store::Error;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};

use super::display::FormatDate;
use super::input::Input;
use super::notice::Notice;
use crate::App;
use crate::error::{ApiError, Result};

/// After this, the node that held a claim is taken to have stopped.
const CLAIM_LIFETIME: Duration = Duration::from_secs(300);
/// For a reply that is a page, such as one with a new secret or a link to Stripe.
const PAGE_LIFETIME: Duration = Duration::from_secs(600);
const WAIT_MAX: Duration = Duration::from_secs(30);
const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// A repeat after this long is no double click, so its sender is told that it is one.
const DOUBLE_CLICK_MICROS: i64 = 2_000_000;
const PAGE_BYTES_MAX: usize = 1 << 20;

/// The right to act on a form. While it is held, its place in the stash is empty.
pub struct Claim {
    place: Stashed,
    content: Digest,
}

#[derive(Serialize, Deserialize)]
pub struct Reply {
    /// Of the submission that it answered.
    content: Digest,
    at: Timestamp,
    status: u16,
    headers: Vec<(String, Vec<u8>)>,
    body: String,
    notice: Option<Notice>,
}

pub enum Turn {
    First(Claim),
    Repeat(Reply),
    /// The form was carried out with other values, or its reply cannot be given again. This says when, and with what result.
    Altered(String),
}

impl Claim {
    pub async fn take(app: &App, form: &Input, content: Digest) -> Result<Turn> {
        let (place, deadline) = (place_of(app, form), Instant::now() + WAIT_MAX);
        while !place.put_if_absent(Vec::new(), CLAIM_LIFETIME).await? {
            let Some(reply) = Reply::read(&place).await? else {
                if Instant::now() > deadline {
                    let message =
                        "This form was sent already, and is still being carried out. Reload for its result";
                    return Err(Error::Unavailable(message.to_owned()).into());
                }
                sleep(POLL_INTERVAL).await;
                continue;
            };
            // A page that tells a result has a secret, which is shown once.
            let can_repeat = reply.body.is_empty() || reply.notice.is_none() || reply.is_double_click(app);
            match &reply.notice {
                _ if reply.content == content && can_repeat => return Ok(Turn::Repeat(reply)),
                Some(notice) => return Ok(Turn::Altered(reply.recall(notice))),
                // It only led on, as a sign-in's first step does, so other values can take that step anew.
                None => drop(place.take().await?),
            }
        }
        Ok(Turn::First(Self { place, content }))
    }

    /// When the form was carried out, and with what result, if it was.
    pub async fn earlier_result(app: &App, form: &Input) -> Result<Option<String>> {
        let reply = Reply::read(&place_of(app, form)).await?;
        Ok(reply.and_then(|reply| Some(reply.recall(reply.notice.as_ref()?))))
    }

    /// Keeps a reply for any repeat or, if it is a refusal, lets the form be sent again. Then gives it its notice.
    pub async fn settle(
        claim: Option<Self>,
        mut response: Response,
        app: &App,
        secret: &str,
    ) -> Result<Response> {
        let notice = response.extensions_mut().remove::<Notice>();
        match claim {
            None => {}
            Some(Self { place, .. }) if response.status() >= StatusCode::BAD_REQUEST => {
                // The refusal matters more, and the claim runs out by itself.
                if let Err(error) = place.take().await {
                    tracing::warn!(%error, "a refused form stays claimed for a while");
                }
            }
            Some(Self { place, content }) => {
                let (parts, body) = response.into_parts();
                let body = to_bytes(body, PAGE_BYTES_MAX).await.map_err(ApiError::internal)?;
                let reply = Reply {
                    content,
                    at: app.clock.now(),
                    status: parts.status.as_u16(),
                    headers: parts
                        .headers
                        .iter()
                        .map(|(name, value)| (name.to_string(), value.as_bytes().to_vec()))
                        .collect(),
                    body: String::from_utf8_lossy(&body).into_owned(),
                    notice: notice.clone(),
                };
                let lifetime = if notice.is_some() && body.is_empty() {
                    BROWSER_SESSION_LIFETIME
                } else {
                    PAGE_LIFETIME
                };
                place.put(serde_json::to_vec(&reply).map_err(ApiError::internal)?, lifetime).await?;
                response = Response::from_parts(parts, body.into());
            }
        }
        match notice {
            Some(notice) => notice.attach(app, secret, response).await,
            None => Ok(response),
        }
    }
}

/// Under the form's own CSRF token, so that it is still found once that session has ended.
fn place_of(app: &App, form: &Input) -> Stashed {
    app.browser_stash.entry(form.text("csrf"), &format!("form {}", form.text("once")))
}

impl Reply {
    /// `None` until the form's first submission has been answered.
    async fn read(place: &Stashed) -> Result<Option<Self>> {
        let stored = place.get().await?.filter(|stored| !stored.is_empty());
        stored.map(|stored| serde_json::from_slice(&stored)).transpose().map_err(ApiError::internal)
    }

    pub async fn send(self, app: &App, secret: &str) -> Result<Response> {
        let mut response = Response::new(Body::from(self.body.clone()));
        *response.status_mut() = StatusCode::from_u16(self.status).map_err(ApiError::internal)?;
        for (name, value) in &self.headers {
            let name = HeaderName::try_from(name).map_err(ApiError::internal)?;
            response.headers_mut().append(name, HeaderValue::from_bytes(value).map_err(ApiError::internal)?);
        }
        let Some(mut notice) = self.notice.clone() else { return Ok(response) };
        if !self.is_double_click(app) {
            (notice.text, notice.is_warning) =
                (format!("Nothing was done again. {}", self.recall(&notice)), true);
        }
        notice.attach(app, secret, response).await
    }

    fn is_double_click(&self, app: &App) -> bool {
        app.clock.now() <= self.at.saturating_add_micros(DOUBLE_CLICK_MICROS)
    }

    fn recall(&self, notice: &Notice) -> String {
        format!("You sent this form on {} UTC, with this result: {}", self.at.date_time(), notice.text)
    }
}
