//! One request from a browser: its cookie, its fields, and the proof that a form is our own.
//!
//! Before sign-in the cookie holds a random secret that names no session. Either way a form's token is a hash of it,
//! which another site cannot know.

use askama::Template;
use axum::extract::{FromRequestParts, Request};
use axum::http::request::Parts;
use axum::http::{HeaderValue, Method, header};
use axum::response::Response;
use ledger::{BROWSER_SESSION, Idempotency, Origin, new_browser_secret};
use ledger_domain::Refusal;
use ring::digest::{SHA256, digest};

use super::frame::Frame;
use super::go_to;
use super::input::Input;
use crate::App;
use crate::error::{ApiError, Result};
use crate::extract::{Address, origin};
use crate::intake::WholeBody;
use crate::upload::{Upload, is_upload};

const BRAND_COOKIE: &str = "ledger_brand";
const BRAND_COOKIE_SECONDS: u64 = 365 * 86_400;

#[derive(Clone, Copy)]
pub enum Area {
    Console,
    Portal,
}

impl Area {
    pub fn of(path: &str) -> Self {
        if path.starts_with("/portal") { Self::Portal } else { Self::Console }
    }

    pub fn home(self) -> &'static str {
        match self {
            Self::Console => "/console",
            Self::Portal => "/portal",
        }
    }

    /// The prefix keeps a sibling host from planting the cookie.
    fn cookie_name(self, app: &App) -> String {
        format!("{}ledger_{}", if is_https(app) { "__Host-" } else { "" }, &self.home()[1..])
    }
}

fn is_https(app: &App) -> bool {
    app.settings.public_url.starts_with("https://")
}

pub struct Visit {
    pub app: App,
    pub input: Input,
    /// It brings a form back, and the form is our own.
    pub is_post: bool,
    /// By a link on another site, which must cause no event.
    pub is_from_elsewhere: bool,
    pub path: String,
    pub origin: Origin,
    pub address: Address,
    pub frame: Frame,
    pub secret: String,
    /// The slug of the portal that this browser last signed in to.
    pub last_brand: Option<String>,
    is_first: bool,
}

impl FromRequestParts<App> for Visit {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> Result<Self> {
        let address = Address::from_request_parts(parts, app).await?;
        let (path, is_post) = (parts.uri.path().to_owned(), parts.method == Method::POST);
        let area = Area::of(&path);
        let encoded = match parts.extensions.get::<WholeBody>() {
            Some(body) => &body.0[..],
            None => parts.uri.query().unwrap_or_default().as_bytes(),
        };
        let input = Input::parse(encoded)?;
        let is_secret =
            |value: &&str| value.len() == 64 && value.bytes().all(|byte| byte.is_ascii_hexdigit());
        let known = cookie(parts, &area.cookie_name(app)).filter(is_secret);
        let last_brand = cookie(parts, BRAND_COOKIE).map(str::to_owned);
        let fetch_site = parts.headers.get("sec-fetch-site").map(HeaderValue::as_bytes);
        let is_from_elsewhere = matches!(fetch_site, Some(b"cross-site" | b"same-site"));

        let origin = Origin { idempotency: None, ..origin(parts)? };
        let is_upload = is_upload(&parts.method, &path);
        let secret = known.map_or_else(new_browser_secret, str::to_owned);
        let frame =
            Frame { csrf: form_token(&secret), ..Frame::bare(area.home()) }.with_notice(input.text("done"));
        let is_first = known.is_none();
        let mut visit = Self {
            app: app.clone(),
            input,
            is_post: false,
            is_from_elsewhere,
            path,
            origin,
            address,
            frame,
            secret,
            last_brand,
            is_first,
        };
        if is_post && !is_upload {
            visit.accept_form(encoded)?;
        }
        Ok(visit)
    }
}

impl Visit {
    /// Reads a form with files. Until then the visit counts as asking for the form, so nothing acts on it unchecked.
    pub async fn accept_upload(&mut self, request: Request, file_bytes_max: u64) -> Result<Option<Upload>> {
        if request.method() != Method::POST {
            return Ok(None);
        }
        let upload = self.app.uploads.read(request, file_bytes_max).await?;
        self.input = Input::of(upload.fields.clone());
        self.accept_form(&upload.hash)?;
        Ok(Some(upload))
    }

    fn accept_form(&mut self, content: &[u8]) -> Result<()> {
        // Hashes are compared, so that timing says nothing about the token.
        if hash(self.input.text("csrf")) != hash(&self.frame.csrf) || self.is_from_elsewhere {
            let message = "This form is out of date, or came from another site. Load its page again";
            return Err(Refusal::forbidden(message).into());
        }
        // A form has a random field, so the same bytes again are a double click or a reload.
        let key = digest(&SHA256, &[self.path.as_bytes(), content].concat());
        self.origin.idempotency =
            self.input.is_set("once").then(|| Idempotency::new(key.as_ref(), "POST", &self.path, content));
        self.is_post = true;
        Ok(())
    }

    pub fn page(&self, title: &str, body: &impl Template) -> Result<Response> {
        let page = self.frame.around(title, body)?;
        if self.is_first { self.with_cookie(page, &self.secret) } else { Ok(page) }
    }

    /// Ends the session that this browser had, and goes on to the page that was asked for.
    pub async fn enter(&self, session: &str) -> Result<Response> {
        self.app.ledger.close_browser_session(&self.secret).await?;
        let (home, next) = (self.frame.home, self.input.text("next"));
        let is_ours =
            next.strip_prefix(home).is_some_and(|rest| rest.starts_with(['/', '?']) && !rest.contains(".."))
                && next.bytes().all(|byte| byte.is_ascii_graphic());
        self.with_cookie(go_to(if is_ours { next } else { home }), session)
    }

    pub async fn leave(&self, to: &str) -> Result<Response> {
        self.app.ledger.close_browser_session(&self.secret).await?;
        self.with_cookie(go_to(to), &new_browser_secret())
    }

    /// So that a bookmark leads to the same brand's portal once the session has ended.
    pub fn remember_brand(&self, response: Response, slug: &str) -> Result<Response> {
        self.set_cookie(response, (BRAND_COOKIE, slug), BRAND_COOKIE_SECONDS)
    }

    fn with_cookie(&self, response: Response, secret: &str) -> Result<Response> {
        self.set_cookie(
            response,
            (&Area::of(&self.path).cookie_name(&self.app), secret),
            BROWSER_SESSION.as_secs(),
        )
    }

    /// Lax, so that a link in a ticket and the way back from Stripe find the session.
    fn set_cookie(
        &self,
        mut response: Response,
        (name, value): (&str, &str),
        seconds: u64,
    ) -> Result<Response> {
        let secure = if is_https(&self.app) { "; Secure" } else { "" };
        let cookie = format!("{name}={value}; Path=/; Max-Age={seconds}; HttpOnly; SameSite=Lax{secure}");
        response.headers_mut().append(header::SET_COOKIE, cookie.try_into().map_err(ApiError::internal)?);
        Ok(response)
    }
}

fn cookie<'parts>(parts: &'parts Parts, name: &str) -> Option<&'parts str> {
    let lines = parts.headers.get_all(header::COOKIE).iter();
    let cookies = lines.flat_map(|line| line.as_bytes().split(|byte| *byte == b';'));
    let mut values =
        cookies.filter_map(|one| str::from_utf8(one).ok()?.trim().strip_prefix(name)?.strip_prefix('='));
    values.next()
}

fn form_token(secret: &str) -> String {
    hash(&format!("form {secret}"))
}

fn hash(text: &str) -> String {
    hex::encode(digest(&SHA256, text.as_bytes()))
}
